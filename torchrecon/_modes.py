"""Which of torch's modes and transforms are on. Its private interfaces are used here alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_transformed() -> bool:
    """Whether a torch.func transform is running. Its tensors hide their values and their flags."""
    return bool(torch._C._are_functorch_transforms_active())


def has_tangent(tensor: Tensor) -> bool:
    return forward_ad.unpack_dual(tensor).tangent is not None


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0


def derivatives_are_on() -> bool:
    """Whether what is computed now can be differentiated, in either mode."""
    return torch.is_grad_enabled() or (in_forward_mode() and torch._C._is_fwd_grad_enabled())


def is_tracked(tensor: Tensor) -> bool:
    """Whether a derivative may be asked for, by autograd in either mode or by torch.func."""
    if tensor.requires_grad or torch.compiler.is_compiling() or tensor.layout != torch.strided:
        return tensor.requires_grad
    return _functorch.is_functorch_wrapped_tensor(tensor) or has_tangent(tensor)


def is_mapped(tensor: Tensor) -> bool:
    """Whether `vmap` runs over the tensor, beneath whatever other transforms."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            return True
        tensor = _functorch.get_unwrapped(tensor)
    return False


@contextmanager
def as_constants() -> Iterator[None]:
    """Make tensors that any later call can use, whatever mode or transform this one is in."""
    with temporarily_clear_interpreter_stack(), torch.inference_mode(False), no_derivatives():
        yield


def plain_like(tensor: Tensor) -> Tensor:
    """Return a scalar of the tensor's dtype and device, which `vmap` does not run over."""
    return torch.empty((), dtype=tensor.dtype, device=tensor.device)


def carries_derivatives(*tensors: Tensor | None, learns: bool) -> bool:
    given = [tensor for tensor in tensors if tensor is not None]
    if is_transformed() or any(map(has_tangent, given)):
        return True
    return derivatives_are_on() and (learns or any(t.requires_grad for t in given))


def has_values(x: Tensor) -> bool:
    """Whether code may branch on what the tensor holds, which no tracer or transform allows."""
    return type(x) in _PLAIN_TYPES and not (x.is_meta or is_transformed())


def is_traced(x: Tensor) -> bool:
    """Whether the tensor is a tracer's, or batched by `is_grads_batched`, and so has no storage."""
    return type(x) not in _PLAIN_TYPES or _functorch.is_legacy_batchedtensor(x)


@contextmanager
def no_derivatives() -> Iterator[None]:
    with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
        yield
