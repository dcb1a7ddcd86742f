"""SIRT on one subset of the views at a time."""

from functools import partial
from typing import Any, NamedTuple, Unpack

from torch import Tensor

from torchrecon._checks import whole_number
from torchrecon._operators import LinearOperator
from torchrecon._operators.base import view_index
from torchrecon.solvers import weights
from torchrecon.solvers.simultaneous import WeightedBackProjector, relaxed
from torchrecon.solvers.stationary import Correction, Stationary, StationaryOptions


class _Subset(NamedTuple):
    views: tuple[Any, ...]
    A: LinearOperator
    K: WeightedBackProjector


class OSSART(Stationary):
    """Ordered-subsets SART. One iteration takes a SIRT step, and clamps, on each subset in turn.

    docs/solvers.md lists its keywords. It has ω = 1 by default.

    Args:
        subsets: Subset s holds the views s, s + subsets, …, or such rows of flat data.
            By default 10, or one for each view if there are fewer.
    """

    _step_cost = (
        3  # the subsets share one forward and one back projection; the residual is one more
    )
    _structure = (*Stationary._structure, "subsets")

    def __init__(
        self, A: LinearOperator, subsets: int | None = None, **options: Unpack[StationaryOptions]
    ) -> None:
        super().__init__(A, **options)
        self.subsets = min(10, self._views) if subsets is None else subsets
        self._build()

    @property
    def _views(self) -> int:
        return self.A.range_shape[-2:][0]

    def _build(self) -> None:
        if whole_number("subsets", self.subsets) > self._views:
            raise ValueError(f"subsets must be at most the {self._views} views, got {self.subsets}")
        super()._build()
        mask, subsets = self._system.mask, []
        for first in range(self.subsets):
            A = self.A._views(first, self.subsets)
            views = view_index(self.A.range_shape, first, self.subsets)
            system = self._system.part(A, None if mask is None else mask[views])
            subsets.append(_Subset(views, A, WeightedBackProjector(system, weights.sirt)))
        self._subsets = subsets

    def _update(self, x: Tensor, b: Tensor, residual: Tensor | None, samples: int | None) -> Tensor:
        for views, A, K in self._subsets:
            x = self._clamp(x + relaxed(self.relaxation, K, b[views] - A(x)), samples)
        return x

    def _correction(self) -> Correction:
        settings = (self._subsets, self.relaxation)
        return Correction(
            partial(_sweep, *settings), partial(_sweep_back, self.A.range_shape, *settings), cost=2
        )

    def _weight(self, like: Tensor, data: bool) -> Tensor:
        if not data:
            return super()._weight(like, data)
        system = self._system
        return system.derived(
            "row weights", like, lambda: weights.sirt(self.A, system.rays(like))[1]
        )


def _sweep(subsets: list[_Subset], relaxation: float | Tensor | None, data: Tensor) -> Tensor:
    """Return one iteration from x = 0."""
    x = relaxed(relaxation, subsets[0].K, data[subsets[0].views])
    for views, A, K in subsets[1:]:
        x = x + relaxed(relaxation, K, data[views] - A(x))
    return x


def _sweep_back(
    shape: tuple[int, ...], subsets: list[_Subset], relaxation: float | Tensor | None, image: Tensor
) -> Tensor:
    """Apply the transpose of `_sweep`."""
    data = image.new_zeros(len(image), *shape)
    for views, A, K in reversed(subsets):
        data[views] = part = relaxed(relaxation, K.T, image)
        image = image - A.T(part)
    return data
