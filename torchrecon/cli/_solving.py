"""From the flags of `reconstruct` to a solve, and the memory that it takes."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

import torchrecon as tr
from torchrecon.distributed import ShardedProjector
from torchrecon.io import Plan, Problem
from torchrecon.io._memory import size_text

METHODS = {
    "sirt": tr.SIRT,
    "landweber": tr.Landweber,
    "cimmino": tr.Cimmino,
    "cav": tr.CAV,
    "drop": tr.DROP,
    "ossart": tr.OSSART,
    "kaczmarz": tr.Kaczmarz,
    "cgls": tr.CGLS,
}
BLIND_RULES = {"gcv": tr.GCV, "ncp": tr.NCP}
NOISE_RULES = {
    "upre": tr.UPRE,
    "ftnl": tr.FTNL,
    "discrepancy": tr.Discrepancy,
    "monotone-error": tr.MonotoneError,
}
DEFAULT_RULE = "consensus"
_ROW_NORM_METHODS = ("cimmino", "cav", "drop", "kaczmarz")

# The float32 (images, sinograms) that a solve holds at its peak, apart from fast-forward's basis.
_USUAL_PEAK = (12, 16)
_PEAKS = {"cgls": (32, 18), "ossart": (22, 16), "fbp": (2, 4)}
_BASIS = 32  # sinograms with which fast-forward seldom restarts


@dataclass(frozen=True)
class Settings:
    """How to solve. `memory` is in bytes, and `compare` records other rules for the report."""

    method: str
    stop: str | None
    noise_std: float | None
    max_iterations: int | None
    nonnegative: bool
    device: str
    memory: int
    compare: bool
    progress: bool

    def __post_init__(self) -> None:
        if self.method == "fbp" and (self.stop or self.max_iterations or self.noise_std):
            raise ValueError("fbp does not iterate: drop --stop, --max-iterations and --noise-std")
        if self.stop in NOISE_RULES and self.noise_std is None:
            raise ValueError(
                f"--stop {self.stop} needs --noise-std, the noise in the line integrals; "
                f"{DEFAULT_RULE}, gcv and ncp do without"
            )
        if self.stop == "none" and self.max_iterations is None:
            raise ValueError("--stop none needs --max-iterations, the number of steps to take")
        if self.nonnegative and self.method == "cgls":
            raise ValueError("cgls cannot keep to --nonnegative: use --method sirt or ossart")
        try:
            torch.zeros(1, device=self.device).item()
        except (RuntimeError, AssertionError, ImportError) as error:
            cause = str(error).splitlines()[0].split(". ")[0]
            raise ValueError(f"--device {self.device} is not usable here: {cause}") from None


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
    try:
        result = _solver(shared or A, problem.mask, settings).solve(b)
    except tr.Interrupted as interruption:
        result = interruption.result
    return Outcome(A, problem, result.x, result)


def slices_that_fit(plan: Plan, settings: Settings) -> int:
    """Return how many slices to solve at once, or refuse a scan that cannot be cut to fit."""
    (volume, scan), memory = plan.geometry(), settings.memory
    needed = _working_memory(settings.method, volume.shape, scan.sinogram_shape)
    if needed <= memory:
        return plan.slices
    what, fix = "this scan", "use --bin"
    if plan.slices > 1 and plan.file.source_origin is not None:
        what, fix = "a cone beam cannot be solved in slabs, and this one", "use --bin or --rows"
    elif plan.slices > 1:
        what, needed = "one slice of this scan", needed // plan.slices
        if needed <= memory:
            basis = 4 * _BASIS * math.prod(scan.sinogram_shape[1:])
            return max(memory // (needed + basis), 1)
    raise ValueError(
        f"{what} needs {size_text(needed)} of memory, and {size_text(memory)} is allowed: "
        f"{fix}, or raise --memory"
    )


def check_share(A: ShardedProjector, settings: Settings) -> None:
    if settings.method == "fbp" and not A.shards_slices:
        raise ValueError("ranks share the views of this scan, which fbp cannot: run one process")
    needed = _working_memory(settings.method, A.domain_shape, A.range_shape)
    if needed > settings.memory:
        raise ValueError(
            f"one rank's share needs {size_text(needed)} of memory, and "
            f"{size_text(settings.memory)} is allowed: add machines, use --bin or raise --memory"
        )


def _working_memory(method: str, image: tuple[int, ...], sinogram: tuple[int, ...]) -> int:
    images, sinograms = _PEAKS.get(method, _USUAL_PEAK)
    return 4 * (images * math.prod(image) + sinograms * math.prod(sinogram))


def _solver(A: tr.LinearOperator, mask: Tensor | None, settings: Settings) -> Any:
    if settings.method in _ROW_NORM_METHODS:
        # A ray that clips a corner has a tiny norm, and dividing by it blows up its noise.
        lengths = A(torch.ones(A.domain_shape, device=settings.device)).cpu()
        long = lengths > A._space(data=True).largest(lengths.max()) / max(A.domain_shape[-2:])
        mask = long if mask is None else mask & long
    options: dict[str, Any] = {"mask": mask, "progress": settings.progress}
    if settings.max_iterations is not None:
        options["max_iterations"] = settings.max_iterations
    if settings.stop not in (None, DEFAULT_RULE):
        options["stop"] = _rule(settings.stop, settings.noise_std)
    if settings.method != "cgls":
        spare = settings.memory - _working_memory(settings.method, A.domain_shape, A.range_shape)
        least = -A._space(data=True).largest(torch.tensor(-spare))  # ranks must restart together
        options["memory_budget"] = max(int(least), 1)
        options["bounds"] = (0, None) if settings.nonnegative else None
    solver = METHODS[settings.method](A, **options)
    if settings.compare:
        names = [*BLIND_RULES, *(("upre", "ftnl", "discrepancy") if settings.noise_std else ())]
        rules = (_rule(name, settings.noise_std) for name in names)
        solver.record = tuple(rule for rule in rules if type(rule) is not type(solver.stop))
    return solver


def _rule(name: str | None, noise_std: float | None) -> tr.StoppingRule | None:
    if name in NOISE_RULES:
        return NOISE_RULES[name](noise_std)
    return BLIND_RULES[name]() if name in BLIND_RULES else None
