"""From the flags of `reconstruct` to a solve."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrecon as tr
from torchrecon._operators.base import traits
from torchrecon.cli._budget import working_memory
from torchrecon.cli._settings import BLIND_RULES, DEFAULT_RULE, METHODS, NOISE_RULES, Settings
from torchrecon.distributed import ShardedProjector
from torchrecon.io import Problem

_ROW_NORM_METHODS = ("cimmino", "cav", "drop", "kaczmarz")


@dataclass(frozen=True)
class Outcome:
    """An image, with the `Result` behind it unless the method is fbp."""

    A: tr.Projector
    problem: Problem
    x: Tensor
    result: tr.Result | None = None

    @property
    def iterations(self) -> int:
        return int(self.result.iterations) if self.result else 0

    @property
    def reason(self) -> str:
        return str(self.result.reason) if self.result else "fbp"

    @property
    def projections(self) -> int:
        return self.result.projections if self.result else 1


def solve(problem: Problem, settings: Settings, shared: ShardedProjector | None = None) -> Outcome:
    """Solve on the chosen device. Ctrl-C gives the best image so far, with that as its reason.

    With `shared`, the problem is this rank's share of that operator's.
    """
    A, b = tr.Projector(problem.volume, problem.scan), problem.b.to(settings.device)
    if settings.method == "fbp":
        x = tr.fbp(A, b)
        return Outcome(A, problem, x.clamp(min=0) if settings.nonnegative else x)
    problem = replace(problem, mask=_rays_to_use(problem))
    try:
        result = _solver(shared or A, problem.mask, settings).solve(b)
    except tr.Interrupted as interruption:
        result = interruption.result
    return Outcome(A, problem, result.x, result)


def _rays_to_use(problem: Problem) -> Tensor | None:
    """Leave out the columns that pass outside the grid's circle.

    They cross only its corners, where the least offset in the data would pile up as bright voxels.
    """
    rays, volume = problem.scan.to_vectors(), problem.volume
    columns = np.arange(rays.detector_shape[-1]) - (rays.detector_shape[-1] - 1) / 2
    pixels = rays.detector_center[0, -2:] + columns[:, None] * rays.column_step[0, -2:]
    way = rays._central_ray[:1, -2:] if rays.source is None else pixels - rays.source[0, -2:]
    distance = abs(pixels[:, 0] * way[:, 1] - pixels[:, 1] * way[:, 0]) / np.hypot(*way.T)
    inside = torch.from_numpy(distance <= (volume.shape[-1] / 2 + 0.5) * volume.voxel_size[-1])
    if inside.all():
        return problem.mask
    return inside.expand(problem.b.shape) if problem.mask is None else problem.mask & inside


def _solver(A: tr.LinearOperator, mask: Tensor | None, settings: Settings) -> Any:
    if settings.method in _ROW_NORM_METHODS:
        # A ray that clips a corner has a tiny norm, and dividing by it blows up its noise.
        lengths = A(torch.ones(A.domain_shape, device=settings.device)).cpu()
        long = lengths > traits(A).data.largest(lengths.max()) / max(A.domain_shape[-2:])
        mask = long if mask is None else mask & long
    options: dict[str, Any] = {"mask": mask, "progress": settings.progress}
    if settings.max_iterations is not None:
        options["max_iterations"] = settings.max_iterations
    if settings.stop not in (None, DEFAULT_RULE):
        options["stop"] = _rule(settings.stop, settings.noise_std)
    if settings.method != "cgls":
        spare = settings.memory - working_memory(settings.method, A.domain_shape, A.range_shape)
        least = -traits(A).data.largest(torch.tensor(-spare))  # ranks must restart together
        options["memory_budget"] = max(int(least), 1)
        options["bounds"] = (0, None) if settings.nonnegative else None
    solver = getattr(tr, METHODS[settings.method])(A, **options)
    if settings.compare:
        names = [*BLIND_RULES, *(("upre", "ftnl", "discrepancy") if settings.noise_std else ())]
        rules = (_rule(name, settings.noise_std) for name in names)
        solver.record = tuple(rule for rule in rules if type(rule) is not type(solver.stop))
    return solver


def _rule(name: str | None, noise_std: float | None) -> tr.StoppingRule | None:
    if name in NOISE_RULES:
        return getattr(tr, NOISE_RULES[name])(noise_std)
    return getattr(tr, BLIND_RULES[name])() if name in BLIND_RULES else None
