"""Reconstruction methods."""

from torchrecon.solvers.cgls import CGLS
from torchrecon.solvers.kaczmarz import Kaczmarz
from torchrecon.solvers.ossart import OSSART
from torchrecon.solvers.result import History, Interrupted, Result
from torchrecon.solvers.simultaneous import CAV, DROP, SIRT, Cimmino, Landweber, Simultaneous

__all__ = [
    "CAV",
    "CGLS",
    "DROP",
    "OSSART",
    "SIRT",
    "Cimmino",
    "History",
    "Interrupted",
    "Kaczmarz",
    "Landweber",
    "Result",
    "Simultaneous",
]
