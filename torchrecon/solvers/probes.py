"""Runs the probes of a trace estimate: beside the data in the plain loop, or in a Krylov space."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon._space import Space, ratio
from torchrecon._stopping import Hutchinson
from torchrecon.solvers.forecast import Forecast
from torchrecon.solvers.krylov import Basis, Recurrence


@dataclass(frozen=True)
class Probes:
    """Random vectors w for which the mean of Σ w·weight·(S w) is the trace of any matrix S.

    The weight is the one in which the iteration is symmetric, which gives the least variance and
    makes the Krylov estimate a Gauss quadrature. For Landweber's method it is 1, as in the paper.

    Attributes:
        total: The value from which the probes' iterates are subtracted to give the trace.
    """

    settings: Hutchinson
    space: Space
    vectors: Tensor
    weight: Tensor
    total: Tensor

    @staticmethod
    def draw(settings: Hutchinson, space: Space, weight: Tensor) -> "Probes":
        vectors = settings._draw(space, weight) * ratio(1, weight.sqrt())
        if settings.space == "data":  # w·A ξₖ = w·w − w·rₖ
            total = space.dot(vectors, vectors, weight)
        else:  # n − w·ξₖ
            total = space.total((weight > 0).sum()).double().expand(len(vectors))
        return Probes(settings, space, vectors, weight, total)

    def trace(self, x: Tensor, residual: Tensor, size: Tensor | float = 1.0) -> Tensor:
        """Return the trace from iterates for each probe, or for each probe and sample.

        `size` is the factor by which the probes were scaled for each sample.
        """
        iterates = residual if self.settings.space == "data" else x
        iterates = iterates.unflatten(0, (len(self.vectors), -1))
        overlaps = self.space.dot(self.vectors[:, None], iterates, self.weight)
        return self.settings._combine(self.total[:, None] - overlaps / size)


class TraceCurve:
    """The trace of a linear iteration at every k, from the probes' own Krylov space.

    Args:
        capacity: The steps after which a basis that must be stored starts anew.
    """

    def __init__(self, H: Recurrence, probes: Probes, capacity: int) -> None:
        self.H, self._probes, self._capacity = H, probes, capacity
        self.basis, self._first = Basis(H, probes.vectors, capacity, keep=False), 0
        self.values = probes.settings._combine(probes.total - self.basis.length**2)[None]

    def extend(self, image: Tensor) -> None:
        """Take H times the newest vector of the basis, and add the values that come into reach."""
        basis, probes = self.basis, self._probes
        basis.extend(image)
        is_full = not self.H.symmetric and basis.steps >= self._capacity
        if not (basis.ends_round or is_full):
            return
        forecast, known = Forecast(basis), len(self.values) - 1 - self._first
        # An invariant space reaches for ever, so there has to be an end.
        reach = forecast.reach(known, max(known, 8 * basis.steps**2), for_image=False)
        iterates = forecast.series(known + 1, reach - known).current * basis.length[:, None, None]
        if self._first == 0:
            overlaps = basis.length[:, None] * iterates[:, 0]
        else:
            overlaps = (basis.overlaps(probes.vectors)[:, None] @ iterates)[:, 0]
        estimates = probes.settings._combine(probes.total[:, None] - overlaps)
        self.values = torch.cat([self.values, estimates])
        if is_full:
            last = basis.combine(forecast.at(reach).current[:, :, 0] * basis.length[:, None])
            self.basis, self._first = (
                Basis(self.H, last, self._capacity, keep=False),
                self._first + reach,
            )


@dataclass
class StoredTrace:
    """The longest trace curve that a solver has computed, and the settings it holds for."""

    entry: tuple[object, Tensor] | None = None


class Trace:
    """Gives the trace at any k: from the stored curve, or from probes that it starts on demand."""

    def __init__(
        self, settings: object, stored: StoredTrace, start: Callable[[], TraceCurve]
    ) -> None:
        self._settings, self._stored, self._start = settings, stored, start
        self._curve: TraceCurve | None = None
        entry = stored.entry
        self.values = entry[1] if entry and entry[0] == settings else self.curve.values

    @property
    def curve(self) -> TraceCurve:
        self._curve = self._curve or self._start()
        return self._curve

    def wants_step(self, k: int, limit: int) -> bool:
        """Probes that are running keep ahead of k, so that later data find their trace ready."""
        return len(self.values) <= (k if self._curve is None else min(1.5 * k, limit))

    def extend(self, image: Tensor) -> None:
        self.curve.extend(image)
        if len(self.curve.values) > len(self.values):
            self.values = self.curve.values
            self._stored.entry = (self._settings, self.values)
