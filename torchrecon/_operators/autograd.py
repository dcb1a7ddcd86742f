"""Makes any linear map differentiable to every order, under autograd, torch.func and compile.

torch.compile needs a custom op, which takes only tensors and numbers, so operators are found
through a handle. The handle is a tensor, so one compiled graph serves all operators of a shape.
A bare custom op gives a zero `torch.func.jvp`, so eager code goes through a Function instead.
"""

import itertools
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import torch
from torch import Tensor

from torchrecon._modes import has_values, is_traced, is_tracked

if TYPE_CHECKING:
    from torchrecon._operators.base import LinearOperator

_operators: "WeakValueDictionary[int, LinearOperator]" = WeakValueDictionary()
_numbers = itertools.count()


def register(operator: "LinearOperator") -> Tensor:
    number = next(_numbers)
    _operators[number] = operator
    with torch.inference_mode(False):
        return torch.tensor(number, device="cpu")


def find(handle: Tensor) -> "LinearOperator":
    operator = _operators.get(int(handle))
    if operator is None:
        raise RuntimeError("a compiled graph outlived its operator: keep a reference to it")
    return operator


def apply(operator: "LinearOperator", x: Tensor, adjoint: bool) -> Tensor:
    """Apply the operator, or its transpose, to a tensor with one leading batch axis."""
    if torch.compiler.is_compiling():
        return _as_op(operator, x, adjoint)
    if has_values(x) and not is_tracked(x):
        with torch.no_grad():  # on small problems a Function costs as much as the projection
            return _Linear.forward(x, operator, adjoint)
    return _Linear.apply(x, operator, adjoint)


def _as_op(operator: "LinearOperator", x: Tensor, adjoint: bool) -> Tensor:
    return linear_map(x, operator._handle, list(operator._shapes(adjoint)[1]), adjoint)


def fresh_result(operator: "LinearOperator", x: Tensor, adjoint: bool) -> Tensor:
    result = operator._evaluate(x.detach(), adjoint).contiguous()
    return result.clone() if result.untyped_storage() is x.untyped_storage() else result


def register_linear(op: Any) -> None:
    """Give shapes and gradients to an op of (x, handle, result's shape, ..., adjoint)."""

    def fake(x: Tensor, handle: Tensor, shape: list[int], *_: Any) -> Tensor:
        return x.new_empty(x.shape[0], *shape)

    def keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, handle, _, *settings, adjoint = inputs
        ctx.save_for_backward(handle)
        ctx.transposed = (list(x.shape[1:]), *settings, not adjoint)

    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        constants = (*ctx.saved_tensors, *ctx.transposed)
        return op(gradient, *constants), *[None] * len(constants)

    op.register_fake(fake)
    op.register_autograd(backward, setup_context=keep)


@torch.library.custom_op("torchrecon::linear_map", mutates_args=())
def linear_map(x: Tensor, handle: Tensor, shape: list[int], adjoint: bool) -> Tensor:
    return fresh_result(find(handle), x, adjoint)


register_linear(linear_map)


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: "LinearOperator", adjoint: bool) -> Tensor:
        if is_traced(x):
            return _as_op(operator, x, adjoint)
        if x.is_meta:
            return x.new_empty(len(x), *operator._shapes(adjoint)[1])
        return fresh_result(operator, x, adjoint)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.adjoint = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Linear.apply(gradient, ctx.operator, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Linear.apply(tangent, ctx.operator, ctx.adjoint)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], x: Tensor, operator: "LinearOperator", adjoint: bool
    ) -> tuple[Tensor, int]:
        x = x.movedim(axes[0], 0)
        return _Linear.apply(x.flatten(0, 1), operator, adjoint).unflatten(0, x.shape[:2]), 0
