"""Derivatives of a fast-forwarded iterate, which need no stored iterates.

xₖ − x₀ = K (I + S + … + Sᵏ⁻¹) r₀ with S = I − A K. Its transpose has the same form, with Aᵀ and Kᵀ
in place of A and K, so the gradient is one more fast-forward, in the image space.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrecon._stopping.iterate import Rays
from torchrecon.solvers.fast_forward import FastForwardRun, Schedule, capacity_for
from torchrecon.solvers.krylov import Recurrence
from torchrecon.solvers.run import Run, run_to
from torchrecon.solvers.transforms import mapped_first

LEAST_CAPACITY = 3


@dataclass(frozen=True)
class Polynomial:
    """The map from r₀ to xₖ − x₀, given its recurrence and that of its transpose."""

    H: Recurrence
    transposed: Recurrence
    budget: int

    @property
    def T(self) -> "Polynomial":
        return Polynomial(self.transposed, self.H, self.budget)

    def __call__(self, start: Tensor, k: Tensor) -> Tensor:
        H, count = self.H, len(start)
        capacity = capacity_for(self.budget, count, H.space.share, start.element_size())
        rays = Rays(H.space, H.used, H.space.size)

        def begin(limit: int) -> Run:
            steps = max(capacity, LEAST_CAPACITY)
            return FastForwardRun(H, None, start * H.used, (count,), rays, Schedule(limit), steps)

        return run_to(begin, k)[0].x

    def derivatives(self, start: Tensor, k: Tensor) -> Tensor:
        """Return zeros that have this map's derivatives, to add to a value already known."""
        return _Apply.apply(start, k, self, False)


class _Apply(torch.autograd.Function):
    @staticmethod
    def forward(start: Tensor, k: Tensor, polynomial: Polynomial, evaluate: bool) -> Tensor:
        if evaluate:
            return polynomial(start.detach(), k).clone()
        return start.new_zeros(len(start), *polynomial.transposed.space.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, k, ctx.polynomial, _ = inputs
        ctx.save_for_backward(k)
        ctx.save_for_forward(k)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Apply.apply(gradient, *ctx.saved_tensors, ctx.polynomial.T, True), None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return _Apply.apply(tangent, *ctx.saved_tensors, ctx.polynomial, True)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], start: Tensor, k: Tensor, *rest: Any
    ) -> tuple[Tensor, int]:
        start, k = mapped_first(start, axes[0], info), mapped_first(k, axes[1], info)
        return _Apply.apply(start.flatten(0, 1), k.flatten(), *rest).unflatten(0, k.shape), 0
