"""`torchrecon reconstruct`: check, open, plan, then prepare, solve and write slab by slab."""

import json
import math
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import torch
from tqdm import tqdm

from torchrecon import io
from torchrecon.cli import _ranks, _solving
from torchrecon.cli._console import INTERRUPTED, check_picture_path, save_picture, say
from torchrecon.cli._options import POSITIVE, scan_options, taken_by
from torchrecon.cli._solving import Outcome, Settings, slices_that_fit, solve
from torchrecon.distributed import ShardedProjector
from torchrecon.distributed._team import Team
from torchrecon.io._memory import available_memory
from torchrecon.io._write import VolumeWriter, check_volume_path, volume_writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MEMORY_SHARE = 0.7
_PILOT_SLICES = 16
_RULES = [_solving.DEFAULT_RULE, *_solving.BLIND_RULES, *_solving.NOISE_RULES, "none"]


@dataclass
class _Job:
    """One run of the command, and what it has found so far."""

    plan: io.Plan
    settings: Settings
    writer: VolumeWriter
    say: Callable[..., None]
    summary: dict[str, Any]
    draw: "Callable[[], Figure] | None" = None


@click.command()
@click.option(
    "-o",
    "--output",
    required=True,
    type=click.Path(path_type=Path),
    help="The volume: .tif, .h5 or .npy.",
)
@click.option("--report", type=click.Path(path_type=Path), help="A summary: .png, .pdf or .svg.")
@click.option("--force", is_flag=True, help="Replace existing output files.")
@click.option(
    "--method", type=click.Choice([*_solving.METHODS, "fbp"]), default="sirt", show_default=True
)
@click.option("--stop", type=click.Choice(_RULES), help=f"[default: {_solving.DEFAULT_RULE}]")
@click.option("--noise-std", type=POSITIVE, help="The noise in the prepared line integrals.")
@click.option("--max-iterations", type=click.IntRange(min=1), metavar="N", help="The most steps.")
@click.option("--nonnegative", is_flag=True, help="Allow no negative attenuation.")
@scan_options
@click.option("--device", default="cpu", show_default=True, metavar="NAME", help="Or cuda, cuda:1…")
@click.option("--memory", type=POSITIVE, metavar="GIB", help="[default: 70 % of what is free]")
@click.option(
    "--timeout",
    type=POSITIVE,
    default=1800,
    show_default=True,
    metavar="SECONDS",
    help="Under torchrun, how long a rank waits for the others.",
)
@click.option("--json", "as_json", is_flag=True, help="Print a summary as one JSON object.")
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
def reconstruct(
    output: Path,
    report: Path | None,
    force: bool,
    timeout: float,
    as_json: bool,
    quiet: bool,
    **options: Any,
) -> None:
    """Reconstruct the scan INPUT, and stop by itself.

    INPUT is an HDF5, NeXus, TIFF, MRC, NumPy or MATLAB file, a folder of TIFF files, or a quoted
    pattern. Flags supply or override what it says.
    """
    started = time.perf_counter()
    settings = _settings(options, compare=report is not None, progress=not quiet)
    with ExitStack() as stack:
        team = stack.enter_context(_ranks.joined(settings.device, timeout))
        writes = team is None or team.rank == 0
        tell = say if writes and not quiet else lambda *lines: None
        if writes:
            _check_destinations(output, report, force, options)
        file = stack.enter_context(io.open_scan(**taken_by(io.open_scan, options)))
        tell(*file.notes)
        plan = io.plan_scan(file, **taken_by(io.plan_scan, options))
        tell(*plan.notes)
        if team is not None and not writes:
            _solve_share(plan, replace(settings, progress=False), team, None)
            return
        at_once = slices_that_fit(plan, settings) if team is None else plan.slices
        writer = volume_writer(output, plan.shape, plan.voxel_size, _unit(plan), force)
        job = _Job(
            plan, settings, stack.enter_context(writer), tell, _describe(plan, settings, options)
        )
        if team is not None:
            _solve_share(plan, settings, team, job)
        elif at_once == plan.slices:
            _solve_whole(job)
        else:
            _solve_slabs(job, at_once)
    tell(f"wrote {output}, {' x '.join(map(str, plan.shape))}")
    if report is not None and job.draw is not None:
        save_picture(job.draw(), report, force)
        tell(f"wrote {report}")
    if as_json:
        seconds = round(time.perf_counter() - started, 2)
        click.echo(json.dumps(job.summary | {"output": str(output), "seconds": seconds}))
    if job.summary["reason"] == "interrupted":
        sys.exit(INTERRUPTED)


