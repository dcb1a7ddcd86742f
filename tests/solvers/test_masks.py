"""With a mask of its own, each sample gets what a solve of its own would give."""

from functools import partial

import pytest
import torch
from torch import func, nn

import torchrecon as tr
from tests.helpers import Counted, noisy_data, random, relative_error, small_scan, unmatched

A = small_scan(10, 14, columns=12)
B = torch.stack([noisy_data(A, level, seed)[0] for seed, level in enumerate([0.4, 0.1, 0.2])]).abs()
MASKS = (random(3, 14, 1, seed=5) < 0.6) & (random(3, 1, 12, seed=6) < 1.5)
HOLED = B.masked_fill(~MASKS, torch.nan)
OWN = torch.arange(12) != 4


def plug_and_play(A, **options):
    sirt = tr.SIRT(A)
    return tr.nn.Iteration(A, lambda x, b, mask=None: 0.99 * sirt.step(x, b, mask=mask), **options)


STEPPERS = {
    "SIRT": tr.SIRT,
    "restarting SIRT": partial(tr.SIRT, memory_budget=10**5),
    "unmatched SIRT": lambda A, **options: tr.SIRT(unmatched(A), **options),
    "plain SIRT": partial(tr.SIRT, fast_forward=False, trace=tr.Hutchinson(2)),
    "bounded SIRT": partial(tr.SIRT, bounds=(0, None), trace=tr.Hutchinson(2)),
    "Landweber": partial(tr.Landweber, trace=tr.Hutchinson(2, "image")),
    "Cimmino": tr.Cimmino,
    "CAV": tr.CAV,
    "DROP": tr.DROP,
    "Simultaneous": partial(tr.Simultaneous, D=2.0, M=random(14, 12).clamp(min=-1) + 1),
    "OSSART": partial(tr.OSSART, subsets=2),
    "Kaczmarz": tr.Kaczmarz,
    "MLEM": partial(tr.MLEM, subsets=2),
}
SOLVERS = {**STEPPERS, "CGLS": tr.CGLS, "Iteration": plug_and_play}


def with_gradient(call, b):
    b = b.clone().requires_grad_()
    result = call(b)
    return result, torch.autograd.grad(getattr(result, "x", result).square().sum(), b)[0]


def trace_at_start(result):
    return result.history.trace[result.history.k == 2][0]


@pytest.mark.filterwarnings("ignore:GCV was not met")
@pytest.mark.parametrize("name", SOLVERS)
def test_a_solve(name):
    make = partial(SOLVERS[name], A, stop=tr.GCV(patience=3))
    found, gradient = with_gradient(partial(make(mask=OWN).solve, mask=MASKS), HOLED)
    assert len(set(found.iterations.tolist())) > 1
    for sample, (b, mask) in enumerate(zip(B, MASKS, strict=True)):
        alone, expected = with_gradient(make(mask=mask & OWN).solve, b)
        assert found.iterations[sample] == alone.iterations
        assert relative_error(found.x[sample], alone.x) < 1e-6
        assert relative_error(trace_at_start(found)[sample], trace_at_start(alone)) < 1e-5
        assert relative_error(gradient[sample], expected) < 1e-6


@pytest.mark.parametrize("batch", [(3,), (1, 3)])
def test_every_rule_counts_the_rays_of_each_sample(batch):
    known = [rule(0.6) for rule in (tr.UPRE, tr.FTNL, tr.Discrepancy, tr.MonotoneError)]
    options = {"record": [tr.Consensus(), *known], "stop": None, "max_iterations": 30}
    found = tr.SIRT(A, **options).solve(HOLED.view(*batch, 14, 12), mask=MASKS).history
    alone = tr.SIRT(A, mask=MASKS[1], **options).solve(B[1]).history
    for name, scores in found.scores.items():
        assert relative_error(scores.flatten(1)[:15, 1], alone.scores[name][:15]) < 1e-6, name


@pytest.mark.parametrize("name", ["SIRT", "bounded SIRT", "Landweber", "Kaczmarz", "CGLS"])
def test_vmap_over_the_mask(name):
    solver = SOLVERS[name](A, stop=tr.GCV(patience=3))
    _, expected = with_gradient(partial(solver, mask=MASKS), B)
    found = func.vmap(func.grad(lambda b, mask: solver(b, mask=mask).square().sum()))(B, MASKS)
    assert relative_error(found, expected) < 1e-6
    one_scan = func.vmap(lambda mask: solver(B[0], mask=mask))(MASKS)
    assert relative_error(one_scan, solver(B[0].expand_as(B), mask=MASKS)) < 1e-6


@pytest.mark.parametrize("name", STEPPERS)
def test_a_step(name):
    make, x = partial(STEPPERS[name], A), 1 + random(3, 10, 10).abs()
    pairs = zip(x, B, MASKS, strict=True)
    expected = torch.stack([make(mask=mask & OWN).step(x, b) for x, b, mask in pairs])
    solver = make(mask=OWN)

    def step(x, b, mask):
        return solver.step(x, b, mask=mask)

    ways = [step, func.vmap(step)]
    if name in ("SIRT", "Landweber", "Kaczmarz", "MLEM"):
        torch.compiler.reset()
        ways.append(torch.compile(step, fullgraph=True, backend="aot_eager"))
    for way in ways:
        way(x, B, ~MASKS)
        assert relative_error(way(x, HOLED, MASKS), expected) < 1e-9


