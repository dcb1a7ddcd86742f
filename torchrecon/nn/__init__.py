"""Learned reconstruction, on the same steps and rules as the solvers. See docs/deep-learning.md."""

from torchrecon.nn._consistency import DataConsistency
from torchrecon.nn._iteration import Iteration
from torchrecon.nn._learned_geometry import LearnedGeometry
from torchrecon.nn._learned_primal_dual import LearnedPrimalDual
from torchrecon.nn._losses import gcv_loss, upre_loss
from torchrecon.nn._unrolled import Unrolled

__all__ = [
    "DataConsistency",
    "Iteration",
    "LearnedGeometry",
    "LearnedPrimalDual",
    "Unrolled",
    "gcv_loss",
    "upre_loss",
]
