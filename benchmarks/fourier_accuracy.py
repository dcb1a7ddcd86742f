"""Compare the Fourier backend with Joseph's method: projections, and the errors of solvers.

The data come from a grid twice as fine, so that they favour neither.
"""

import warnings

import torch
from harness import Suite, parser

import torchrecon as tr
from torchrecon.simulate import porous_rock, shepp_logan

# (phantom, size, views, relative noise)
CASES = [
    (shepp_logan, 64, 90, 0.03),
    (shepp_logan, 128, 45, 0.02),
    (porous_rock, 128, 180, 0.01),
    (shepp_logan, 192, 270, 0.003),
]
SOLVERS = {
    "SIRT": tr.SIRT,
    "SIRT with NCP": lambda A: tr.SIRT(A, stop=tr.NCP()),
    "SIRT with GCV": lambda A: tr.SIRT(A, stop=tr.GCV(), max_iterations=1500),
    "CGLS": tr.CGLS,
    "TV": tr.TV,
}


def projectors(size: int, views: int) -> list[tr.Projector]:
    volume, scan = tr.Volume((size, size)), tr.ParallelBeam(views, round(size * 2**0.5))
    return [tr.Projector(volume, scan, backend) for backend in ("fourier", "cpu")]


def percent(found: torch.Tensor, expected: torch.Tensor) -> float:
    return float(100 * (found - expected).norm() / expected.norm())


def main() -> None:
    suite = Suite("fourier_accuracy", parser(__doc__).parse_args())
    torch.manual_seed(0)
    for size in (32,) if suite.quick else (32, 64, 128, 256, 2048):
        for name, x in (("phantom", shepp_logan((size, size))), ("noise", torch.randn(size, size))):
            difference = percent(*(A(x) for A in projectors(size, 60)))
            suite.record(f"{name} at {size}²: % from Joseph's projection", difference)
    for phantom, size, views, noise in CASES[: 1 if suite.quick else None]:
        fourier, joseph = projectors(size, views)
        fine = phantom((2 * size, 2 * size))
        b = tr.Projector(tr.Volume(fine.shape, 0.5), joseph.scan)(fine)
        b += noise * b.square().mean().sqrt() * torch.randn_like(b)
        truth = torch.nn.functional.avg_pool2d(fine[None], 2)[0]
        for name, solver in SOLVERS.items():
            with warnings.catch_warnings(action="ignore"):  # GCV may run to its limit
                results = [solver(A).solve(b) for A in (fourier, joseph)]
            errors = [percent(result.x, truth) for result in results]
            stops = " and ".join(str(int(result.iterations)) for result in results)
            title = f"{phantom.__name__} at {size}², {views} views, {name}, k = {stops}"
            suite.record(f"{title}: image error over Joseph's", errors[0] / errors[1])
    suite.save()


if __name__ == "__main__":
    main()
