"""What all iterative solvers share: their settings, input checks, the solve and its derivatives."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Any, Self, TypedDict

import torch
from torch import Tensor, nn

from torchrecon._checks import all_finite, batch_shape, broadcasts_to, ray_mask, whole_number
from torchrecon._modes import carries_derivatives, is_mapped, is_transformed
from torchrecon._operators import LinearOperator
from torchrecon._operators.base import full_precision
from torchrecon._stopping import Consensus, Hutchinson, Iterate, MonotoneError, StoppingRule
from torchrecon.solvers.probes import Probes
from torchrecon.solvers.result import Interrupted, Result
from torchrecon.solvers.run import PlainRun, Problem, Run, Snapshot, run_to, unflatten
from torchrecon.solvers.system import System
from torchrecon.solvers.transforms import untracked
from torchrecon.solvers.watch import Watch


class _Default(Enum):
    RULE = "the default rule"


class Options(TypedDict, total=False):
    """The keywords of `Solver`."""

    stop: StoppingRule | None
    max_iterations: int
    record: Sequence[StoppingRule]
    trace: Hutchinson | None
    mask: Any
    progress: bool
    callback: Callable[[Iterate], object] | None


class Solver(nn.Module):
    """An iterative method for A x ≈ b. Calling it returns the image, and `solve` a `Result`.

    Every keyword is also an attribute that can be set later.

    Args:
        A: The operator.
        stop: The rule that ends the run. Left out, `Consensus`. None takes exactly
            `max_iterations` steps.
        max_iterations: The most steps to take.
        record: More rules, whose scores and choices are reported but end nothing.
        trace: How to estimate the trace. By default one probe, if a rule needs it.
        mask: False on the rays to leave out. It broadcasts to `A.range_shape`.
        progress: Whether to count the iterations on standard error.
        callback: Gets the `Iterate` after each update.
    """

    A: LinearOperator
    mask: Tensor | None

    _default_max_iterations = 500
    _is_simultaneous = False
    # Setting one of these attributes makes the solver start afresh.
    _structure: tuple[str, ...] = ("A", "mask")

    def __init__(
        self,
        A: LinearOperator,
        *,
        stop: StoppingRule | _Default | None = _Default.RULE,
        max_iterations: int | None = None,
        record: Sequence[StoppingRule] = (),
        trace: Hutchinson | None = None,
        mask: Any = None,
        progress: bool = False,
        callback: Callable[[Iterate], object] | None = None,
    ) -> None:
        super().__init__()
        self.A, self.mask = checked_operator(A), mask
        self.stop = Consensus() if stop is _Default.RULE else stop
        self.max_iterations = (
            self._default_max_iterations if max_iterations is None else max_iterations
        )
        self.record = (record,) if isinstance(record, StoppingRule) else tuple(record)
        self.trace, self.progress, self.callback = trace, progress, callback

    def _build(self) -> None:
        """Check the settings and make what depends on `_structure`. It ends each `__init__`."""
        self._check_settings()
        with torch.inference_mode(False):
            self._system = self._new_system(
                None if self.mask is None else ray_mask(self.mask, self.A.range_shape)
            )

    def _new_system(self, mask: Tensor | None) -> System:
        return System(self.A, mask)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self._structure and "_system" in vars(self):
            self._build()

    def _check_settings(self) -> None:
        whole_number("max_iterations", self.max_iterations, least=0)
        for rule in self._rules:
            if not isinstance(rule, StoppingRule):
                raise TypeError(
                    f"a rule must be an instance such as torchrecon.GCV(), got {rule!r}"
                )
            if isinstance(rule, MonotoneError) and not self._is_simultaneous:
                raise ValueError(
                    f"MonotoneError rests on a property of gradient steps, which "
                    f"{type(self).__name__} does not take: use Discrepancy, or SIRT"
                )
        if not isinstance(self.trace, Hutchinson | None):
            raise TypeError(f"trace must be a torchrecon.Hutchinson or None, got {self.trace!r}")
        if self.trace is not None and self.trace.space == "image" and not self._is_linear:
            raise ValueError(
                "probes in the image space need an iteration that is linear in b, which bounds "
                "and CGLS are not: use Hutchinson(space='data')"
            )

    @property
    def _rules(self) -> list[StoppingRule]:
        return [*([] if self.stop is None else [self.stop]), *self.record]

    @property
    def _estimator(self) -> Hutchinson | None:
        if self.trace is None and any(rule.needs_trace for rule in self._rules):
            return Hutchinson()
        return self.trace

    # What a method defines.

    _step_cost = 2

    @property
    def _is_linear(self) -> bool:
        return False

    @property
    def _can_go_on(self) -> bool:
        """Whether there are iterates past `max_iterations`."""
        return True

    def _iterates(self, problem: Problem, samples: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield (x, residual) for k = 0, 1, … The first `samples` are data and the rest probes.

        In a method that is not linear each probe is a tangent, and comes once for each sample.
        """
        raise NotImplementedError

    def _weight(self, like: Tensor, data: bool) -> Tensor:
        """Return the weight of the inner product in which the method is most nearly symmetric."""
        return self._system.rays(like).used if data else like.new_ones(self.A.domain_shape)

    def _prepare(self, like: Tensor) -> None:
        """Compute, outside autograd, whatever the iteration will look up, and check it."""
        self._system.refresh(like)
        if self._system.rays(like).count == 0:
            raise ValueError("no ray in use crosses the volume: check the geometry and the mask")

    def _start(self, problem: Problem, limit: int, estimator: Hutchinson | None) -> Run:
        b, x0, samples, probes = problem.b, problem.x0, len(problem.b), 0
        trace: Callable[[Tensor, Tensor], Tensor] | None = None
        if estimator is not None:
            in_data = estimator.space == "data"
            drawn = Probes.draw(estimator, self.A._space(in_data), self._weight(b, in_data))
            probes, trace, w = estimator.probes, drawn.trace, drawn.vectors
            if not self._is_linear:
                # Tangents of the data's own size keep their products with it in float32's range.
                size = drawn.space.norm(b) / problem.rays.count**0.5
                size = torch.where(size > 0, size, 1)
                w = (w[:, None] * drawn.space.spread(size, w)).flatten(0, 1)
                trace = partial(drawn.trace, size=size)
            b = torch.cat([b, w if in_data else b.new_zeros(len(w), *b.shape[1:])])
            if x0 is not None or not in_data:
                x0 = b.new_zeros(samples, *self.A.domain_shape) if x0 is None else x0
                x0 = torch.cat([x0, x0.new_zeros(len(w), *x0.shape[1:]) if in_data else w])
        iterates = self._iterates(replace(problem, b=b, x0=x0), samples)
        cost = ((x0 is not None) * (1 + probes), self._step_cost * (1 + probes))
        return PlainRun(problem, iterates, cost, trace)

    def _with_derivatives(
        self, x: Tensor, k: Tensor, last: int, problem: Problem
    ) -> tuple[Tensor, int]:
        """Return iterate k, which is `x`, with its graph, and the projections that this took."""
        iterates = self._iterates(problem, len(problem.b))
        x, _ = next(iterates)
        for step in range(1, last + 1):
            x = torch.where(self.A._space(data=False).spread(k, k) >= step, next(iterates)[0], x)
        return x, last * self._step_cost + (problem.x0 is not None)

    def _frozen(self) -> Self:
        """Return a solver that makes the same iterates from plain numbers."""
        return self

    def _learns(self) -> bool:
        """Whether anything inside the iteration can carry a derivative."""
        return self.A._is_trainable()

    # The solve.

    def forward(self, b: Tensor, x0: Tensor | None = None) -> Tensor:
        return self.solve(b, x0).x

    def solve(self, b: Tensor, x0: Tensor | None = None) -> Result:
        """Reconstruct from data `b`, starting at `x0` or at zero.

        Leading axes are independent problems, and each stops at its own k. The result
        differentiates as that iterate does, with k held fixed.
        """
        if torch.compiler.is_compiling():  # the data decide how long this runs
            return torch.compiler.disable(self._solve)(b, x0)
        return self._solve(b, x0)

    def _solve(self, b: Tensor, x0: Tensor | None) -> Result:
        if is_transformed() and any(map(is_mapped, [*self.parameters(), *self.buffers()])):
            raise ValueError(
                "vmap can run a solve over b and x0, but not over the solver's parameters: "
                "loop over them, or map torchrecon.nn.Unrolled, which has a fixed depth"
            )
        self._check_settings()
        batch = batch_shape("b", b, self.A.range_shape)
        # Norms need float64, which only the CPU and CUDA are sure to have.
        home = b.device if b.is_cuda else torch.device("cpu")
        data = b.to(home, torch.promote_types(b.dtype, torch.float32))
        x0 = expanded_start(self.A, x0, batch, data)

        with full_precision(data):
            result, last = untracked(self._frozen()._search, data, x0)
            if b.numel() and carries_derivatives(data, x0, learns=self._learns()):
                problem = self._problem(data, x0)
                x = result.x.reshape(-1, *self.A.domain_shape)
                x, spent = self._with_derivatives(x, result.iterations.flatten(), last, problem)
                result = replace(
                    result, x=unflatten(x, batch), projections=result.projections + spent
                )
        return replace(result, x=result.x.to(b))

    def _problem(self, b: Tensor, x0: Tensor | None) -> Problem:
        rays, batch = self._system.rays(b), b.shape[: -len(self.A.range_shape)]
        b = (self._masked(b) * rays.used).reshape(-1, *self.A.range_shape)
        return Problem(b, x0 if x0 is None else x0.reshape(-1, *self.A.domain_shape), batch, rays)

    def _masked(self, b: Tensor) -> Tensor:
        """Clear the masked rays, which may hold anything, NaN included."""
        mask = self._system.mask
        return b if mask is None else torch.where(mask.to(b.device), b, 0)

    def _search(self, b: Tensor, x0: Tensor | None) -> Result:
        all_finite("b", self._masked(b), "repair them, or leave those rays out with mask=")
        if x0 is not None:
            all_finite("x0", x0, "repair them, or start from zero")
        self._prepare(b)
        problem = self._problem(b, x0)
        if not b.numel():
            return Result._of_nothing(
                b.new_zeros(*problem.batch, *self.A.domain_shape), problem.batch
            )

        watch = Watch(self.stop, self.record, self.callback, problem)
        run = self._start(problem, self.max_iterations, self._estimator)
        try:
            watch.follow(run, self.max_iterations, self.progress)
            watch.refine(run)
        except KeyboardInterrupt:
            if not watch.has_begun:
                raise
            raise Interrupted(watch.result(run.kept(), run.projections, "interrupted")) from None
        kept, projections = run.kept(), run.projections
        del run

        if watch.stop is not None:
            chosen = watch.stop.iterations
            if not torch.equal(kept.k, chosen):  # the rule went back to an iterate that is gone
                kept, spent = run_to(lambda k: self._start(problem, k, self._estimator), chosen)
                projections += spent
            self._warn_of_doubts(watch.stop, kept, from_zero=x0 is None)
        return watch.result(kept, projections, "max_iterations")

    def _warn_of_doubts(self, rule: StoppingRule, kept: Snapshot, from_zero: bool) -> None:
        name, samples = type(rule).__name__, kept.k.numel()
        if self._can_go_on and (unmet := int((~rule.done).sum())):
            warnings.warn(
                f"{name} was not met within max_iterations={self.max_iterations} for {unmet} "
                f"of {samples} sample(s), so the best iterate up to there is returned: "
                f"raise max_iterations, or choose another rule",
                stacklevel=7,
            )
        is_blank = rule.done & (kept.k == 0) & (kept.residual_norm > 0)
        if rule.minimises and from_zero and (blank := int(is_blank.sum())):
            warnings.warn(
                f"{name} found no iterate better than the start for {blank} of {samples} "
                f"sample(s): if those data are more than noise, raise its patience",
                stacklevel=7,
            )


def checked_operator(A: Any) -> LinearOperator:
    if not isinstance(A, LinearOperator):
        raise TypeError(
            f"A must be a torchrecon operator, got {type(A).__name__}: "
            f"use Projector, MatrixOperator or a subclass of LinearOperator"
        )
    return A


def expanded_start(
    A: LinearOperator, x0: Tensor | None, batch: tuple[int, ...], like: Tensor
) -> Tensor | None:
    """Return one first image for each sample, or None if none was given."""
    if x0 is None:
        return None
    if not broadcasts_to(batch_shape("x0", x0, A.domain_shape), batch):
        raise ValueError(
            f"x0 has shape {tuple(x0.shape)}, which does not fit b's batch shape {batch}: "
            f"give one image, or one for each sample"
        )
    return x0.to(like).expand(*batch, *A.domain_shape)
