"""deepinv calls a network as network(y, physics)."""

from types import SimpleNamespace

import pytest
import torch

import torchrecon as tr
from tests.helpers import random, small_scan

A = small_scan(8, 10)
B = random(2, 1, *A.range_shape, dtype=torch.float32)
MASK = random(2, 1, 10, 1) > 0
FEW = {"stop": None, "max_iterations": 2}


def network():
    return tr.nn.Unrolled(tr.SIRT(A), None, 2)


def test_the_physics_is_not_taken_for_a_first_image():
    for net in (network(), tr.nn.LearnedPrimalDual(A, 1, channels=2), tr.CGLS(A, **FEW)):
        assert torch.equal(net(B, SimpleNamespace(A=A)), net(B))
        assert torch.equal(
            net(B, SimpleNamespace(A=lambda x: MASK * A(x)), mask=MASK), net(B, mask=MASK)
        )


@pytest.mark.parametrize(
    "other", [A / 2, A.views(slice(None, None, -1)), A.views([0, 1]), lambda x: MASK * A(x)]
)
def test_any_other_physics_is_refused(other):
    with pytest.raises(ValueError, match="not this model's operator"):
        network()(B, SimpleNamespace(A=other))
