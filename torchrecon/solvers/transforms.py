"""Lets a search that branches on its data run under autograd and torch.func."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import temporarily_clear_interpreter_stack
from torch.autograd import forward_ad

from torchrecon.solvers.result import Result

Search = Callable[[Tensor, Tensor | None], Result]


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
    if tensor.requires_grad or torch.compiler.is_compiling():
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
    with (
        temporarily_clear_interpreter_stack(),
        torch.inference_mode(False),
        torch.no_grad(),
        forward_ad._set_fwd_grad_enabled(False),
    ):
        yield


def plain_like(tensor: Tensor) -> Tensor:
    """Return a scalar of the tensor's dtype and device, which `vmap` does not run over."""
    return torch.empty((), dtype=tensor.dtype, device=tensor.device)


def carries_derivatives(*tensors: Tensor | None, learns: bool) -> bool:
    given = [tensor for tensor in tensors if tensor is not None]
    if is_transformed() or any(map(has_tangent, given)):
        return True
    return derivatives_are_on() and (learns or any(t.requires_grad for t in given))


def untracked(search: Search, b: Tensor, x0: Tensor | None) -> tuple[Result, int]:
    """Run the search on plain tensors. Return its result, and the largest k in it.

    Under `vmap`, the result's `x` and `iterations` are mapped. The rest covers all the samples.
    """
    b, x0 = b.detach(), None if x0 is None else x0.detach()
    results: list[Result] = []

    def record(b: Tensor, x0: Tensor | None) -> tuple[Tensor, Tensor]:
        with torch.no_grad(), forward_ad._set_fwd_grad_enabled(False):
            results.append(search(b, x0))
        return results[0].x, results[0].iterations

    x, k = _Unwrapped.apply(b, x0, record) if is_transformed() else record(b, x0)
    last = int(results[0].iterations.max()) if b.numel() else 0
    return replace(results[0], x=x, iterations=k), last


class _Unwrapped(torch.autograd.Function):
    """A Function's forward is the one place where transforms hand over plain tensors."""

    @staticmethod
    def forward(b: Tensor, x0: Tensor | None, search: Any) -> Any:
        return search(b, x0)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], b: Tensor, x0: Tensor | None, search: Any
    ) -> tuple[tuple[Tensor, Tensor], tuple[int, int]]:
        x0 = None if x0 is None else mapped_first(x0, axes[1], info)
        return _Unwrapped.apply(mapped_first(b, axes[0], info), x0, search), (0, 0)


def mapped_first(tensor: Tensor, axis: int | None, info: Any) -> Tensor:
    """Bring the axis that `vmap` maps over to the front, making one if the tensor has none."""
    return (
        tensor.expand(info.batch_size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
    )
