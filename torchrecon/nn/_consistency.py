"""The data-consistency layer."""

from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import (
    batch_shape,
    broadcasts_to,
    positive_number,
    ray_mask,
    whole_number,
)
from torchrecon._operators import LinearOperator
from torchrecon.nn._checkpoints import Versioned
from torchrecon.nn._resolvent import resolvent
from torchrecon.solvers.base import checked_operator


class DataConsistency(Versioned):
    """Returns the x that minimises ‖A x − b‖² + λ ‖x − z‖².

    The gradients in b, z and λ are implicit: they take one more solve, and no stored iterates.
    If `A.T` is only near the transpose, x solves Aᵀ(A x − b) + λ (x − z) = 0 with that `A.T`.

    Args:
        weight: λ, which is on the scale of ‖A‖². An `nn.Parameter` is learned.
        mask: False on the rays to leave out.
        tolerance: The relative residual at which each sample's solve ends. By default ten
            roundings of its dtype.
        max_iterations: The most steps in a solve. Reaching it gives a warning.
    """

    mask: Tensor | None

    def __init__(
        self,
        A: LinearOperator,
        weight: float | Tensor = 1.0,
        *,
        mask: Any = None,
        tolerance: float | None = None,
        max_iterations: int = 500,
    ) -> None:
        super().__init__()
        self.A = checked_operator(A)
        self.weight = weight if isinstance(weight, Tensor) else positive_number("weight", weight)
        mask = None if mask is None else ray_mask(mask, A.range_shape)
        self.register_buffer("mask", mask, persistent=False)
        self.tolerance = None if tolerance is None else positive_number("tolerance", tolerance)
        self.max_iterations = whole_number("max_iterations", max_iterations)

    def forward(self, z: Tensor, b: Tensor, weight: float | Tensor | None = None) -> Tensor:
        """A `weight` given here replaces the layer's, and may hold one λ for each sample."""
        A, shape = self.A, self.A.domain_shape
        if torch.is_grad_enabled() and any(p.requires_grad for p in A.parameters()):
            raise ValueError(
                "DataConsistency has no gradient for the operator's parameters: freeze them with "
                "A.requires_grad_(False), or use Unrolled"
            )
        dtype = torch.promote_types(z.dtype if isinstance(z, Tensor) else b.dtype, torch.float32)
        batches = batch_shape("z", z, shape), batch_shape("b", b, A.range_shape)
        batch = batches[1] if broadcasts_to(*batches) else batches[0]
        weight = self.weight if weight is None else weight
        weights = torch.as_tensor(weight, dtype=dtype, device=z.device)
        weights = weights.reshape(()) if weights.numel() == 1 else weights
        if not (broadcasts_to(batches[1], batch) and broadcasts_to(weights.shape, batch)):
            raise ValueError(
                f"the batch axes of z, b and weight are {batches[0]}, {batches[1]} and "
                f"{tuple(weights.shape)}: give one of each for each sample, or one for all"
            )

        start = z.to(dtype)
        mask = None if self.mask is None else self.mask.to(z.device)
        residual = b.to(dtype) - A(start)
        gradient = A.T(residual if mask is None else torch.where(mask, residual, 0))
        tolerance = self.tolerance or 10 * torch.finfo(dtype).eps
        gradient, weights = gradient.reshape(-1, *shape), weights.expand(batch).reshape(-1)
        step = resolvent(gradient, weights, A, mask, tolerance, self.max_iterations)
        return (start + step.reshape(*batch, *shape)).to(z.dtype)
