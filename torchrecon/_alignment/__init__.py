"""Finds how far each view has moved on the detector. See docs/alignment.md."""

from torchrecon._alignment.function import align

__all__ = ["align"]
