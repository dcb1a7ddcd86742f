"""Score the stopping rules on measured scans, which have no true image.

Usage: python benchmarks/held_out_views.py SCANS [--only NAME ...]

SIRT reconstructs from every second or fourth view. The figure is the error in predicting all the
other views at a rule's stop, over the least such error of any iterate.
"""

import argparse
from pathlib import Path

import torch
from rule_scoring import Oracle, error_ratios, print_table

import torchrecon as tr
from torchrecon import io
from torchrecon._operators.base import traits

RULES = ("Consensus", "GCV", "NCP")

# The file under SCANS, the keywords of open_scan, and those of plan_scan.
SCANS = {
    "tooth": ("tooth/tooth.h5", {}, {"rows": range(1)}),
    "pin": ("i13_tiffs", {}, {"rows": range(67, 68)}),
    "neutron": ("neutron360/sinogram_360_neutron_image.tif", {"angles": "0:360:360/458"}, {}),
    "acrylic": ("htc2022/htc2022_ta_full.mat", {}, {"binning": 2}),
    "acrylic-90-degrees": ("htc2022/htc2022_01a_limited.mat", {}, {"binning": 2}),
}


def score(problem: io.Problem, step: int) -> list[str]:
    """Return the best k, then each rule's error ratio with its k."""
    valid = torch.ones_like(problem.b, dtype=torch.bool) if problem.mask is None else problem.mask
    held_out = valid.clone()
    held_out[::step] = False
    whole = tr.Projector(problem.volume, problem.scan)
    oracle = Oracle(lambda x: (whole(x) - problem.b) * held_out)

    A = traits(whole).views(slice(0, None, step))
    solver = tr.SIRT(A, stop=None, mask=valid[::step], record=[tr.Consensus(), oracle])
    result = solver.solve(problem.b[None, ::step])
    ratios = error_ratios(result)
    ks = {name: str(int(k)) if k >= 0 else "none" for name, k in result.choices.items()}
    return [ks["Oracle"], *(f"{ratios[rule][0]:.3f} ({ks[rule]})" for rule in RULES)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scans", type=Path, help="the folder that holds the scans")
    parser.add_argument("--only", nargs="+", choices=SCANS, default=list(SCANS))
    options = parser.parse_args()
    rows = [["scan", "views used", "best k", *RULES]]
    for name in options.only:
        path, opening, planning = SCANS[name]
        with io.open_scan(options.scans / path, **opening) as file:
            problem = io.plan_scan(file, **planning).load()
        rows += [[name, f"1 in {step}", *score(problem, step)] for step in (2, 4)]
    print_table(rows)


if __name__ == "__main__":
    main()
