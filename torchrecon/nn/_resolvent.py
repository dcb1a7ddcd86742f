"""y = (AᵀA + λ)⁻¹ v, differentiable to every order in v and λ.

Like an operator, it is a custom op for torch.compile and a Function for everything else.
"""

import warnings
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import all_finite
from torchrecon._operators import LinearOperator, autograd
from torchrecon._space import ratio
from torchrecon.solvers.transforms import mapped_first

# The directions that are kept if the system is not symmetric. If it is, one does as well as all.
_DIRECTIONS = 24


def resolvent(v: Tensor, weight: Tensor, A: LinearOperator, *settings: Any) -> Tensor:
    """`v` and `weight` have one batch axis. The settings are the last three of `_solve`."""
    if torch.compiler.is_compiling():
        return _op(v, weight, A._handle, A.adjoint_is_exact(v.device), *settings)
    return _Resolvent.apply(v, weight, A, *settings)


@torch.no_grad()
def _solve(
    v: Tensor, weight: Tensor, A: LinearOperator, mask: Tensor | None, tolerance: float, limit: int
) -> Tensor:
    """Generalised conjugate residuals, which unlike conjugate gradients need no exact adjoint."""
    all_finite("z, b or a gradient", v, "repair them, or leave bad rays out with mask=")
    if len(wrong := weight[~((weight > 0) & weight.isfinite())]):
        raise ValueError(
            f"weight must be positive and finite, got {wrong[0]:g}: to learn it, pass the "
            f"exponential of a parameter"
        )
    space = A._space(data=False)

    def times(numbers: Tensor, vectors: Tensor) -> Tensor:
        return space.spread(numbers, vectors) * vectors

    length = space.norm(v)
    y, residual = v.new_zeros(v.shape), times(ratio(1, length), v)
    earlier: deque[tuple[Tensor, Tensor]]
    earlier = deque(maxlen=1 if A.adjoint_is_exact(v.device) else _DIRECTIONS)
    for _ in range(limit):
        if not (unsolved := space.norm(residual) > tolerance).any():
            break
        direction = times(unsolved, residual)
        data = A(direction)
        image = A.T(data if mask is None else data * mask) + times(weight, direction)
        for old_direction, old_image in earlier:
            overlap = space.dot(image, old_image)
            direction -= times(overlap, old_direction)
            image -= times(overlap, old_image)
        scale = ratio(1, space.norm(image))
        direction, image = times(scale, direction), times(scale, image)
        earlier.append((direction, image))
        step = space.dot(residual, image)
        y, residual = y + times(step, direction), residual - times(step, image)
    if ((left := space.norm(residual)) > tolerance).any():
        warnings.warn(
            f"DataConsistency reached max_iterations={limit} with a relative residual of "
            f"{left.max():.2g}: raise max_iterations, the weight or the tolerance",
            stacklevel=2,
        )
    return times(length, y)


def _gradients(
    ctx: Any, gradient: Tensor, y: Tensor, solve: Callable[[Tensor], Tensor]
) -> tuple[Tensor, Tensor | None]:
    back = solve(gradient)
    if not ctx.needs_input_grad[1]:
        return back, None
    # dy/dλ is −solve(y). Only a symmetric system lets that solve move to the other factor.
    return back, -(back * y if ctx.is_symmetric else gradient * solve(y)).flatten(1).sum(1)


class _Resolvent(torch.autograd.Function):
    @staticmethod
    def forward(v: Tensor, weight: Tensor, *settings: Any) -> Tensor:
        return torch.empty_like(v) if v.is_meta else _solve(v.detach(), weight.detach(), *settings)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        v, weight, *ctx.settings = inputs
        ctx.is_symmetric = ctx.settings[0].adjoint_is_exact(v.device)
        ctx.save_for_backward(output, weight)
        ctx.save_for_forward(output, weight)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        y, weight = ctx.saved_tensors
        found = _gradients(ctx, gradient, y, lambda v: _Resolvent.apply(v, weight, *ctx.settings))
        return *found, *[None] * len(ctx.settings)

    @staticmethod
    def jvp(ctx: Any, v_tangent: Tensor, weight_tangent: Tensor, *_: None) -> Tensor:
        y, weight = ctx.saved_tensors
        shift = weight_tangent.reshape(-1, *[1] * (y.ndim - 1)) * y
        return _Resolvent.apply(v_tangent - shift, weight, *ctx.settings)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], v: Tensor, weight: Tensor, *settings: Any
    ) -> tuple[Tensor, int]:
        v, weight = mapped_first(v, axes[0], info), mapped_first(weight, axes[1], info)
        y = _Resolvent.apply(v.flatten(0, 1), weight.flatten(), *settings)
        return y.unflatten(0, weight.shape), 0


@torch.library.custom_op("torchrecon::resolvent", mutates_args=())
def _op(
    v: Tensor, weight: Tensor, handle: Tensor, is_symmetric: bool, mask: Tensor | None,
    tolerance: float, limit: int,
) -> Tensor:  # fmt: skip
    return _solve(v, weight, autograd.find(handle), mask, tolerance, limit)


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, weight, handle, ctx.is_symmetric, mask, *ctx.limits = inputs
    ctx.save_for_backward(output, weight, handle, mask)


def _op_backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
    y, weight, handle, mask = ctx.saved_tensors
    rest = (weight, handle, ctx.is_symmetric, mask, *ctx.limits)
    return *_gradients(ctx, gradient, y, lambda v: _op(v, *rest)), *[None] * (len(rest) - 1)


_op.register_fake(lambda v, *_: v.new_empty(v.shape))
_op.register_autograd(_op_backward, setup_context=_keep)
