"""The end of a run that is meant to reach a minimiser."""

import torch
from torch import Tensor

from torchrecon._stopping.base import Monitor, StoppingRule
from torchrecon._stopping.context import Context
from torchrecon._stopping.iterate import Iterate

_TOLERANCE = 1e-3
_LEAST_ITERATIONS = 10


class Convergence(StoppingRule):
    """Stop once k more steps like the last would change the image by under a thousandth."""

    minimises = False

    def _begin(self, others: dict[str, Monitor], context: Context) -> None:
        self._progress.tools["images"] = context.images

    def score(self, iterate: Iterate) -> Tensor:
        tools, x = self._progress.tools, iterate.x
        before, tools["x"] = tools.get("x", x), x
        if iterate.k < _LEAST_ITERATIONS:
            return torch.ones_like(iterate.residual_norm)
        return iterate.k * tools["images"].norm(x - before) - _TOLERANCE * tools["images"].norm(x)
