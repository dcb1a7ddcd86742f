"""Lets a search that branches on its data run under autograd and torch.func."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchrecon._modes import is_transformed, no_derivatives
from torchrecon.solvers.result import Result

Search = Callable[[Tensor, Tensor | None], Result]


def untracked(search: Search, b: Tensor, x0: Tensor | None) -> tuple[Result, int]:
    """Run the search on plain tensors. Return its result, and the largest k in it.

    Under `vmap`, the result's `x` and `iterations` are mapped. The rest covers all the samples.
    """
    b, x0 = b.detach(), None if x0 is None else x0.detach()
    results: list[Result] = []

    def record(b: Tensor, x0: Tensor | None) -> tuple[Tensor, Tensor]:
        with no_derivatives():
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
