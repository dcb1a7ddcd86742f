"""Total-variation reconstruction. docs/tv.md explains the method."""

from torchrecon._methods.tv.solver import TV

__all__ = ["TV"]
