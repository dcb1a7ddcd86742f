"""A call, `solve`, `step` and a network take the same input, and a setting can be set later."""

import inspect
from functools import partial

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.helpers import noisy_data, random, relative_error, small_scan

A = small_scan(8, 10)
B, X = noisy_data(A, 0.1)[0], random(8, 8)
MASK = random(10, 12) < 1
ONE_STEP = tr.SIRT(A, stop=None, max_iterations=1)
ENTRIES = {
    "call": ONE_STEP,
    "step": lambda b, x, **mask: ONE_STEP.step(x, b, **mask),
    "network": tr.nn.Unrolled(ONE_STEP, None, 1),
    "network's solve": lambda *a, **k: (
        tr.nn.Unrolled(ONE_STEP, None, 1).solve(*a, stop=None, **k).x
    ),
    "iteration": tr.nn.Iteration(A, ONE_STEP.step, stop=None, max_iterations=1),
}


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize("form", [torch.clone, np.array, torch.Tensor.tolist])
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64])
@pytest.mark.filterwarnings("ignore:__array__:DeprecationWarning")
def test_the_same_input_gives_the_same_image(entry, form, dtype):
    b, x = (300 * B).to(dtype).expand(2, -1, -1), X.to(dtype)
    expected = tr.SIRT(A, mask=MASK).step(x.double(), b.double())
    found = ENTRIES[entry](b, x, mask=form(MASK))
    assert found.dtype == dtype
    assert relative_error(found, expected) < 4 * torch.finfo(dtype).eps


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("b", "x", "message"),
    [
        (B.numpy(), X, "torch.as_tensor"),
        (B, X.numpy(), "torch.as_tensor"),
        (B.long(), X, "floating-point"),
        (B, X.long(), "floating-point"),
        (B, X.flatten(), "reshape"),
        (B.expand(2, -1, -1), X.expand(3, -1, -1), "for each sample"),
    ],
)
def test_the_same_input_is_refused(entry, b, x, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ENTRIES[entry](b, x)


@pytest.mark.parametrize(
    "setting",
    [
        {"record": tr.UPRE(0.1)},
        {"max_iterations": None},
        {"mask": MASK.numpy()},
        {"bounds": [0, 1]},
    ],
    ids=lambda setting: next(iter(setting)),
)
def test_a_setting_takes_the_same_values_later(setting):
    later = tr.SIRT(A, max_iterations=300)
    later(B)
    setattr(later, *next(iter(setting.items())))
    assert torch.equal(later(B), tr.SIRT(A, **setting)(B))


@pytest.mark.parametrize("entry", ENTRIES)
def test_under_autocast_the_image_is_float32(entry):
    b, x = B.half(), X.half()
    with torch.autocast("cpu", torch.float16):
        found = ENTRIES[entry](b, x)
    assert relative_error(found, ONE_STEP.step(x.double(), b.double())) < 1e-6


def test_the_operator_and_the_mask_of_an_unrolled_network_can_be_set():
    network, other = tr.nn.Unrolled(tr.SIRT(A), None, 1), A.views(slice(None, None, -1))
    network.A, network.mask = other, MASK
    assert relative_error(network(B, X), tr.SIRT(other, mask=MASK).step(X, B)) < 1e-12


@pytest.mark.parametrize(
    "layer", [tr.nn.DataConsistency, partial(tr.nn.LearnedPrimalDual, depth=1)]
)
def test_so_does_the_mask_of_a_layer(layer):
    made = layer(A)
    made.mask = MASK.numpy()
    assert torch.equal(made.mask, MASK)
    with pytest.raises(TypeError, match="must be boolean"):
        made.mask = MASK.float()


def test_a_new_object_can_be_inspected():
    rules = [tr.NCP(), tr.GCV(), tr.Consensus(), tr.UPRE(1), tr.Discrepancy(1)]
    for thing in (*rules, A, A.T, ONE_STEP, tr.Simultaneous(A), tr.MLEM(A), ENTRIES["network"]):
        assert "forward" in dict(inspect.getmembers(thing))
    assert [(rule.done, rule.iterations) for rule in rules] == [(False, 0)] * 5


@pytest.mark.parametrize("start", [X, None], ids=["given", "zero"])
@pytest.mark.parametrize(
    "solve",
    [
        lambda **options: partial(tr.SIRT(A, bounds=(0.1, 0.5), **options).solve, B),
        lambda **options: partial(tr.OSSART(A, 2, bounds=(0.1, 0.5), **options).solve, B),
        lambda **options: partial(
            tr.nn.Unrolled(tr.SIRT(A, bounds=(0.1, 0.5)), None, 2).solve, B, **options
        ),
    ],
    ids=["SIRT", "OSSART", "Unrolled"],
)
def test_a_start_that_is_chosen_keeps_to_the_bounds(solve, start):
    result = solve(stop=tr.Discrepancy(1e3))(start)
    expected = (0 * X if start is None else start).clamp(0.1, 0.5)
    assert (result.iterations, torch.equal(result.x, expected)) == (0, True)
    used = A(torch.ones(8, 8)) > 1e-4
    assert relative_error(result.residual_norm, (B - A(expected))[used].norm()) < 1e-12
