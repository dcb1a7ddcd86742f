"""One reconstruction on several processes, through torch.distributed. See docs/distributed.md."""

from torchrecon.distributed._projector import ShardedProjector

__all__ = ["ShardedProjector"]
