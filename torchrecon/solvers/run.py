"""A run of an iteration, as the one loop sees it, and the plain way to make one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchrecon._stopping import Iterate
from torchrecon._stopping.iterate import Rays


@dataclass(frozen=True)
class Problem:
    """Checked input with one batch axis. `b` is zero off the rays in use; no `x0` means zero."""

    b: Tensor
    x0: Tensor | None
    batch: tuple[int, ...]
    rays: Rays


def unflatten(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    return tensor.reshape((*batch, *tensor.shape[1:]))


@dataclass(frozen=True)
class Snapshot:
    """One iterate of each sample, in the batch's shape."""

    k: Tensor
    x: Tensor
    residual_norm: Tensor
    trace: Tensor | None

    @staticmethod
    def of(iterate: Iterate) -> "Snapshot":
        k = torch.zeros_like(iterate.residual_norm, dtype=torch.int64) + iterate.k
        return Snapshot(k, iterate.x, iterate.residual_norm, iterate.trace)

    def unless(self, chosen: Tensor, other: "Snapshot") -> "Snapshot":
        """Return this snapshot, with the other's samples where `chosen`."""

        def pick(own: Tensor, new: Tensor) -> Tensor:
            return torch.where(
                chosen.reshape(chosen.shape + (1,) * (own.ndim - chosen.ndim)), new, own
            )

        trace = None if self.trace is None or other.trace is None else pick(self.trace, other.trace)
        norm = pick(self.residual_norm, other.residual_norm)
        return Snapshot(pick(self.k, other.k), pick(self.x, other.x), norm, trace)


class Run(Protocol):
    """Attributes: `k`, where the run stands, and the `projections` it has spent per sample."""

    k: int
    projections: int

    @property
    def will_project(self) -> bool:
        """Whether the next advance is costly, so that it pays to ask first if it is needed."""

    def advance(self, before_forgetting: Callable[[], None]) -> None:
        """Move to a later k. Call back first if that puts skipped iterates out of reach."""

    def look(self, k: int | Tensor | None = None) -> Iterate:
        """Return the present iterate, or one that was skipped and is still in reach."""

    def keep(self, k: Tensor) -> None:
        """Hold on to iterate k of each sample, if it is in reach."""

    def kept(self) -> Snapshot: ...


class PlainRun:
    """Takes one step at a time, with the probes as further samples of the batch.

    Args:
        iterates: Yields (x, residual) for k = 0, 1, … of the samples followed by the probes.
        cost: The projections that the start, and each step, take per sample.
        trace: Maps the probes' part of (x, residual) to the trace.
    """

    will_project = True

    def __init__(
        self,
        problem: Problem,
        iterates: Iterator[tuple[Tensor, Tensor]],
        cost: tuple[int, int],
        trace: Callable[[Tensor, Tensor], Tensor] | None,
    ) -> None:
        self._problem, self._iterates, self._trace = problem, iterates, trace
        self.k, (self.projections, self._step_cost) = 0, cost
        self._kept: Snapshot | None = None
        self._take(0, None)

    def advance(self, before_forgetting: Callable[[], None]) -> None:
        self._take(self.k + 1, self._residual)
        self.projections += self._step_cost

    def _take(self, k: int, previous: Tensor | None) -> None:
        x, residual = next(self._iterates)
        problem, count = self._problem, len(self._problem.b)
        trace = None
        if self._trace is not None:
            trace = unflatten(self._trace(x[count:], residual[count:]).expand(count), problem.batch)
        now = unflatten(residual[:count], problem.batch)
        before, image = now if previous is None else previous, unflatten(x[:count], problem.batch)
        self._iterate = Iterate(k, problem.rays, lambda: now, lambda: before, lambda: image, trace)
        self.k, self._residual = k, now

    def look(self, k: int | Tensor | None = None) -> Iterate:
        assert k is None, "the plain loop skips no iterate"
        return self._iterate

    def keep(self, k: Tensor) -> None:
        now = Snapshot.of(self._iterate)
        self._kept = now if self._kept is None else self._kept.unless(k == now.k, now)

    def kept(self) -> Snapshot:
        return self._kept or Snapshot.of(self._iterate)


def run_to(start: Callable[[int], Run], k: Tensor) -> tuple[Snapshot, int]:
    """Return iterate k of each sample, and the projections spent. `start` takes the last k."""
    run = start(last := int(k.max()))
    run.keep(k)
    while run.k < last:
        run.advance(before_forgetting=lambda: None)
        run.keep(k)
    return run.kept(), run.projections
