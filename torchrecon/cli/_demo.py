"""`torchrecon demo`."""

import math
import time
from pathlib import Path
from typing import TYPE_CHECKING

import click
from torch import Tensor

import torchrecon as tr
from torchrecon.cli._console import check_picture_path, save_picture, say
from torchrecon.cli._options import POSITIVE

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ITERATIONS = 1500


@click.command()
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    help="The picture.  [default: torchrecon-demo.png, replaced at each run]",
)
@click.option("--force", is_flag=True, help="Replace an existing picture.")
@click.option("--size", type=click.IntRange(min=16), default=128, show_default=True)
@click.option("--noise", type=POSITIVE, default=0.04, show_default=True, help="‖noise‖/‖data‖.")
def demo(output: Path | None, force: bool, size: int, noise: float) -> None:
    """Simulate a scan, and compare where each rule stops with the best possible iterate."""
    from torchrecon import simulate

    output, force = (output, force) if output else (Path("torchrecon-demo.png"), True)
    check_picture_path(output, force)
    views = round(1.4 * size)
    say(f"Scanning a {size} x {size} head phantom in {views} views, with {100 * noise:g} % noise.")
    say("The first run also compiles the kernels.")
    A = tr.Projector(tr.Volume((size, size)), tr.ParallelBeam(views, size))
    truth, clean = simulate.measure(simulate.shepp_logan, A)
    b = simulate.gaussian_noise(clean, noise)

    errors, recorded = _follow(A, b, truth, noise * float(clean.norm()) / math.sqrt(b.numel()))
    started = time.perf_counter()
    result = tr.SIRT(A).solve(b)
    seconds = time.perf_counter() - started
    choices = {name: int(k) for name, k in recorded.choices.items()}
    choices = {result.reason: int(result.iterations)} | choices
    _print_table(choices, errors)
    click.echo(
        f"\nSIRT(A).solve(b) knew neither the phantom nor the noise level. It stopped by "
        f"{result.reason} at k = {int(result.iterations)},\n"
        f"for {result.projections} projections in {seconds:.2f} s."
    )
    early = max(int(result.iterations) // 15, 1)
    images = {
        "Phantom": truth,
        f"Too early: k = {early}": tr.SIRT(A, stop=None, max_iterations=early)(b),
        f"Stopped by itself: k = {int(result.iterations)}": result.x,
        f"Too late: k = {_ITERATIONS}": recorded.x,
    }
    save_picture(_draw(images, errors, choices), output, force)
    say(f"wrote {output}")


def _follow(
    A: tr.Projector, b: Tensor, truth: Tensor, noise_std: float
) -> tuple[list[float], tr.Result]:
    """Run far past the best iterate. Return the error at each k, and every rule's choice."""
    errors = [1.0]
    rules = [tr.GCV(), tr.NCP(), tr.UPRE(noise_std), tr.FTNL(noise_std), tr.Discrepancy(noise_std)]
    solver = tr.SIRT(
        A,
        stop=None,
        max_iterations=_ITERATIONS,
        record=rules,
        progress=True,
        callback=lambda now: errors.append(float((now.x - truth).norm() / truth.norm())),
    )
    return errors, solver.solve(b)


def _print_table(choices: dict[str, int], errors: list[float]) -> None:
    best = errors.index(min(errors))
    click.echo(f"\n{'rule':<15}{'stops at k':>12}{'image error':>13}{'over the best':>15}")
    for name, k in ({"best possible": best} | choices).items():
        if 0 <= k < len(errors):
            click.echo(f"{name:<15}{k:>12}{errors[k]:>13.4f}{errors[k] / errors[best]:>15.3f}")
        else:
            click.echo(f"{name:<15}{'not reached':>12}")


def _draw(images: dict[str, Tensor], errors: list[float], choices: dict[str, int]) -> "Figure":
    from matplotlib.figure import Figure

    from torchrecon import plot

    figure = Figure(figsize=(13, 7.3), dpi=110, layout="constrained")
    upper, lower = figure.subfigures(2, 1)
    for ax, (name, x) in zip(upper.subplots(1, len(images)), images.items(), strict=True):
        plot.image(ax, x, limits=(0, 0.6))
        plot._title(ax, name)
    ax, best = lower.subplots(), errors.index(min(errors))
    ax.semilogx(range(1, len(errors)), errors[1:], color=plot._INK, lw=2)
    ax.plot(best, errors[best], "*", ms=18, color=plot._INK, label=f"best possible, k = {best}")
    for name, k in choices.items():
        if 0 < k < len(errors):
            color = plot._COLORS.get(name, plot._GREY)
            ax.plot(k, errors[k], "o", ms=10, color=color, mec="white", label=f"{name}, k = {k}")
    ax.legend(frameon=False, fontsize=11, loc="lower left", ncols=2)
    ax.set_ylim(0)
    plot._style(ax, "iteration k", "relative image error")
    plot._title(ax, "The error falls, then rises as the noise is fitted")
    return figure