def _settings(options: dict[str, Any], compare: bool, progress: bool) -> Settings:
    given = options["memory"]
    memory = int(
        given * 2**30 if given else _MEMORY_SHARE * available_memory() / _ranks.processes_here()
    )
    flags: dict[str, Any] = taken_by(Settings, options) | {
        "memory": memory,
        "device": _ranks.own_device(options["device"]),
    }
    settings = Settings(**flags, compare=compare, progress=progress)
    if not given and torch.device(settings.device).type == "cuda":
        free, _ = torch.cuda.mem_get_info(settings.device)
        settings = replace(settings, memory=min(memory, int(_MEMORY_SHARE * free)))
    return settings


def _check_destinations(
    output: Path, report: Path | None, force: bool, options: dict[str, Any]
) -> None:
    for source in filter(None, (options[name] for name in ("path", "flat", "dark", "angles"))):
        if output.exists() and Path(source).exists() and output.samefile(source):
            raise ValueError(f"{output} is an input, and is never replaced: choose another -o")
    check_volume_path(output, force)
    if report is not None:
        check_picture_path(report, force)


def _unit(plan: io.Plan) -> str:
    return "mm" if plan.file.pixel_size else "pixel"


def _describe(plan: io.Plan, settings: Settings, options: dict[str, Any]) -> dict[str, Any]:
    """Return the flags, with what was inferred filled in. This is stored with the volume."""
    file = plan.file
    rule = None if settings.method == "fbp" else settings.stop or _solving.DEFAULT_RULE
    return {
        "input": str(file.path),
        **{name: value for name, value in options.items() if name not in ("path", "memory")},
        "stop": rule,
        "kind": plan.kind,
        "rows": [plan.rows.start, plan.rows.stop],
        "center": plan.center,
        "pixel_size": file.pixel_size,
        "source_origin": file.source_origin,
        "origin_detector": file.origin_detector,
        "shape": list(plan.shape),
        "grid": plan.grid,
        "voxel_size": plan.voxel_size,
        "unit": _unit(plan),
        "notes": [*file.notes, *plan.notes],
    }


def _solve_whole(job: _Job) -> None:
    problem = job.plan.load()
    _count_masked(job, _masked(problem))
    outcome = solve(problem, job.settings)
    _record(job, outcome)
    job.writer.write(0, job.plan.crop(outcome.x))
    job.draw = lambda: _draw(job, outcome)


def _solve_share(plan: io.Plan, settings: Settings, team: Team, job: _Job | None) -> None:
    """Do one rank's part. Rank 0 has the job, and writes for all."""
    with _ranks.guarding(team, job.writer.path if job else None):
        A = ShardedProjector(*plan.geometry())
        _solving.check_share(A, settings)
        problem = _ranks.load_share(plan, A, team)
        masked = int(team.reduce(torch.tensor(_masked(problem))))
        outcome = solve(problem, settings, A)
        if job is not None:
            _count_masked(job, masked)
            _record(job, outcome)
            job.draw = lambda: _draw(job, outcome, f", showing the first of {team.size} shares")
        for first, slices in _ranks.slices_on_first(plan.crop(outcome.x), plan, A, team):
            assert job is not None
            job.writer.write(first, slices)


def _solve_slabs(job: _Job, at_once: int) -> None:
    """Let the rule choose k on slices spread over the volume, and take every slab to that k."""
    plan, settings, total = job.plan, job.settings, job.plan.slices
    slabs = [range(total)[start : start + at_once] for start in range(0, total, at_once)]
    job.say(f"too large for memory at once: solving {len(slabs)} slabs of up to {at_once} slices")
    k = _pilot(job, min(at_once, _PILOT_SLICES))
    if k is None:
        return
    if settings.method != "fbp":
        settings = replace(settings, stop="none", max_iterations=k, compare=False, progress=False)
    done = masked = 0
    try:
        for slab in tqdm(slabs, "slab", disable=not job.settings.progress, leave=False):
            outcome = solve(plan.load(slab), settings)
            job.writer.write(slab.start, plan.crop(outcome.x))
            done, masked = slab.stop, masked + _masked(outcome.problem)
            job.summary["projections"] += round(outcome.projections * len(slab) / total, 3)
            if outcome.reason == "interrupted":
                raise KeyboardInterrupt
            del outcome
    except KeyboardInterrupt:
        _blank(job, range(done, total))
        job.summary["reason"] = "interrupted"
        say(f"Interrupted: keeping the best image so far, in which slices from {done} on are NaN.")
    job.summary["projections"] = round(job.summary["projections"])
    _count_masked(job, masked)


