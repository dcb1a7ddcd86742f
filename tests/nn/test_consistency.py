"""The data-consistency layer against dense solves."""

import pytest
import torch
from torch import nn

import torchrecon as tr
from tests.helpers import Counted, dense, random, relative_error, small_scan, unmatched
from torchrecon.nn import DataConsistency
from torchrecon.nn._resolvent import _op

A = small_scan(8, 6)
CONE = tr.Projector(
    tr.Volume((3, 4, 5)), tr.ConeBeam(6, (4, 7), source_origin=20, origin_detector=5)
)
Z, B, WEIGHTS = random(2, 8, 8), random(2, 6, 12, seed=1), torch.tensor([0.5, 20]).double()


def dense_solve(A, z, b, weights, mask=1):
    """Solve (Aᵀ A + λ) x = Aᵀ b + λ z, with whatever back projector A has."""
    forward, back = dense(A), dense(A.T) * torch.as_tensor(mask).flatten()
    systems = back @ forward + weights[:, None, None] * torch.eye(len(back))
    sides = b.flatten(1) @ back.T + weights[:, None] * z.flatten(1)
    return torch.linalg.solve(systems, sides).reshape(z.shape)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
@pytest.mark.parametrize("operator", [A, CONE, unmatched(A)], ids=["2D", "3D", "unmatched"])
def test_the_solution(operator, dtype, tolerance):
    z, b = random(2, *operator.domain_shape), random(2, *operator.range_shape, seed=1)
    found = DataConsistency(operator)(z.to(dtype), b.to(dtype), WEIGHTS)
    assert found.dtype == dtype
    assert relative_error(found, dense_solve(operator, z, b, WEIGHTS)) < tolerance


def gradients(solve):
    inputs = [tensor.clone().requires_grad_() for tensor in (Z, B, WEIGHTS)]
    return torch.autograd.grad(solve(*inputs), inputs, random(2, 8, 8, seed=2).abs())


def test_the_gradients_leave_out_masked_rays():
    mask = random(6, 12, seed=3) < 1
    layer = DataConsistency(A, mask=mask)
    found = gradients(lambda z, b, weights: layer(z, b.masked_fill(~mask, torch.nan), weights))
    torch.testing.assert_close(found, gradients(lambda *inputs: dense_solve(A, *inputs, mask)))


def test_second_and_forward_derivatives_in_all_three_inputs():
    inputs = [tensor.clone().requires_grad_() for tensor in (Z, B, 100 * WEIGHTS)]
    layer, options = DataConsistency(A), {"fast_mode": True, "check_undefined_grad": False}
    assert torch.autograd.gradcheck(layer, inputs, check_forward_ad=True, **options)
    assert torch.autograd.gradgradcheck(layer, inputs, check_fwd_over_rev=True, **options)


def test_with_an_inexact_adjoint_the_weight_and_the_tangents_are_still_exact():
    pair = unmatched(A)
    layer, inputs = DataConsistency(pair), (Z, B, WEIGHTS)
    found, expected = gradients(layer), gradients(lambda *inputs: dense_solve(pair, *inputs))
    torch.testing.assert_close(found[2], expected[2])
    tangent = torch.func.jvp(layer, inputs, inputs)[1]
    assert relative_error(tangent, dense_solve(pair, Z, B, WEIGHTS) + slope(pair)) < 1e-6

    # In z and b each operator stands for the other's transpose, as everywhere in autograd.
    back = dense_solve(pair, random(2, 8, 8, seed=2).abs(), 0 * B, WEIGHTS)
    torch.testing.assert_close(found[:2], (back, pair(back) / WEIGHTS[:, None, None]))


def slope(operator):
    """Return the derivative in the logarithm of the weights."""
    up, down = (dense_solve(operator, Z, B, WEIGHTS * (1 + step)) for step in (1e-5, -1e-5))
    return (up - down) / 2e-5


def test_the_graph_holds_one_image_however_long_the_solve():
    sizes, counted = [], Counted(A)
    with torch.autograd.graph.saved_tensors_hooks(lambda t: sizes.append(t.numel()), lambda t: t):
        DataConsistency(counted, 0.01)(Z.clone().requires_grad_(), B)
    assert len(counted.calls) > 50
    assert sum(sizes) == Z.numel() + 2


def test_samples_are_independent_and_broadcast():
    layer = DataConsistency(A, 2.0, tolerance=1e-2)
    b = torch.stack([B[0], 1e-9 * B[1], 0 * B[0]])
    found = layer(torch.zeros(8, 8).double(), b.expand(2, 3, 6, 12))
    assert found.shape == (2, 3, 8, 8)
    for x, sample in zip(found[1, :2], b, strict=False):
        assert relative_error(x, layer(0 * Z[0], sample)) < 1e-12
    assert not found[:, 2].any()


def test_an_unfinished_solve_warns():
    with pytest.warns(UserWarning, match="reached max_iterations=2 with a relative residual"):
        DataConsistency(A, max_iterations=2)(Z, B)


def test_opcheck():
    inputs = [tensor.clone().requires_grad_() for tensor in (Z, 1000 * WEIGHTS)]
    checks = torch.library.opcheck(_op, (*inputs, A._handle, True, B[0] < 1, 1e-14, 100))
    assert set(checks.values()) == {"SUCCESS"}


LEARNED = tr.MatrixOperator(nn.Parameter(dense(A)), (8, 8), (6, 12))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: DataConsistency(A, 0), "weight must be positive"),
        (lambda: DataConsistency(A)(Z, B, -WEIGHTS), "positive and finite, got -0.5"),
        (lambda: DataConsistency(A)(B, Z), "z has shape"),
        (lambda: DataConsistency(A)(Z, B, torch.ones(3)), "batch axes of z and b are"),
        (lambda: DataConsistency(A)(Z, random(3, 6, 12)), "batch axes of z and b are"),
        (lambda: DataConsistency(A)(Z, B * torch.nan), "non-finite"),
        (lambda: DataConsistency(LEARNED)(Z, B), "no gradient for the operator"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