def test_a_mask_that_is_redrawn_in_place_is_seen():
    solver, array, x = tr.SIRT(A), MASKS.numpy().copy(), random(10, 10)
    mask = torch.from_numpy(array)
    solver.step(x, B, mask=mask)
    array[:] = array[::-1].copy()
    assert torch.equal(solver.step(x, B, mask=mask), tr.SIRT(A).step(x, B, mask=MASKS.flip(0)))


NETWORKS = {
    "Unrolled": lambda mask: tr.nn.Unrolled(
        tr.SIRT(A, mask=mask), nn.Conv2d(1, 1, 3, padding=1), 3, checkpoint=True
    ),
    "LearnedPrimalDual": lambda mask: tr.nn.LearnedPrimalDual(
        A, 2, channels=2, memory=2, mask=mask, checkpoint=True
    ),
    "DataConsistency": lambda mask: partial(tr.nn.DataConsistency(A, 5, mask=mask), B[0, :10, :10]),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_network(name):
    def make(mask):
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            network = NETWORKS[name](mask)
        return network.double() if isinstance(network, nn.Module) else network

    network = make(OWN)
    found = with_gradient(partial(network, mask=MASKS), HOLED)
    alone = [with_gradient(make(mask & OWN), b) for b, mask in zip(B, MASKS, strict=True)]
    torch.testing.assert_close(found, tuple(map(torch.stack, zip(*alone, strict=True))))
    torch.testing.assert_close(func.vmap(lambda b, mask: network(b, mask=mask))(B, MASKS), found[0])
    if hasattr(network, "solve"):
        result = network.solve(HOLED, mask=MASKS, stop=None, trace=tr.Hutchinson())
        expected = make(MASKS[2] & OWN).solve(B[2], stop=None, trace=tr.Hutchinson())
        torch.testing.assert_close(result.x, found[0])
        torch.testing.assert_close(result.history.trace[:, 2], expected.history.trace)


def test_a_start_that_asks_for_the_mask_gets_it():
    def start(b, mask):
        return first(b, mask=mask)

    first, sirt = tr.CGLS(A, stop=None, max_iterations=2), tr.SIRT(A)
    expected = sirt.step(first(B, mask=MASKS), B, mask=MASKS)
    iteration = tr.nn.Iteration(A, sirt.step, start=start, stop=None, max_iterations=1)
    for model in (tr.nn.Unrolled(sirt, None, 1, start=start), iteration):
        assert relative_error(model(HOLED, mask=MASKS), expected) < 1e-12


def test_the_losses_and_a_loop_of_ones_own():
    solver = tr.SIRT(A, stop=None, max_iterations=3)
    found = tr.nn.gcv_loss(partial(solver, mask=MASKS), A, HOLED, mask=MASKS)
    alone = tr.nn.gcv_loss(partial(solver, mask=MASKS[1]), A, B[1], mask=MASKS[1])
    torch.testing.assert_close(found[1], alone)
    level = B[1][MASKS[1]].square().mean().sqrt()
    for tau, is_met in ((0.999, False), (1.001, True)):
        assert tr.Discrepancy(level, tau).update(HOLED, shape=(14, 12), mask=MASKS)[1] == is_met


@pytest.mark.parametrize("name", ["SIRT", "bounded SIRT", "OSSART", "CGLS"])
@pytest.mark.parametrize("mask", [None, MASKS[[0, 0, 0, 1]]], ids=["shared", "apart"])
def test_samples_that_have_stopped_cost_no_more_projections(name, mask):
    counted, b = Counted(A), noisy_data(A, 0.02)[0].expand(4, -1, -1)
    stop = tr.Discrepancy([1, 1, 1, 0.05])
    solver = SOLVERS[name](counted, stop=stop, trace=None)
    result = solver.solve(b, mask=mask)
    assert result.iterations[3] > 3 * result.iterations[0]
    assert counted.calls.count(4) < counted.calls.count(1)
    early = SOLVERS[name](A, stop=None, max_iterations=int(result.iterations[0]), trace=None)
    assert relative_error(result.x[0], early(b, mask=mask)[0]) < 1e-7
    assert (result.history.residual_norm[-1, :3] <= result.residual_norm[:3]).all()


def test_a_step_that_cannot_get_the_mask_is_a_warning():
    solver = tr.nn.Iteration(A, lambda x, b: x, stop=None, max_iterations=1)
    with pytest.warns(UserWarning, match="no mask keyword"):
        solver(B, mask=MASKS)


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        (MASKS[:2], r"\(2, 14, 12\), which does not broadcast to \(3, 14, 12\)"),
        (MASKS.float(), "must be boolean"),
        (MASKS & torch.tensor([True, False, True])[:, None, None], r"no ray .* sample \(1,\)"),
    ],
)
def test_a_bad_mask_is_refused_with_the_cause(mask, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tr.SIRT(A)(B, mask=mask)