def _pilot(job: _Job, slices: int) -> int | None:
    """Return the k for all slabs, or None if Ctrl-C came first."""
    total = job.plan.slices
    step = math.ceil(total / slices)
    chosen = range(step // 2, total, step)
    outcome = solve(job.plan.load(chosen), job.settings)
    _record(job, outcome)
    job.summary["projections"] = round(outcome.projections * len(chosen) / total)
    if job.settings.compare:
        # Drawn now, so that the slabs get the memory that these slices hold.
        figure = _draw(job, outcome, f", on one slice in {step}")
        job.draw = lambda: figure
    if outcome.reason != "interrupted":
        return outcome.iterations
    _blank(job, range(total))
    for index, image in zip(chosen, job.plan.crop(outcome.x), strict=True):
        job.writer.write(index, image)
    say(f"Only one slice in {step} had been begun, from slice {chosen[0]} on; the rest are NaN.")
    return None


def _blank(job: _Job, slices: range) -> None:
    for index in slices:
        job.writer.write(index, torch.full(job.plan.shape[-2:], math.nan))


def _masked(problem: io.Problem) -> int:
    return 0 if problem.mask is None else int((~problem.mask).sum())


def _count_masked(job: _Job, count: int) -> None:
    job.summary["masked"] = count
    if count:
        job.say(f"masked {count:,} dead, zero or non-finite pixel(s)")


def _record(job: _Job, outcome: Outcome) -> None:
    job.summary |= {"iterations": outcome.iterations, "reason": outcome.reason}
    job.writer.settings = dict(job.summary)
    result = outcome.result
    noise = None if result is None or result.noise_std is None else float(result.noise_std)
    job.summary |= {
        "projections": outcome.projections,
        "estimated_noise_std": noise if noise is not None and math.isfinite(noise) else None,
        "choices": {name: int(k) for name, k in result.choices.items()} if result else {},
        "rules_disagree": bool(result and result.rules_disagree),
    }
    if outcome.reason == "interrupted":
        say(f"Interrupted: keeping the best image so far, from iteration {outcome.iterations}.")
    else:
        job.say(_verdict(job.settings, outcome))
        if result is not None and result.rules_disagree:
            choices = (
                f"{name} {k if k >= 0 else 'later'}" for name, k in job.summary["choices"].items()
            )
            job.say(f"the rules disagree widely ({', '.join(choices)}): look at the image")


def _verdict(settings: Settings, outcome: Outcome) -> str:
    if outcome.result is None:
        return "filtered back projection"
    method = "non-negative " * settings.nonnegative + _solving.METHODS[settings.method].__name__
    ended = {"interrupted": "interrupted at", "max_iterations": "run to its limit, kept"}
    how = ended.get(outcome.reason, f"stopped by {outcome.reason} at")
    how = "run to" if settings.stop == "none" and outcome.reason != "interrupted" else how
    return f"{method} {how} k = {outcome.iterations}, for {outcome.projections} projections"


def _draw(job: _Job, outcome: Outcome, scope: str = "") -> "Figure":
    from torchrecon import plot  # matplotlib is slow to import

    plan, (_, views, columns) = job.plan, job.plan.file.shape
    facts = [
        _verdict(job.settings, outcome) + scope,
        f"{views} views of {columns} columns",
        f"axis at column {plan.center:.1f}",
    ]
    if outcome.result is not None and outcome.result.noise_std is not None:
        facts.append(f"estimated noise {float(outcome.result.noise_std):.2g}")
    return plot.report(
        outcome.A,
        outcome.problem.b.to(outcome.x.device),
        outcome.result or outcome.x,
        x=plan.crop(outcome.x),
        mask=outcome.problem.mask,
        title=plan.file.path.resolve().name,
        caption="  ·  ".join(facts),
        unit=_unit(plan),
    )
