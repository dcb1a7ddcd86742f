"""The default rule. docs/which-rule.md gives the reasons for it and its measured quality."""

from bisect import bisect_right

import torch
from torch import Tensor

from torchrecon._stopping.base import StoppingRule
from torchrecon._stopping.choice import WIDE_FACTOR, Choice, Minimum
from torchrecon._stopping.iterate import Iterate, Rays
from torchrecon._stopping.ncp import NCP, has_periodogram
from torchrecon._stopping.rules import GCV
from torchrecon._stopping.texture import Texture

# The fitted constants. Quality changes little with a first price from 1.3 to 1.5.
_FIRST_PRICE = 1.35
_WHITENESS_POWER = 0.5
_LEAST_EVENNESS = 0.7  # outliers are uneven too, and must not keep the run going

# The price is for objects that the grid resolves, whose projections vary smoothly. Other data,
# such as those of a random matrix, keep GCV's.
_LEAST_DATA_CORRELATION = 0.5

# An estimated trace can reach n or m, which must leave the price and the fee finite.
_LEAST_UNFITTED_SHARE = 0.1
_LEAST_FREEDOM = 0.5

# A residual this many roundings of the first one in size is an exact fit.
_ROUNDINGS = 100


class Consensus(StoppingRule):
    """Stop on the joint evidence of cross-validation, the residual's texture and the grid.

    It needs no noise level. GCV goes on while each new degree of freedom lowers the residual r by
    more than a fixed price. Consensus multiplies that price by

        p = 1.35 √(1 − ρ) e / (1 − t/n)

    for the trace t, n voxels, the correlation ρ of r between neighbouring detector columns, and
    the evenness e of r over the rays. So it minimises ‖r‖ exp ∫ p dt / (m − t). In a solver `GCV`
    and `NCP` run beside it, and its minimum is final once GCV has stopped too, or at four times
    its k.

    Args:
        patience: As for `StoppingRule`.
    """

    needs_trace = True
    smooth = True

    def __init__(self, *, patience: int | None = None) -> None:
        super().__init__(patience=patience)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._risk: _Risk | None = None
        self._is_priced: Tensor | None = None
        self._gcv: list[StoppingRule] = []  # in a list, so that it is no submodule

    def score(self, iterate: Iterate) -> Tensor:
        if self._risk is None:
            self._risk = _Risk(iterate, self._is_priced)
        return self._risk(iterate)

    def _join(self, rules: dict[str, StoppingRule], rays: Rays, b: Tensor) -> None:
        self._is_priced = _look_like_projections(rays, b)
        self._gcv = [rules.setdefault("GCV", GCV(patience=self.patience))]
        if has_periodogram(shape := rays.space.whole_shape):
            rules.setdefault("NCP", NCP._on_some_views(shape, self.patience))

    def _new_choice(self, like: Tensor) -> Choice:
        if not self._gcv:
            return super()._new_choice(like)
        return _SecondedMinimum(like, self.patience, *self._gcv)


class _Risk:
    """The score of one run. Its integral is summed over the iterates that come in order.

    An iterate that was skipped is scored from the last one before it, so that a search between
    two of them sees a continuous curve.
    """

    def __init__(self, first: Iterate, is_priced: Tensor | None) -> None:
        self._is_priced, self._texture = is_priced, Texture(first._rays)
        self._exact = _ROUNDINGS * torch.finfo(first.residual.dtype).eps * first.residual_norm
        self._ks: list[int] = []
        self._points: list[Tensor] = []

    def __call__(self, iterate: Iterate) -> Tensor:
        assert iterate.trace is not None
        trace, norm = iterate.trace.clamp(min=0), iterate.residual_norm
        log_freedom = (iterate.m - trace).clamp(min=_LEAST_FREEDOM).log()
        price = self._price(iterate, trace)
        fee = torch.zeros_like(price)
        if self._ks:
            old_log_freedom, old_price, old_fee = self._point_before(iterate.k)
            fee = old_fee + (old_price + price) / 2 * (old_log_freedom - log_freedom)
        if isinstance(iterate.k, int) and (not self._ks or iterate.k > self._ks[-1]):
            self._ks.append(iterate.k)
            self._points.append(torch.stack([log_freedom, price, fee]))
        return torch.where(norm <= self._exact, 0, norm * fee.exp())

    def _price(self, iterate: Iterate, trace: Tensor) -> Tensor:
        correlation, evenness = self._texture(iterate.residual, iterate.residual_norm)
        like_noise = (1 - correlation) ** _WHITENESS_POWER * evenness.clamp(min=_LEAST_EVENNESS)
        unfitted = (1 - trace / iterate.n).clamp(min=_LEAST_UNFITTED_SHARE)
        price = _FIRST_PRICE * like_noise / unfitted
        return price if self._is_priced is None else torch.where(self._is_priced, price, 1)

    def _point_before(self, k: int | Tensor) -> Tensor:
        if isinstance(k, int):
            return self._points[bisect_right(self._ks, k) - 1]
        place = (k[..., None] >= k.new_tensor(self._ks)).sum(-1) - 1
        points = torch.stack(self._points)
        return points.gather(0, place.expand_as(points[:1]))[0]


def _look_like_projections(rays: Rays, b: Tensor) -> Tensor:
    mean = rays.space.spread(rays.space.dot(b, rays.used) / rays.count, b)
    centred = torch.addcmul(b, mean, rays.used, value=-1)
    correlation, _ = Texture(rays)(centred, rays.space.norm(centred))
    return correlation > _LEAST_DATA_CORRELATION


class _SecondedMinimum(Minimum):
    """A minimum that stays open until another rule has stopped too, or has been left far behind."""

    def __init__(self, like: Tensor, patience: int | None, second: StoppingRule) -> None:
        super().__init__(like, patience)
        self._second, self._settled = second, self.done

    def _observe(self, k: int, score: Tensor, undecided: Tensor) -> None:
        done = self.done
        super()._observe(k, score, undecided)
        self._settled = self.done
        if k > 0:  # the other rule may be fed after this one
            is_final = self._second.done | (k >= WIDE_FACTOR * self.k) | (self._least == 0)
            self.done = done | (self._settled & is_final)

    def conclude(self) -> None:
        self.done = self._settled
