"""Lets deepinv call a network as `network(y, physics)`."""

from typing import Any

import torch
from torch import Tensor

from torchrecon._masks import masked
from torchrecon._modes import has_values
from torchrecon._operators.base import LinearOperator, traits
from torchrecon._stopping.trace import white_noise

# Loose enough for the same scan on another backend. The probe is noise, so other rays exceed it.
_SAME = 0.1


def is_physics(value: Any) -> bool:
    return value is not None and not isinstance(value, Tensor) and hasattr(value, "A")


def check_physics(physics: Any, A: LinearOperator, b: Tensor, mask: Tensor | None) -> None:
    """A network projects with its own operator, so any other physics would be ignored.

    This runs in every call, because a trainer may give the physics new parameters in each.
    """
    if torch.compiler.is_compiling() or not has_values(b) or not b.numel():
        return
    known = traits(A)
    with torch.no_grad():
        probe = white_noise(known.images, b)
        found = physics.A(probe.expand(*known.data.batch_of(b), *A.domain_shape).contiguous())
        expected = masked(A(probe).expand_as(b), mask)
        is_alike = isinstance(found, Tensor) and found.shape == b.shape
        if is_alike and (masked(found, mask) - expected).norm() <= _SAME * expected.norm():
            return
    raise ValueError(
        "the physics is not this network's operator A, which is all that the network uses: "
        "make it LinearPhysics(A=lambda x, **_: A(x), A_adjoint=lambda y, **_: A.T(y)), and pass "
        "rays that it leaves out as mask="
    )
