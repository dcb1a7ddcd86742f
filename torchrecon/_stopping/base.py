"""The part that all rules share: turning a sequence of scores into a choice of k."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon._checks import all_finite, batch_shape, ray_mask, shape_tuple, whole_number
from torchrecon._space import Space
from torchrecon._stopping.choice import Choice, Minimum, Threshold
from torchrecon._stopping.iterate import Iterate, Rays


class StoppingRule(nn.Module):
    """Chooses the number of iterations for each sample. Subclass it and define `score`.

    A solver resets its rules and feeds them by itself. In a loop of your own, call `update`.

    Args:
        patience: For a rule that minimises, how many iterations may pass without a lower score
            before it stops. 1 takes the first local minimum. None waits a quarter of the best k,
            and at least 10.

    Attributes:
        minimises: True to choose the k with the least score. False to choose the first k whose
            score is at most zero.
        needs_trace: Whether `score` reads `iterate.trace`.
        smooth: Set it if the score depends on the iterate alone and varies slowly with k.
            Fast-forward then scores a few iterates, in any order, instead of every one in turn.
    """

    minimises = True
    needs_trace = False
    smooth = False

    def __init__(self, *, patience: int | None = None) -> None:
        super().__init__()
        self.patience = None if patience is None else whole_number("patience", patience)
        StoppingRule.reset(self)

    def score(self, iterate: Iterate) -> Tensor:
        """Return one number for each sample."""
        raise NotImplementedError(f"{type(self).__name__} must define score(iterate)")

    def reset(self) -> None:
        """Forget the last run. A subclass with state of its own extends this."""
        self._choice: Choice | None = None
        self._fed: tuple[int, Tensor] | None = None

    @property
    def iterations(self) -> Tensor:
        """The k chosen so far for each sample."""
        return self._current_choice().k

    @property
    def done(self) -> Tensor:
        """Whether each sample's choice is final."""
        return self._current_choice().done

    def update(
        self,
        residual: Any,
        trace: Any = None,
        *,
        k: int | None = None,
        shape: Sequence[int] | None = None,
        mask: Any = None,
        n: int | None = None,
    ) -> Tensor:
        """Take the next residual from a loop of your own, and return `done`.

        Args:
            residual: b − A xₖ, as a tensor or an array.
            trace: Your estimate of trace(A Aₖ#), if the rule needs one.
            k: The number of updates so far. By default the calls count 0, 1, 2, …
            shape: The shape of one sample's data, if `residual` has batch axes before it.
            mask: False on rays that miss the volume or are to be left out.
            n: The number of pixels or voxels in one image, which `Consensus` needs.
        """
        residual = torch.as_tensor(residual).detach()
        space = Space(tuple(residual.shape) if shape is None else shape_tuple("shape", shape))
        batch = batch_shape("residual", residual, space.shape)
        residual = residual.to(torch.promote_types(residual.dtype, torch.float32), copy=True)
        used, count = residual.new_ones(()).expand(space.shape), space.size
        if mask is not None:
            mask = ray_mask(mask, space.shape)
            used, count = mask.to(residual), int(mask.sum())
            residual = residual.masked_fill_(used == 0, 0)
        if type(residual) is Tensor and residual.is_cpu:  # elsewhere this would stall the device
            all_finite("residual", residual, "the iteration diverged, or the data need a mask")

        last, previous = self._fed or (-1, residual)
        k = last + 1 if k is None else whole_number("k", k, least=0)
        if k <= last or previous.shape != residual.shape:
            raise ValueError(
                f"got k = {k} and shape {tuple(residual.shape)} after k = {last} and shape "
                f"{tuple(previous.shape)}: call reset() before a new run"
            )
        if trace is not None:
            trace = torch.as_tensor(trace).detach().to(residual.device, torch.float64).expand(batch)
        elif self.needs_trace:
            raise ValueError(
                f"{type(self).__name__} needs the trace: pass trace=, or use NCP or Discrepancy"
            )
        if self._fed is None:
            self.reset()  # a solver may have left its choice behind
        self._fed = (k, residual)
        rays = Rays(space, used, count, None if n is None else whole_number("n", n))
        self._observe(Iterate(k, rays, lambda: residual, lambda: previous, _no_image, trace))
        return self.done

    def forward(self, residual: Any, trace: Any = None, **options: Any) -> Tensor:
        """The same as `update`."""
        return self.update(residual, trace, **options)

    def _observe(self, iterate: Iterate, active: Tensor | None = None) -> Tensor:
        """Score an iterate that is later than all before it, for the `active` samples."""
        assert isinstance(iterate.k, int)
        score = self._checked_score(iterate)
        if self._choice is None:
            self._choice = self._new_choice(score)
        self._choice.observe(iterate.k, score, active)
        return score

    def _join(self, rules: dict[str, "StoppingRule"], rays: Rays, b: Tensor) -> None:
        """Prepare for a solver's run on `b`, adding any rules that this one wants beside it."""

    def _new_choice(self, like: Tensor) -> Choice:
        return Minimum(like, self.patience) if self.minimises else Threshold(like)

    def _refine(self, look: Callable[[Tensor], Iterate]) -> None:
        """Search the iterates that were skipped next to the choice."""
        self._current_choice().refine(lambda k: self._checked_score(look(k)))

    @torch.no_grad()
    def _checked_score(self, iterate: Iterate) -> Tensor:
        like = iterate.residual_norm
        score = torch.as_tensor(self.score(iterate), device=like.device).detach()
        if score.dtype == torch.bool or score.shape not in (like.shape, ()):
            raise ValueError(
                f"{type(self).__name__}.score must return one number for each sample, of shape "
                f"{tuple(like.shape)}, but returned {score.dtype} of shape {tuple(score.shape)}"
            )
        return score.double().expand(like.shape)

    def _current_choice(self) -> Choice:
        if self._choice is None:
            raise ValueError(
                f"{type(self).__name__} has seen no iterate yet: solve, or call update"
            )
        return self._choice

    def extra_repr(self) -> str:
        return "" if self.patience is None else f"patience={self.patience}"


def _no_image() -> Tensor:
    raise ValueError("this rule reads iterate.x, which update() does not have: use it in a solver")
