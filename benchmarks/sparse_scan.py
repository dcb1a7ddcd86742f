"""Draw FBP, SIRT and TV from every fourth view of the tooth, for the README.

Usage: python benchmarks/sparse_scan.py SCANS PICTURE
"""

import sys
import time
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

import torchrecon as tr
from torchrecon import io

STEP = 4
CREDIT = "Data: tooth.h5 from the TomoPy project, © UChicago Argonne, LLC (BSD licence)"


def main(scans: Path, picture: Path) -> None:
    with io.open_scan(scans / "tooth" / "tooth.h5") as file:
        problem = io.plan_scan(file, rows=slice(0, 1)).load()
    whole, b = tr.Projector(problem.volume, problem.scan), problem.b
    A, unseen = whole.views(slice(None, None, STEP)), torch.arange(len(b)) % STEP > 0
    methods = {"FBP": partial(tr.fbp, A, filter="auto"), "SIRT": tr.SIRT(A), "TV": tr.TV(A)}
    figure = Figure((10.5, 4), layout="constrained")
    for axes, (name, method) in zip(figure.subplots(1, 3), methods.items(), strict=True):
        started = time.perf_counter()
        x = method(b[::STEP])
        miss = (whole(x) - b)[unseen].norm() / b[unseen].norm()
        print(f"{name}: {time.perf_counter() - started:.2f} s, unseen views missed by {miss:.1%}")
        axes.imshow(x[165:505, 155:495].numpy(), cmap="gray", vmin=0, vmax=0.01)
        axes.set(title=f"{name}, {A.range_shape[0]} views", xticks=[], yticks=[])
    figure.supxlabel(CREDIT, fontsize=8)
    figure.savefig(picture, dpi=100)


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
