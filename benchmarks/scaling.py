"""Show how time and memory grow when a solve has ten times the slices, views or pixels."""

from functools import partial

import torch
from harness import Contender, Suite, parser
from problems import projector

import torchrecon as tr


def solve(A: tr.Projector, b: torch.Tensor) -> None:
    tr.SIRT(A, stop=None, max_iterations=100, record=[tr.NCP()])(b)


def main() -> None:
    suite = Suite("scaling", parser(__doc__).parse_args())
    size, views, slices = (8, 6, 4) if suite.quick else (128, 90, 16)
    scans = {
        f"{slices} x {size}², {views} views": (size, views, slices),
        "10x the slices": (size, views, 10 * slices),
        "10x the views": (size, 10 * views, slices),
        "10x the pixels in a slice": (round(10**0.5 * size), views, slices),
    }
    contenders = {}
    for name, scan in scans.items():
        A = projector("parallel", *scan)
        b = A(torch.rand(A.domain_shape, device=suite.device))
        contenders[name] = Contender(partial(solve, A, b))
    suite.compare("SIRT to k = 100 with NCP watching, set-up included", contenders)
    suite.save()


if __name__ == "__main__":
    main()
