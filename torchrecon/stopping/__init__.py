"""Stopping rules and trace estimators. They see tensors, never a solver or a geometry."""

from torchrecon.stopping.base import StoppingRule
from torchrecon.stopping.consensus import Consensus
from torchrecon.stopping.iterate import Iterate
from torchrecon.stopping.ncp import NCP
from torchrecon.stopping.noise import noise_std_from_counts
from torchrecon.stopping.rules import FTNL, GCV, UPRE, Discrepancy, MonotoneError
from torchrecon.stopping.trace import Hutchinson

__all__ = [
    "FTNL",
    "GCV",
    "NCP",
    "UPRE",
    "Consensus",
    "Discrepancy",
    "Hutchinson",
    "Iterate",
    "MonotoneError",
    "StoppingRule",
    "noise_std_from_counts",
]
