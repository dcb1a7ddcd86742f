"""Each sample's choice of k, from scores that may skip iterates.

State is replaced and never changed in place, so tensors that were handed out stay as they were.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

_LEAST_PATIENCE = 10

# Two choices of k differ widely if one is this many times the other.
WIDE_FACTOR = 4

# A minimum is located to one part in 2**7 of k. Any closer, its flat floor is lost in rounding.
_BITS = 7


class Choice:
    """The state of one rule's choice.

    Attributes:
        k, done: The choice so far, and whether it is final.
        last: The k that it took to know that.
        has_stalled: Whether it is final only because the score had ceased to fall.
    """

    def __init__(self, like: Tensor) -> None:
        self.k = torch.zeros_like(like, dtype=torch.int64)
        self.done = self.has_stalled = torch.zeros_like(like, dtype=torch.bool)
        self.last = self._before = self.k

    @property
    def found(self) -> Tensor:
        """Whether `k` is more than just the latest iterate."""
        return self.done | (self.k < self.last)

    def observe(self, k: int, score: Tensor, active: Tensor | None) -> None:
        undecided = ~self.done if active is None else active & ~self.done
        self._observe(k, score, undecided)
        self.last = torch.where(undecided, k, self.last)

    def _observe(self, k: int, score: Tensor, undecided: Tensor) -> None:
        raise NotImplementedError

    def values(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}

    def conclude(self) -> None:
        """Take note that no more iterates will come."""

    def refine(self, score_at: Callable[[Tensor], Tensor]) -> None:
        """Look between the choice and its neighbours. Only scores of k in that range are used."""
        raise NotImplementedError


def differ_widely(choices: list[Choice]) -> Tensor:
    """Whether any choice is far from the first. One that is still open counts as its k so far."""
    ks = torch.stack([choice.k for choice in choices])
    early, late = torch.minimum(ks, ks[0]), torch.maximum(ks, ks[0])
    return ((late >= WIDE_FACTOR * early) & (late - early > _LEAST_PATIENCE)).any(0)


class Threshold(Choice):
    """The first k whose score is at most zero."""

    def _observe(self, k: int, score: Tensor, undecided: Tensor) -> None:
        self.k = torch.where(undecided, k, self.k)
        self.done = self.done | (undecided & (score <= 0))
        self._before = torch.where(undecided, torch.where(self.done, self.last, k), self._before)

    def refine(self, score_at: Callable[[Tensor], Tensor]) -> None:
        while (searching := self.k - self._before > 1).any():
            middle = (self._before + self.k) // 2
            met = score_at(middle) <= 0
            self.k = self.last = torch.where(searching & met, middle, self.k)
            self._before = torch.where(searching & ~met, middle, self._before)


class Minimum(Choice):
    """The k with the least score, once `patience` more iterations have brought no lower one."""

    def __init__(self, like: Tensor, patience: int | None) -> None:
        super().__init__(like)
        self._patience, self._after = patience, self.k
        self._least = self._latest = torch.full_like(like, math.inf)

    def _observe(self, k: int, score: Tensor, undecided: Tensor) -> None:
        lower = undecided & ((score < self._least) | (self._least == math.inf))
        self._after = torch.where(lower | (undecided & (self.k == self.last)), k, self._after)
        self._before = torch.where(lower, self.last, self._before)
        self._least = torch.where(lower, score, self._least)
        self.k = torch.where(lower, k, self.k)
        patience = self._patience or (self.k // 4).clamp(min=_LEAST_PATIENCE)
        is_over = k - self.k >= patience
        if self._patience is None:
            # NCP can rise at first in 3D. The start is no minimum while the score is coming back.
            is_over &= (self.k > 0) | (score >= self._latest)
        self.done, self._latest = self.done | (undecided & is_over), score

    def refine(self, score_at: Callable[[Tensor], Tensor]) -> None:
        unit = 2 ** (self.k.clamp(min=1).log2().long() - _BITS).clamp(min=0)
        while True:
            left, right = self.k - self._before, self._after - self.k
            searching = torch.maximum(left, right) > unit
            if not searching.any():
                break
            middle = (self.k + torch.where(left > right, self._before, self._after)) / 2
            # While the score is still falling, one look just behind settles the matter.
            middle = torch.where(right == 0, self.k - unit, (middle / unit).round().long() * unit)
            middle = torch.where(searching, middle, self.k)
            score = score_at(middle)
            lower = searching & (score < self._least)
            best, other = torch.where(lower, middle, self.k), torch.where(lower, self.k, middle)
            self._before = torch.where(other < best, other, self._before)
            self._after = torch.where(other > best, other, self._after)
            self.k, self._least = best, torch.where(lower, score, self._least)
        self._before = self._after = self.k
