"""Measure each stopping rule's image error over the least error of any iterate.

Usage: python benchmarks/rule_quality.py [--quick] [--methods SIRT CGLS ...] [--seed N] [--exact]

Data come from a grid twice as fine, seen by detector pixels of finite width, so the model is not
exact. The rules that need a noise level are given the true root mean square of the added noise.
"""

import argparse
import itertools
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from rule_scoring import Oracle, error_ratios, print_table
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from torch import Tensor

import torchrecon as tr
from torchrecon import simulate

LEVELS = (0.002, 0.01, 0.04)
NOISES = ("white", "photon", "blurred", "rings")
PEAK_ATTENUATION = 3.0


@dataclass(frozen=True)
class Setup:
    """A scan. Its `pitch` is that of the detector as seen at the axis, in voxels."""

    shape: tuple[int, ...]
    views: int
    degrees: float
    columns: int
    pitch: float = 1.0
    divergent: bool = False
    exact: bool = False

    def projector(self) -> tr.Projector:
        angles = np.radians(np.arange(self.views) * self.degrees / self.views)
        zoom, width = 1.6 if self.divergent else 1.0, self.shape[-1]
        detector = (*(rows + 4 for rows in self.shape[:-2]), self.columns)
        spacing = (*[zoom] * len(self.shape[:-2]), zoom * self.pitch)
        beam = tr.ParallelBeam
        if self.divergent:
            kind = tr.FanBeam if len(self.shape) == 2 else tr.ConeBeam
            beam = partial(kind, source_origin=2.5 * width, origin_detector=1.5 * width)
        return tr.Projector(tr.Volume(self.shape), beam(angles, detector, detector_spacing=spacing))

    def scan(self, phantom: Callable[[tuple[int, ...]], Tensor]) -> tuple[Tensor, Tensor]:
        """Return the true image and its clean data: two rays to a pixel, or A's own if `exact`."""
        halves = replace(self, columns=2 * self.columns, pitch=self.pitch / 2)
        image, b = simulate.measure(phantom, halves.projector())
        b = self.projector()(image) if self.exact else b.unflatten(-1, (-1, 2)).mean(-1)
        scale = PEAK_ATTENUATION / b.max()
        return scale * image, scale * b


# None of these took part in fitting the constants of Consensus. Keep it so.
SETUPS = {
    "parallel": Setup((58, 58), 66, 180, 83),
    "sparse views": Setup((78, 78), 26, 180, 111),
    "limited angle": Setup((62, 62), 56, 140, 89),
    "fan": Setup((56, 56), 58, 360, 82, divergent=True),
    "narrow detector": Setup((70, 70), 75, 180, 70),
    "fine detector": Setup((50, 50), 54, 180, 102, pitch=0.7),
    "coarse detector": Setup((84, 84), 64, 180, 80, pitch=1.25),
    "large": Setup((136, 136), 96, 180, 193),
    "cone": Setup((12, 36, 36), 32, 360, 44, divergent=True),
}

# Each method, its iterations, and how many of the setups it runs: the plain loop is slow.
METHODS = {
    "SIRT": (tr.SIRT, 3000, len(SETUPS)),
    "non-negative SIRT": (partial(tr.SIRT, bounds=(0, None)), 1000, 4),
    "CGLS": (tr.CGLS, 80, 7),
}


def smooth_ellipses(shape: tuple[int, ...], seed: int) -> Tensor:
    sharp = simulate.random_ellipses(shape, seed=seed + 1).numpy()
    return torch.from_numpy(gaussian_filter(sharp, shape[-1] / 36))


def phantoms(seed: int) -> list[Callable[[tuple[int, ...]], Tensor]]:
    seeded = (simulate.porous_rock, simulate.random_ellipses, smooth_ellipses)
    return [simulate.shepp_logan, *(partial(phantom, seed=seed) for phantom in seeded)]


def noise(clean: Tensor, kind: str, level: float, random: np.random.Generator) -> Tensor:
    """Return noise whose norm is `level` times that of the data."""
    if kind == "photon":
        return simulate.poisson_noise(clean, level, seed=int(random.integers(2**31))) - clean
    values = random.standard_normal(clean.shape)
    if kind == "blurred":  # light spreads in the scintillator
        values = gaussian_filter1d(values, random.uniform(0.6, 1.0))
    if kind == "rings":  # each detector pixel has an offset of its own
        values += random.uniform(0.3, 0.7) * random.standard_normal(values[..., :1, :].shape)
    return torch.from_numpy(values / np.linalg.norm(values)).float() * level * clean.norm()


def cases(setup: Setup, seed: int) -> tuple[Tensor, Tensor, Tensor, list[list[str]]]:
    """Return the data, the true images, the noise levels and the labels of one setup's cases."""
    random, rows, labels = np.random.default_rng(seed), [], []
    for image, clean in map(setup.scan, phantoms(seed)):
        for kind, level in itertools.product(NOISES, LEVELS):
            added = noise(clean, kind, level, random)
            rows.append((clean + added, image, added[clean > 0].square().mean().sqrt()))
            labels.append([f"{kind} noise", f"{100 * level:g} % noise"])
    b, truth, std = map(torch.stack, zip(*rows, strict=True))
    return b, truth, std, labels


def measure(method: str, setup: Setup, seed: int) -> tuple[dict[str, np.ndarray], list[list[str]]]:
    """Return each rule's error ratios on one setup, and the labels of its cases."""
    b, truth, std, labels = cases(setup, seed)
    rules = [tr.Consensus(), tr.GCV(), tr.NCP(), tr.UPRE(std), tr.FTNL(std), tr.Discrepancy(std)]
    if method != "CGLS":
        rules.append(tr.MonotoneError(std))
    make, iterations, _ = METHODS[method]
    record = [*rules, Oracle(lambda x: x - truth)]
    solver = make(setup.projector(), stop=None, max_iterations=iterations, record=record)
    ratios = error_ratios(solver.solve(b))
    del ratios["Oracle"]
    return ratios, labels


def report(method: str, names: list[str], seed: int, exact: bool) -> None:
    groups: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for offset, name in enumerate(names):
        ratios, labels = measure(method, replace(SETUPS[name], exact=exact), seed + 10 * offset)
        for rule, values in ratios.items():
            for value, label in zip(values, labels, strict=True):
                for group in ("all", *label, name):
                    groups[group][rule].append(value)

    def figures(values: list[float]) -> str:
        return " / ".join(f"{figure:.3f}" for figure in np.quantile(values, [0.5, 0.9, 1]))

    order = sorted(groups, key=lambda group: (group != "all", group in SETUPS, "%" in group))
    print(f"{method}, {len(groups['all']['GCV'])} cases: median / 90th percentile / worst\n")
    rows = [[group, *map(figures, groups[group].values())] for group in order]
    print_table([["cases", *groups["all"]], *rows])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="run the first setup only")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seed", type=int, default=200)
    parser.add_argument("--exact", action="store_true", help="make the data with A itself")
    options = parser.parse_args()
    for method in options.methods:
        names = list(SETUPS)[: 1 if options.quick else METHODS[method][2]]
        report(method, names, options.seed, options.exact)


if __name__ == "__main__":
    main()
