"""Finds out whether an operator's own code uses a tensor that needs a derivative."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torchrecon._handles import constant_for_owner
from torchrecon._modes import is_wrapped, needs_derivative


def gives_learned(A: Any, constant: Tensor, adjoint: bool) -> bool:
    """Try the code on no sample, which is free, or else on one."""
    for samples in (0, 1) if is_wrapped(constant) else (1,):
        with suppress(Exception):  # code that torch cannot follow passes on no derivative
            code = A.backproject if adjoint else A.project
            return needs_derivative(code(constant[:samples]))
    return False


@constant_for_owner
def try_for_learned(A: Any) -> bool:
    return gives_learned(A, torch.ones(1, *A.domain_shape), adjoint=False)


@constant_for_owner  # torch 2.6 cannot compile `vars`
def tensor_attributes(A: Any) -> tuple[tuple[int, str], ...]:
    """Return the place in `A.modules()`, and the name, of each tensor that is not registered."""
    return tuple(
        (place, name)
        for place, module in enumerate(A.modules())
        for name, value in vars(module).items()
        if isinstance(value, Tensor)
    )
