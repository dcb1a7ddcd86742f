"""MLEM against dense algebra."""

import pytest
import torch

import torchrecon as tr
from tests.helpers import dense, relative_error, small_scan
from torchrecon import simulate

A = small_scan(10, 12)
COUNTS = torch.poisson(
    20 * A(simulate.shepp_logan((10, 10)).double()), torch.Generator().manual_seed(0)
)


@pytest.mark.parametrize("subsets", [1, 3])
def test_the_iterates_follow_the_formula(subsets):
    matrix, x = dense(A).reshape(12, -1, 100), torch.ones(100, dtype=torch.float64)
    for first in list(range(subsets)) * 6:
        rows, b = matrix[first::subsets].flatten(0, 1), COUNTS[first::subsets].flatten()
        x = x * (rows.T @ (b / (rows @ x)).nan_to_num()) / rows.sum(0)
    found = tr.MLEM(A, subsets, stop=None, max_iterations=6)(COUNTS)
    assert relative_error(found.flatten(), x) < 1e-12


@pytest.mark.parametrize("k", [0, 1, 30])
def test_it_keeps_the_number_of_counts(k):
    assert (
        relative_error(A(tr.MLEM(A, stop=None, max_iterations=k)(COUNTS)).sum(), COUNTS.sum())
        < 1e-12
    )


def test_gradients():
    solver, b = tr.MLEM(A, 2, stop=None, max_iterations=2), (COUNTS + 1).requires_grad_()
    assert torch.autograd.gradcheck(solver, b, fast_mode=True, check_forward_ad=True)


def test_the_default_stop_is_near_the_best_image():
    wide = small_scan(48, 60)
    truth, clean = simulate.measure(simulate.porous_rock, wide)
    b, errors = torch.poisson(5 * clean, torch.Generator().manual_seed(0)) / 5, []
    tr.MLEM(
        wide,
        stop=None,
        max_iterations=150,
        callback=lambda it: errors.append((it.x - truth).norm()),
    )(b)
    assert (tr.MLEM(wide)(b) - truth).norm() < 1.1 * min(errors) < 0.8 * errors[-1]


def test_zero_data_give_a_zero_image():
    assert not tr.MLEM(A)(0 * COUNTS).any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tr.MLEM(A)(COUNTS - 0.5), r"b holds \d+ negative .* -0.5: use b.clamp"),
        (lambda: tr.MLEM(A).step(torch.ones(10, 10), COUNTS - 0.5), "negative"),
        (lambda: tr.MLEM(A)(COUNTS, -torch.ones(10, 10)), "x0 holds 100 negative"),
        (lambda: tr.MLEM(A)(COUNTS, torch.zeros(10, 10)), "never leaves zero"),
        (lambda: tr.MLEM(-1 * A)(COUNTS), "negative entries, but they make up 100 %"),
        (lambda: tr.MLEM(tr.MatrixOperator(torch.tensor([[3.0, -1]])))(torch.ones(1)), "up 25 %"),
        (lambda: tr.MLEM(A, subsets=13), "at most the 12 views"),
    ],
)
def test_bad_input_is_refused_with_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
