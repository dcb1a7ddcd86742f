"""Differentiable CT reconstruction in PyTorch that knows when to stop."""

import importlib
from types import ModuleType

from torchrecon.geometry import ConeBeam, FanBeam, ParallelBeam, VectorBeam, Volume
from torchrecon.operators import (
    LinearOperator,
    MatrixOperator,
    Projector,
    from_astra,
    from_tomosipo,
)
from torchrecon.solvers import (
    CAV,
    CGLS,
    DROP,
    OSSART,
    SIRT,
    Cimmino,
    History,
    Interrupted,
    Kaczmarz,
    Landweber,
    Result,
    Simultaneous,
)
from torchrecon.solvers.fbp import fbp
from torchrecon.stopping import (
    FTNL,
    GCV,
    NCP,
    UPRE,
    Consensus,
    Discrepancy,
    Hutchinson,
    Iterate,
    MonotoneError,
    StoppingRule,
    noise_std_from_counts,
)

__version__ = "0.1.0"

__all__ = [
    "CAV",
    "CGLS",
    "DROP",
    "FTNL",
    "GCV",
    "NCP",
    "OSSART",
    "SIRT",
    "UPRE",
    "Cimmino",
    "ConeBeam",
    "Consensus",
    "Discrepancy",
    "FanBeam",
    "History",
    "Hutchinson",
    "Interrupted",
    "Iterate",
    "Kaczmarz",
    "Landweber",
    "LinearOperator",
    "MatrixOperator",
    "MonotoneError",
    "ParallelBeam",
    "Projector",
    "Result",
    "Simultaneous",
    "StoppingRule",
    "VectorBeam",
    "Volume",
    "fbp",
    "from_astra",
    "from_tomosipo",
    "noise_std_from_counts",
]


# Imported on first use, since some of them load matplotlib and the file readers.
_SUBPACKAGES = ("distributed", "io", "nn", "plot", "simulate")


def __getattr__(name: str) -> ModuleType:
    if name in _SUBPACKAGES:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
