"""Run the 3 x 3 large-scale study of Hansen, Jørgensen and Rasmussen on a synthetic rock.

As in the paper: 200 x 256 x 256 voxels, 362 columns, Poisson noise, data from the reconstruction's
own projector, 1000 SIRT iterations and one probe. A rule that minimises takes its least score.
"""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper_figures import NEVER, at, mark, save, show_iterates
from problems import projector
from rule_scoring import Oracle, error_ratios, print_table
from torch import Tensor

import torchrecon as tr
from torchrecon import simulate

VIEWS = (360, 120, 45)
LEVELS = (0.0025, 0.01, 0.05)
RULES = ("FTNL", "UPRE", "GCV", "NCP", "Consensus")
ITERATIONS = 1000


def watch_all_rules(solver: tr.SIRT, b: Tensor, clean: Tensor, truth: Tensor) -> tr.Result:
    hits = solver.A(torch.ones_like(truth)) > 0
    std, size = float((b - clean)[hits].square().mean().sqrt()), truth.norm()
    solver.record = [
        Oracle(lambda x: (x - truth) / size),
        tr.FTNL(std),
        tr.UPRE(std, patience=NEVER),
        tr.GCV(patience=NEVER),
        tr.NCP(patience=NEVER),
        tr.Consensus(),
    ]
    return solver.solve(b[None])


def draw(panel: Axes, result: tr.Result) -> None:
    """Draw the error and each rule's risk, each scaled from 0 at its least to 1 at k = 20."""
    k, scores = result.history.k[1:], result.history.scores
    for name in ("Oracle", "UPRE", "GCV", "NCP"):
        score = scores[name][1:, 0].log() if name != "UPRE" else scores[name][1:, 0]
        scaled = (score - score.min()) / (max(at(k, score, 20), score[-1]) - score.min())
        mark(panel, k, scaled, int(result.choices[name]), name, curve=True)
        if name == "Oracle":
            for other in ("FTNL", "Consensus"):
                mark(panel, k, scaled, int(result.choices[other]), other)
    panel.set(xscale="log", xlim=(10, ITERATIONS), ylim=(-0.05, 1.05))
    panel.legend(fontsize=8, loc="best")


def slices_figure(solver: tr.SIRT, b: Tensor, truth: Tensor, result: tr.Result) -> Figure:
    """Slices are independent, so the middle one is reconstructed alone at each k."""
    middle, scan = len(truth) // 2, solver.A.scan
    A = projector("parallel", truth.shape[-1], len(scan.angles))
    best, ncp = (int(result.choices[name]) % (ITERATIONS + 1) for name in ("Oracle", "NCP"))
    ks = {"too early": best // 4, "least error": best, "NCP": ncp, "the last": ITERATIONS}
    images = {
        f"{name}: k = {k}": tr.SIRT(A, stop=None, max_iterations=k)(b[middle])
        for name, k in ks.items()
    }
    figure = Figure((15, 3.4), layout="constrained")
    show_iterates(figure, {"the rock": truth[middle]} | images, (0, 1.25))
    return figure


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--quick", action="store_true", help="8 x 32 x 32, an eighth of the views")
    options.add_argument("--output", type=Path, default="build/paper", help="a folder")
    given = options.parse_args()
    slices, size, thinning = (8, 32, 8) if given.quick else (200, 256, 1)
    truth = simulate.porous_rock((slices, size, size))
    figure = Figure((13, 10), layout="constrained")
    table = [["views", "noise", "best k", *RULES]]
    for views, column in zip(VIEWS, figure.subplots(3, 3, sharex=True, sharey=True).T, strict=True):
        A = projector("parallel", size, views // thinning, slices)
        solver = tr.SIRT(A, stop=None, max_iterations=ITERATIONS, memory_budget=8 * 2**30)
        clean = A(truth)
        for level, panel in zip(LEVELS, column, strict=True):
            b = simulate.poisson_noise(clean, level, peak=2)
            result = watch_all_rules(solver, b, clean, truth)
            ratios, name = error_ratios(result), [str(views // thinning), f"{100 * level:g} %"]
            ks = {
                rule: str(int(k)) if k >= 0 else f"> {ITERATIONS}"
                for rule, k in result.choices.items()
            }
            table.append(
                [*name, ks["Oracle"], *(f"{ks[rule]} ({ratios[rule][0]:.2f})" for rule in RULES)]
            )
            print(*table[-1], sep=" | ", flush=True)
            draw(panel, result)
            panel.set_title("{} views, {} noise".format(*name))
            if (views, level) == (360, 0.01):
                save(slices_figure(solver, b, truth, result), given.output / "paper-rock.png")
    figure.supxlabel("k")
    figure.supylabel("error (black) and each rule's score, scaled from 0 at its least")
    save(figure, given.output / "paper-large-scale.png")
    print("Each rule's k, and its error over the least:")
    print_table(table)


if __name__ == "__main__":
    main()
