"""The default rule. docs/which-rule.md gives the reasons for it and its measured quality."""

from bisect import bisect_right

import torch
from torch import Tensor

from torchrecon._public import public
from torchrecon._stopping.base import Monitor, StoppingRule
from torchrecon._stopping.choice import WIDE_FACTOR, Choice, Minimum
from torchrecon._stopping.iterate import Iterate, Rays, rays_of
from torchrecon._stopping.ncp import has_periodogram, ncp_on_some_views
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


@public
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

    def score(self, iterate: Iterate) -> Tensor:
        """The integral is summed over the iterates that come in order.

        An iterate that was skipped is scored from the last one before it, so that a search between
        two of them sees a continuous curve.
        """
        assert iterate.trace is not None
        notes, trace, norm = self._progress.notes, iterate.trace.clamp(min=0), iterate.residual_norm
        if "ks" not in notes:
            rounding = _ROUNDINGS * torch.finfo(iterate.residual.dtype).eps
            notes.update(ks=[], points=[], exact=rounding * norm)
        ks, points = notes["ks"], notes["points"]
        log_freedom = (iterate.m - trace).clamp(min=_LEAST_FREEDOM).log()
        price = self._price(iterate, trace)
        fee = torch.zeros_like(price)
        if ks:
            old_log_freedom, old_price, old_fee = _point_before(iterate.k, ks, points)
            fee = old_fee + (old_price + price) / 2 * (old_log_freedom - log_freedom)
        if isinstance(iterate.k, int) and (not ks or iterate.k > ks[-1]):
            ks.append(iterate.k)
            points.append(torch.stack([log_freedom, price, fee]))
        return torch.where(norm <= notes["exact"], 0, norm * fee.exp())

    def _price(self, iterate: Iterate, trace: Tensor) -> Tensor:
        texture = self._tool("texture", lambda: Texture(rays_of(iterate)))
        correlation, evenness = texture(iterate.residual, iterate.residual_norm)
        like_noise = (1 - correlation) ** _WHITENESS_POWER * evenness.clamp(min=_LEAST_EVENNESS)
        unfitted = (1 - trace / iterate.n).clamp(min=_LEAST_UNFITTED_SHARE)
        price, is_priced = (
            _FIRST_PRICE * like_noise / unfitted,
            self._progress.notes.get("is_priced"),
        )
        return price if is_priced is None else torch.where(is_priced, price, 1)

    def _begin(self, others: dict[str, Monitor], rays: Rays, b: Tensor) -> None:
        self._progress.notes["is_priced"] = _look_like_projections(rays, b)
        gcv = others.setdefault("GCV", Monitor(GCV(patience=self.patience)))
        self._progress.tools["GCV"] = gcv.rule
        if has_periodogram(shape := rays.space.whole_shape):
            others.setdefault("NCP", Monitor(ncp_on_some_views(shape, self.patience)))

    def _new_choice(self, like: Tensor) -> Choice:
        if "GCV" not in self._progress.tools:
            return super()._new_choice(like)
        return _ConfirmedMinimum(like, self.patience, self._progress.tools["GCV"])


def _point_before(k: int | Tensor, ks: list[int], points: list[Tensor]) -> Tensor:
    if isinstance(k, int):
        return points[bisect_right(ks, k) - 1]
    place, stacked = (k[..., None] >= k.new_tensor(ks)).sum(-1) - 1, torch.stack(points)
    return stacked.gather(0, place.expand_as(stacked[:1]))[0]


def _look_like_projections(rays: Rays, b: Tensor) -> Tensor:
    mean = rays.space.spread(rays.space.dot(b, rays.used) / rays.count, b)
    centred = torch.addcmul(b, mean, rays.used, value=-1)
    correlation, _ = Texture(rays)(centred, rays.space.norm(centred))
    return correlation > _LEAST_DATA_CORRELATION


class _ConfirmedMinimum(Minimum):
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
