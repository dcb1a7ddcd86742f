"""Differentiable CT reconstruction in PyTorch that knows when to stop."""

from torchrecon.geometry import ConeBeam, FanBeam, ParallelBeam, VectorBeam, Volume

__version__ = "0.1.0"

__all__ = ["ConeBeam", "FanBeam", "ParallelBeam", "VectorBeam", "Volume"]
