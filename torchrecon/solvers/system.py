"""An operator with its mask, and everything derived from the two that is worth keeping."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchrecon._modes import as_constants, plain_like
from torchrecon._operators import LinearOperator
from torchrecon._stopping import Hutchinson
from torchrecon._stopping.iterate import Rays

_Value = TypeVar("_Value")

# A sum of weights below this fraction of the largest is what rounding leaves of a near miss.
_NEAR_MISS = {torch.float32: 1e-6, torch.float64: 1e-11}


def above_rounding(A: LinearOperator, sums: Tensor, data: bool) -> Tensor:
    """Return where row sums (`data`) or column sums are more than the trace of a near miss."""
    if not A._immutable:  # a user's matrix may be scaled any way, and is taken as it is
        return sums > 0
    return sums > _NEAR_MISS[sums.dtype] * A._space(data).largest(sums.max())


class System:
    """Keeps derived values by dtype and device, and drops them when a tensor behind them changes.

    Args:
        watched: A module besides the operator whose tensors the values depend on.
    """

    def __init__(
        self, A: LinearOperator, mask: Tensor | None, watched: torch.nn.Module | None = None
    ) -> None:
        self.A, self.mask, self._watched = A, mask, watched
        self._parts: list[System] = []
        self._sources: list[tuple[Tensor, int]] = []
        self._values: dict[Hashable, Any] = {}

    def derived(self, name: Hashable, like: Tensor, compute: Callable[[], _Value]) -> _Value:
        tensors = [] if self.A._immutable else self.A._tensors()
        if self._watched is not None:
            tensors += [*self._watched.parameters(), *self._watched.buffers()]
        sources = [(t, 0 if t.is_inference() else t._version) for t in tensors]
        if [(id(t), v) for t, v in sources] != [(id(t), v) for t, v in self._sources]:
            self._sources, self._values = sources, {}  # holding the tensors keeps their ids unique
        values, key = self._values, (name, like.dtype, like.device)
        if key not in values:
            with as_constants():
                values[key] = compute()
        return values[key]

    def part(self, A: LinearOperator, mask: Tensor | None) -> "System":
        """Return the system of some of this one's rays, which is refreshed with it."""
        self._parts.append(System(A, mask))
        return self._parts[-1]

    def refresh(self, like: Tensor) -> None:
        """Drop everything if the operator maps a fixed image to other data than it used to.

        This catches the changes that no tensor records, such as to a plain attribute.
        """
        if self.A._immutable:
            return
        with as_constants():
            now = self.A(self._irregular_image(like))
        before, space = self.derived("fingerprint", like, lambda: now), self.A._space(data=True)
        if space.norm(now - before) > 8 * torch.finfo(like.dtype).eps * space.norm(now):
            for system in (self, *self._parts):
                system._values = {}
            self.derived("fingerprint", like, lambda: now)

    def rays(self, like: Tensor) -> Rays:
        return self.derived("rays", like, lambda: self._find_rays(plain_like(like)))

    def _find_rays(self, like: Tensor) -> Rays:
        space = self.A._space(data=True)
        used = above_rounding(
            self.A, self.A._magnitudes()(self._irregular_image(like)).abs(), data=True
        )
        if self.mask is not None:
            used &= self.mask.to(like.device)
        count, voxels = int(space.total(used.sum())), self.A._space(data=False).size
        return Rays(space, used.to(like.dtype), count, voxels)

    def _irregular_image(self, like: Tensor) -> Tensor:
        """Return a positive image on which no row's entries cancel by design."""
        return (
            1 + Hutchinson(distribution="gaussian")._draw(self.A._space(data=False), like)[0].abs()
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sources": [], "_values": {}}
