"""Differentiable CT reconstruction in PyTorch that knows when to stop."""

from torchrecon.geometry import ConeBeam, FanBeam, ParallelBeam, VectorBeam, Volume
from torchrecon.operators import LinearOperator, MatrixOperator, Projector

__version__ = "0.1.0"

__all__ = [
    "ConeBeam",
    "FanBeam",
    "LinearOperator",
    "MatrixOperator",
    "ParallelBeam",
    "Projector",
    "VectorBeam",
    "Volume",
]
