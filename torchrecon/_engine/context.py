"""The services that the engine offers a rule: a rehearsal on some rays, and a look at the data."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from torchrecon._engine.grid_marks import grid_marks
from torchrecon._engine.loop.run import Problem, Run, unflatten
from torchrecon._engine.method import Method
from torchrecon._stopping.context import Context, Prediction


class Services:
    """Args: `start` begins a run of a method on a problem, as far as the main one may go.

    Attributes:
        projections: What the services have spent on a sample.
    """

    def __init__(self, method: Method, problem: Problem, start: Callable[[Method, Problem], Run]):
        self._method, self._problem, self._start = method, problem, start
        self._twins: list[Run] = []
        self._spent = 0

    @property
    def projections(self) -> int:
        return self._spent + sum(twin.projections for twin in self._twins)

    def context(self) -> Context:
        method, problem, rays = self._method, self._problem, self._problem.rays
        return Context(
            rays,
            problem.system.images,
            unflatten(problem.b, problem.batch) * rays.used,
            method.is_penalised,
            method.noise_std,
            self._rehearse,
            self._grid_marks,
        )

    def _rehearse(self, mask: Tensor) -> Prediction:
        problem, shape = self._problem, self._problem.system.data.shape
        system = problem.system.with_mask(mask if mask.shape == shape else mask.reshape(-1, *shape))
        rehearsal = replace(problem, system=system, b=system.masked(problem.b))
        self._twins.append(twin := self._start(self._method.rehearsed(), rehearsal))

        def predict(k: int) -> Tensor:
            while twin.k < k:
                twin.advance(before_forgetting=lambda: None)
            self._spent += 1
            return system.A(twin.look(None if k == twin.k else k).x)

        return predict

    def _grid_marks(self) -> Tensor | None:
        found, spent = grid_marks(self._problem.system, self._problem.b)
        self._spent += spent
        return None if found is None else found.reshape(self._problem.batch)
