"""Filtered back projection."""

from torchrecon._fbp.function import fbp

__all__ = ["fbp"]
