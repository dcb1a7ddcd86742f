"""UPRE and GCV as losses, against the rules, their closed forms and the truth."""

import pytest
import torch
from torch import nn

import torchrecon as tr
from tests.helpers import approx, dense, noisy_data, random, relative_error, small_scan
from torchrecon._operators.base import traits
from torchrecon.nn import DataConsistency, Unrolled, gcv_loss, upre_loss
from torchrecon.simulate import shepp_logan

A = small_scan(12, 24)
DATA, STD = noisy_data(A, 0.1)
B = torch.stack([DATA, noisy_data(A, 0.1, seed=1)[0]])
ZERO = torch.zeros(12, 12).double()


def upre(method, A, b, **options):
    return upre_loss(method, A, b, STD, **options)


@pytest.mark.parametrize("std", [STD, [STD, 2 * STD], STD * (1 + random(1, 24, 17).abs())])
@pytest.mark.parametrize("trace", [tr.Hutchinson(), tr.Hutchinson(probes=3, reduce="median")])
def test_they_are_the_scores_of_the_rules_on_the_scale_of_one_ray(std, trace):
    mask = random(24, 17) < 1
    options = {"trace": trace, "mask": mask}
    solver = tr.Landweber(A, stop=None, max_iterations=5, bounds=(0, None), **options)
    solver.record = [tr.UPRE(std), tr.GCV()]
    b, m = B.masked_fill(~mask, torch.nan), int((mask & (A(1 + ZERO) > 1e-9)).sum())
    scores = solver.solve(b).history.scores
    assert relative_error(upre_loss(solver, A, b, std, **options), scores["UPRE"][-1] / m) < 1e-10
    assert relative_error(gcv_loss(solver, A, b, **options), scores["GCV"][-1] * m) < 1e-10


def test_the_gradient_is_that_of_the_closed_form():
    matrix, weight = dense(A), torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    used = matrix.sum(1) > 1e-9
    w, b = tr.Hutchinson()._draw(traits(A).data, B).flatten()[used], DATA.flatten()[used]
    matrix, m = matrix[used], len(b)
    hat = matrix @ torch.linalg.solve(matrix.T @ matrix + weight * torch.eye(144), matrix.T)
    square, trace = (b - hat @ b).square().sum(), w @ hat @ w
    forms = {upre: (square + 2 * STD**2 * trace) / m - STD**2}
    forms[gcv_loss] = m * square / (m - trace) ** 2
    for loss, expected in forms.items():
        found = loss(lambda b: DataConsistency(A, weight)(ZERO, b), A, DATA)
        assert found.item() == approx(expected.item(), rel=1e-9)
        slopes = (torch.autograd.grad(v, weight, retain_graph=True) for v in (found, expected))
        torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("loss", [upre, gcv_loss])
def test_a_step_length_fitted_without_the_truth_is_near_the_best(loss):
    A = small_scan(24, 60)
    clean = A(shepp_logan((24, 24)).double()) / 12
    b = clean + STD * random(60, 35)
    network = Unrolled(tr.SIRT(A), None, 6, shared=True)

    def risk(relaxation):
        solver = tr.SIRT(A, relaxation=relaxation, stop=None, max_iterations=6)
        return float((A(solver(b)) - clean).square().mean())

    network.relaxation.data.fill_(0.05)
    optimiser = torch.optim.Rprop(network.parameters(), lr=0.05)
    for _ in range(10):
        optimiser.zero_grad()
        loss(network, A, b).backward()
        optimiser.step()
    best = min(risk(relaxation / 10) for relaxation in range(2, 20, 2))
    assert risk(network.relaxation.item()) < 1.1 * best < risk(0.05) / 2


@pytest.mark.parametrize("loss", [upre, gcv_loss])
def test_a_solver_and_a_checkpointed_network_give_one_gradient_and_zero_data_a_finite_one(loss):
    solver = tr.SIRT(A, relaxation=nn.Parameter(torch.ones(1)), stop=None, max_iterations=3)
    network = Unrolled(tr.SIRT(A), None, 3, shared=True, checkpoint=True)
    for method in (solver, network):
        loss(method, A, torch.stack([DATA, 0 * DATA])).sum().backward()
    torch.testing.assert_close(solver.relaxation.grad, network.relaxation.grad)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gcv_loss(A, A.T, B), "must end in"),
        (lambda: gcv_loss(lambda b: b, A, B), r"method must return .* \(2, 12, 12\)"),
        (lambda: gcv_loss(A.T, A, B * torch.nan), "non-finite"),
        (lambda: gcv_loss(A.T, A, B, mask=False), "no ray in use"),
        (lambda: gcv_loss(A.T, A, B, trace=tr.Hutchinson(space="image")), "space='data'"),
        (lambda: upre_loss(A.T, A, B, -1), "noise_std"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_autocast_does_not_round_the_trace_away():
    blur = torch.full((1, 1, 3, 3), 1 / 9)

    def method(b):
        return nn.functional.conv2d(tr.fbp(A, b)[:, None], blur, padding=1)[:, 0]

    with torch.autocast("cpu", torch.bfloat16):
        found = gcv_loss(method, A, B.float())
    assert relative_error(found, gcv_loss(method, A, B.float())) < 1e-5
