"""Methods that repeat one step, x ← clamp(x + K (b − A x)), with a fixed linear map K."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self, Unpack

import torch
from torch import Tensor

from torchrecon._checks import batch_shape, fitting_tensor, positive_number
from torchrecon._modes import as_constants, is_tracked, is_transformed, plain_like
from torchrecon._operators import LinearOperator
from torchrecon._space import ratio
from torchrecon._stopping import Hutchinson
from torchrecon.solvers.base import Options, Solver
from torchrecon.solvers.fast_forward import FastForwardRun, Schedule, capacity_for
from torchrecon.solvers.krylov import Recurrence
from torchrecon.solvers.polynomial import LEAST_CAPACITY, Polynomial
from torchrecon.solvers.probes import Probes, StoredTrace, Trace, TraceCurve
from torchrecon.solvers.run import Problem, Run

# A run this short is over before fast-forward gains anything.
_SHORT_RUN = 16

# The ratio between the k at which smooth rules are scored, and at which a bare run is recorded.
_SCORED_SPACING = 1.1
_BARE_SPACING = 2.0


class StationaryOptions(Options, total=False):
    """The keywords of `Stationary`."""

    relaxation: float | Tensor | None
    bounds: tuple[Any, Any] | None
    fast_forward: bool
    memory_budget: int


@dataclass(frozen=True)
class Correction:
    """K and its transpose as they are now, whatever happens to the solver later.

    Attributes:
        cost: The projections that either takes.
    """

    apply: Callable[[Tensor], Tensor]
    transposed: Callable[[Tensor], Tensor]
    cost: int = 1


class Stationary(Solver):
    """A solver that also has `step`. It takes the keywords of `Solver`, and these.

    Args:
        relaxation: The step length ω. An `nn.Parameter` is learned. None takes a safe one.
        bounds: (low, high), each a number, an image or None. x is clamped after every step.
        fast_forward: False forces the plain loop. That is also taken with bounds, a callback,
            or anything trainable inside the iteration.
        memory_budget: The bytes that fast-forward may hold before it restarts.
    """

    relaxation: float | Tensor | None
    bounds: tuple[Any, Any] | None

    _structure: tuple[str, ...] = (*Solver._structure, "bounds")
    # True in the copy that searches for k while the real solver's relaxation is being learned.
    _is_frozen = False

    def __init__(
        self,
        A: LinearOperator,
        *,
        relaxation: float | Tensor | None = None,
        bounds: tuple[Any, Any] | None = None,
        fast_forward: bool = True,
        memory_budget: int = 4 * 2**30,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(A, **options)
        self.relaxation, self.bounds = relaxation, bounds
        self.fast_forward, self.memory_budget = fast_forward, memory_budget

    def _build(self) -> None:
        with torch.inference_mode(False):
            self._limits = _checked_bounds(self.bounds, self.A.domain_shape)
        super()._build()

    def _check_settings(self) -> None:
        super()._check_settings()
        positive_number("memory_budget", self.memory_budget)
        self._relaxation_number()

    def _relaxation_number(self) -> float:
        value = 1.0 if self.relaxation is None else self.relaxation
        if isinstance(value, Tensor) and value.numel() == 1:
            value = value.item()
        return positive_number("relaxation", value)

    # What a method defines.

    def _correction(self) -> Correction:
        raise NotImplementedError

    def _radius(self, like: Tensor) -> float:
        """Return the number ρ for which the method converges while 0 < ω ρ < 2."""
        return 1.0

    def _update(self, x: Tensor, b: Tensor, residual: Tensor | None, samples: int | None) -> Tensor:
        residual = b - self.A(x) if residual is None else residual
        return self._clamp(x + self._correction().apply(residual), samples)

    # The plain loop.

    def step(self, x: Tensor, b: Tensor) -> Tensor:
        """Return the iterate after `x`. It never waits for the device, so it checks no values."""
        batch_shape("b", b, self.A.range_shape)
        is_plain = not torch.compiler.is_compiling() and not is_transformed()
        if (
            is_plain
            and type(b) is Tensor
            and not b.is_meta
            and not isinstance(self.relaxation, Tensor)
        ):
            self._check_convergence(
                b.new_empty((), dtype=torch.promote_types(b.dtype, torch.float32))
            )
        return self._update(x, self._masked(b), None, None)

    def forward(self, b: Tensor, x0: Tensor | None = None) -> Tensor:
        if not (torch.compiler.is_compiling() and self.stop is None):
            return super().forward(b, x0)
        x = b.new_zeros(self.A.domain_shape) if x0 is None else x0
        for _ in range(self.max_iterations):
            x = self.step(x, b)
        return x

    def _iterates(self, problem: Problem, samples: int) -> Iterator[tuple[Tensor, Tensor]]:
        b, x, used = problem.b, problem.x0, problem.rays.used
        residual = b if x is None else b - used * self.A(x)
        x = b.new_zeros(len(b), *self.A.domain_shape) if x is None else x.clone()
        while True:
            yield x, residual
            x = self._update(x, b, residual, samples)
            residual = torch.addcmul(b, used, self.A(x), value=-1)

    def _clamp(self, x: Tensor, samples: int | None) -> Tensor:
        """Apply the bounds. Any rows after `samples` are tangents, which vanish where x is held."""
        if self._limits is None:
            return x
        low, high = (None if limit is None else limit.to(x) for limit in self._limits)
        if samples is None or samples == len(x):
            return x.clamp(low, high)
        clamped = x[:samples].clamp(low, high)
        tangents = x[samples:].unflatten(0, (-1, samples)) * (clamped == x[:samples])
        return torch.cat([clamped, tangents.flatten(0, 1)])

    @property
    def _is_linear(self) -> bool:
        return self._limits is None

    def _learns(self) -> bool:
        held = [self.relaxation, *(self._limits or ())]
        return super()._learns() or any(isinstance(t, Tensor) and is_tracked(t) for t in held)

    def _frozen(self) -> Self:
        if not isinstance(self.relaxation, Tensor):
            return self
        frozen = copy.copy(self)
        vars(frozen).update(relaxation=self._relaxation_number(), _is_frozen=self._learns())
        return frozen

    def _prepare(self, like: Tensor) -> None:
        super()._prepare(like)
        if not (self._is_frozen and self.stop is None):  # a few learned steps may be long ones
            self._check_convergence(like)

    def _check_convergence(self, like: Tensor) -> None:
        if self.relaxation is not None:
            relaxation, radius = self._relaxation_number(), self._radius(like)
            if relaxation * radius >= 2:
                raise ValueError(
                    f"{type(self).__name__} diverges with relaxation={relaxation:g}: "
                    f"take less than {2 / radius:.4g}, or leave it out for a safe default"
                )

    # Fast-forward.

    def _capacity(self, b: Tensor, probes: int) -> int:
        """Return the Krylov steps that fit in the budget, or 0 if the plain loop has to run."""
        is_possible = (
            self._is_linear and self.callback is None and not (self._is_frozen or self._learns())
        )
        if not (self.fast_forward and is_possible and self.max_iterations > _SHORT_RUN):
            return 0
        vectors = len(b) + (0 if self._is_symmetric(b) else probes)
        size = self.A._space(data=True).share
        capacity = capacity_for(int(self.memory_budget), vectors, size, b.element_size())
        return capacity if capacity >= LEAST_CAPACITY else 0

    def _is_symmetric(self, like: Tensor) -> bool:
        return self._is_simultaneous and self.A.adjoint_is_exact(like.device)

    def _recurrence(self, like: Tensor, data: bool, transposed: bool = False) -> Recurrence:
        """Return A K, which acts on residuals, K A, which acts on errors, or (K A)ᵀ."""
        K, weight = self._correction(), self._weight(like, data)
        inner, outer, cost = (
            (K.apply, self.A, (K.cost, 1)) if data else (self.A, K.apply, (1, K.cost))
        )
        if transposed:
            inner, outer, cost, weight = K.transposed, self.A.T, (K.cost, 1), ratio(1, weight)
        used = self._system.rays(like).used if data else (weight > 0).to(like.dtype)
        return Recurrence(
            inner, outer, self.A._space(data), used, weight, self._is_symmetric(like), cost
        )

    def _start(self, problem: Problem, limit: int, estimator: Hutchinson | None) -> Run:
        b, x0, rays = problem.b, problem.x0, problem.rays
        if not (capacity := self._capacity(b, 0 if estimator is None else estimator.probes)):
            return super()._start(problem, limit, estimator)
        H = self._recurrence(b, data=True)
        trace = None if estimator is None else self._trace(estimator, H, capacity)
        residual = b if x0 is None else b - rays.used * self.A(x0)
        data, image = (self.A._space(data).share for data in (True, False))
        held_images = min(_SHORT_RUN, capacity * data // (data + image))
        return FastForwardRun(
            H, x0, residual, problem.batch, rays, self._schedule(b, limit), capacity, trace,
            held_images,
        )  # fmt: skip

    def _trace(self, estimator: Hutchinson, H: Recurrence, capacity: int) -> Trace:
        def start() -> TraceCurve:
            own = H if estimator.space == "data" else self._recurrence(H.used, data=False)
            return TraceCurve(own, Probes.draw(estimator, own.space, own.weight), capacity)

        settings = (estimator, self.relaxation is None, self._relaxation_number())
        return Trace(settings, self._system.derived("trace", H.used, StoredTrace), start)

    def _schedule(self, like: Tensor, limit: int) -> Schedule:
        if not self._rules:
            return Schedule(limit, _BARE_SPACING)
        if not (self._is_simultaneous and all(rule.smooth for rule in self._rules)):
            return Schedule(limit, dense_until=limit)
        # With ω ρ > 1 the leading mode flips at each step, and scores zigzag while it lasts.
        flip = 0 if self.relaxation is None else self._relaxation_number() * self._radius(like) - 1
        return Schedule(limit, _SCORED_SPACING, int(math.log(1e-3, flip)) if 0 < flip < 1 else 0)

    def _with_derivatives(
        self, x: Tensor, k: Tensor, last: int, problem: Problem
    ) -> tuple[Tensor, int]:
        b, x0 = problem.b, problem.x0
        if not self._capacity(b, 0):
            return super()._with_derivatives(x, k, last, problem)
        with as_constants():
            like = plain_like(b)
            H, transposed = self._recurrence(like, True), self._recurrence(like, False, True)
        polynomial = Polynomial(H, transposed, int(self.memory_budget))
        if x0 is None:
            return x + polynomial.derivatives(b, k), 0
        return x + (x0 - x0.detach()) + polynomial.derivatives(b - self.A(x0), k), 1


def _checked_bounds(bounds: Any, shape: tuple[int, ...]) -> tuple[Tensor | None, ...] | None:
    if bounds is None:
        return None
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise TypeError(f"bounds must be (low, high), such as (0, None), got {bounds!r}")
    low, high = (None if b is None else fitting_tensor("a bound", b, shape) for b in bounds)
    lowest, highest = (
        torch.as_tensor(d if b is None else b).detach().cpu()
        for b, d in ((low, -math.inf), (high, math.inf))
    )
    if not ((lowest <= highest) & (lowest < math.inf) & (highest > -math.inf)).all():
        raise ValueError(f"bounds must be (low, high) with low ≤ high and no NaN, got {bounds!r}")
    return None if lowest.isinf().all() and highest.isinf().all() else (low, high)
