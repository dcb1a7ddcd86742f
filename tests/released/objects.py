"""Objects to pickle. Run on a release, with a file name, this stores them as that release does."""

import sys
from functools import partial

import torch
from torch import nn

import torchrecon as tr

A = tr.Projector(tr.Volume((8, 8)), tr.ParallelBeam(10, 12))
NOISE = torch.randn(10, 12, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
B = A(tr.simulate.shepp_logan((8, 8)).double()) + 0.2 * NOISE
MASK = NOISE.flip(0) < 1


def modules():
    torch.manual_seed(0)
    few, weights = {"stop": None, "max_iterations": 4}, nn.Parameter(1 + NOISE.abs())
    rules = [tr.Consensus(), tr.NCP(smoothing=2), tr.UPRE(0.2), tr.FTNL(0.2), tr.MonotoneError(0.2)]
    matrix = A(torch.eye(64).reshape(64, 8, 8)).flatten(1).T.to_sparse()
    return {
        "rules": tr.SIRT(A, stop=tr.GCV(), mask=MASK.numpy(), record=rules, trace=tr.Hutchinson(2)),
        "bounded": tr.CAV(A, bounds=(0, torch.ones(8, 8).numpy()), **few),
        "weights": tr.Simultaneous(A, 0.5, weights, **few),
        "matrix": tr.DROP(tr.MatrixOperator(matrix, (8, 8), (10, 12)), **few),
        "subsets": tr.OSSART(A, 3, mask=MASK, **few),
        "sweeps": tr.Kaczmarz(A, **few),
        "transpose": A.T,
        "iteration": tr.nn.Iteration(A, tr.Cimmino(A).step, start=partial(tr.fbp, A), **few),
        "unrolled": tr.nn.Unrolled(tr.SIRT(A, mask=MASK), nn.PReLU(), 2, checkpoint=True),
        "primal dual": tr.nn.LearnedPrimalDual(A, 1, channels=2, memory=2, mask=MASK),
    }


def feed(rule, ks):
    """Give a rule some residuals of a loop of one's own."""
    for k in ks:
        residual = B - A(tr.SIRT(A, stop=None, max_iterations=k, fast_forward=False)(B))
        rule.update(residual, 30 * k / (k + 6), n=64)
    return rule


def rules_under_way():
    return [feed(rule, range(4)) for rule in (tr.Consensus(), tr.NCP(smoothing=3), tr.FTNL(0.25))]


if __name__ == "__main__":
    made = modules()
    with torch.no_grad():
        results = {name: module(B) for name, module in made.items()}
    torch.save({"modules": made, "results": results, "rules": rules_under_way()}, sys.argv[1])
