"""Lets any rule stop any iteration."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import count
from typing import Any, Unpack

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from torchrecon._modes import carries_derivatives
from torchrecon._operators import LinearOperator
from torchrecon._stopping import Hutchinson
from torchrecon.nn._tangent import nudge_size, respond
from torchrecon.solvers.base import Options, Solver
from torchrecon.solvers.probes import Probes
from torchrecon.solvers.run import PlainRun, Problem, Run, unflatten

State = Tensor | tuple[Tensor, ...]


@dataclass(frozen=True)
class _WholeProblem(Problem):
    """`given` is b as the step gets it: in the batch's shape, with the rays that miss kept."""

    given: Tensor


class Iteration(Solver):
    """Repeats a step of your own until a rule stops it. docs/solvers.md lists its keywords.

    The trace is the divergence of b → A xₖ, from a tangent run through `start` and `step`.

    Args:
        step: A function or a module from (x, b) to the next x, with b's batch axes. It must treat
            the samples separately, and give the same result for the same input.
        start: A function from b to the first x, which is zero by default. If it returns a tuple
            of tensors, image first, then `step` takes and returns such tuples. An `x0` replaces
            the image, and counts as independent of b.
    """

    # What a step of the user's spends cannot be seen: it counts as two, and the residual as one.
    _step_cost = 3

    def __init__(
        self,
        A: LinearOperator,
        step: Callable[[Any, Tensor], State],
        *,
        start: Callable[[Tensor], State] | None = None,
        **options: Unpack[Options],
    ) -> None:
        super().__init__(A, **options)
        if not callable(step):
            raise TypeError(f"step must be a function of (x, b), got {type(step).__name__}")
        self.step, self.start = step, checked_start(start)
        self._build()

    def _begin(self, b: Tensor, x0: Tensor | None) -> State:
        state = first_state(self.A, self.start, b)
        if x0 is None:
            return state
        return x0 if isinstance(state, Tensor) else (x0, *state[1:])

    def _advance(self, k: int, state: State, b: Tensor) -> State:
        return checked_state("step", self.step(state, b), image_of(state).shape)

    def _problem(self, b: Tensor, x0: Tensor | None) -> Problem:
        return _WholeProblem(**vars(super()._problem(b, x0)), given=self._masked(b))

    def _prepare(self, like: Tensor) -> None:
        super()._prepare(like)
        for name, module in self.named_modules():
            if module.training and isinstance(module, _BatchNorm | _DropoutNd):
                raise ValueError(
                    f"{name} is a {type(module).__name__} in training mode, so an iterate would "
                    f"depend on chance or on the other samples: call .eval() first"
                )

    def _start(self, problem: Problem, limit: int, estimator: Hutchinson | None) -> Run:
        start_cost = int(self.start is not None)
        if estimator is None:
            iterates = self._iterates(problem, len(problem.b))
            return PlainRun(problem, iterates, (start_cost + 1, self._step_cost), None)
        probes = Probes.draw(estimator, problem.rays.space, problem.rays.used)
        # Each probe takes the step for a value and for a tangent. The residual is taken once.
        start, step = (
            2 * estimator.probes * cost + 1 + estimator.probes
            for cost in (start_cost, self._step_cost - 1)
        )
        iterates = self._with_tangents(problem, probes.vectors)
        return PlainRun(problem, iterates, (start, step), probes.trace)

    def _iterates(self, problem: Problem, samples: int) -> Iterator[tuple[Tensor, Tensor]]:
        b, x0 = _inputs(problem)
        state = self._begin(b, x0)
        for k in count():
            x = image_of(state).reshape(-1, *self.A.domain_shape).to(b, copy=True)
            yield x, problem.b - problem.rays.used * self.A(x)
            state = self._advance(k, state, b)

    def _with_tangents(self, problem: Problem, probes: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield what `_iterates` does, followed by its derivative along each probe."""
        b, x0 = _inputs(problem)
        size = nudge_size(b, problem.rays)
        scale = self.A._space(data=False).spread(size.reshape(problem.batch), b)
        nudges = [size * probe for probe in probes]
        data = torch.cat([problem.b, probes.repeat_interleave(len(problem.b), 0)])
        runs = [respond(partial(self._begin, x0=x0), (b,), (nudge,)) for nudge in nudges]
        for k in count():
            images = [image_of(runs[0][0]), *(image_of(change) / scale for _, change in runs)]
            x = torch.stack(images).reshape(-1, *self.A.domain_shape).to(b)
            yield x, data - problem.rays.used * self.A(x)
            runs = [
                respond(partial(self._advance, k), (state, b), (change, nudge))
                for (state, change), nudge in zip(runs, nudges, strict=True)
            ]

    def _learns(self) -> bool:
        return True  # a function may hold parameters out of sight

    def _with_derivatives(
        self, x: Tensor, k: Tensor, last: int, problem: Problem
    ) -> tuple[Tensor, int]:
        b, x0 = _inputs(problem)
        spent = int(self.start is not None)
        if not carries_derivatives(b, x0, *self.parameters(), learns=False):
            trial = self._advance(0, self._begin(b, x0), b)
            spent += self._step_cost - 1
            if not carries_derivatives(*_as_tuple(trial), learns=False):
                return x, spent
            spent += self.start is not None
        x, again = super()._with_derivatives(x, k, last, problem)
        return x, spent + again + (x0 is None)


def _inputs(problem: Problem) -> tuple[Tensor, Tensor | None]:
    assert isinstance(problem, _WholeProblem)
    return problem.given, None if problem.x0 is None else unflatten(problem.x0, problem.batch)


def _as_tuple(state: State) -> tuple[Tensor, ...]:
    return state if isinstance(state, tuple) else (state,)


def image_of(state: State) -> Tensor:
    return _as_tuple(state)[0]


def checked_start(start: Any) -> Any:
    if not (start is None or callable(start)):
        raise TypeError(
            f"start must be a function of b, such as functools.partial(torchrecon.fbp, A), got "
            f"{type(start).__name__}: an image to start from is passed with b, as x0"
        )
    return start


def first_state(A: LinearOperator, start: Callable[[Tensor], State] | None, b: Tensor) -> State:
    shape = (*b.shape[: -len(A.range_shape)], *A.domain_shape)
    return b.new_zeros(shape) if start is None else checked_state("start", start(b), shape)


def checked_state(source: str, state: Any, shape: tuple[int, ...]) -> State:
    image = state[0] if isinstance(state, tuple) and state else state
    if not isinstance(image, Tensor) or image.shape != shape:
        found = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise ValueError(f"{source} must return a tensor of shape {tuple(shape)}, got {found}")
    return state
