"""Losses that need no ground truth. r is the residual, t the trace, m the number of rays."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrecon._checks import all_finite, batch_shape, ray_mask
from torchrecon._operators import LinearOperator
from torchrecon._space import ratio
from torchrecon._stopping import Hutchinson, Iterate
from torchrecon._stopping.noise import Noise, checked_noise_std
from torchrecon.nn._iteration import checked_state, image_of
from torchrecon.nn._tangent import nudge_size, respond
from torchrecon.solvers.base import checked_operator
from torchrecon.solvers.probes import Probes
from torchrecon.solvers.system import System

Method = Callable[[Tensor], Tensor]


def upre_loss(
    method: Method,
    A: LinearOperator,
    b: Tensor,
    noise_std: Any,
    *,
    trace: Hutchinson | None = None,
    mask: Any = None,
) -> Tensor:
    """Return (‖r‖² + 2 η² t) / m − η² for each sample, with its graph.

    Its mean over the noise is the mean squared error of `A(method(b))` against the clean data.

    Args:
        method: A function or a module from data to images.
        noise_std: η, as for `UPRE`.
        trace: The probes. Give each training step a new seed, or a network learns to fit them.
        mask: False on the rays to leave out.
    """
    fit = _fit(method, A, b, trace, mask)
    assert fit.trace is not None
    noise = Noise(checked_noise_std(noise_std), fit)
    risk = noise.dot(fit.residual, fit.residual) + noise.level**2 * (2 * fit.trace - fit.m)
    return (risk / fit.m).to(fit.residual.dtype)


def gcv_loss(
    method: Method,
    A: LinearOperator,
    b: Tensor,
    *,
    trace: Hutchinson | None = None,
    mask: Any = None,
) -> Tensor:
    """Return m ‖r‖² / (m − t)² for each sample, with its graph. It needs no noise level.

    It estimates the mean squared error on a ray that was left out. The arguments are those of
    `upre_loss`.
    """
    fit = _fit(method, A, b, trace, mask)
    assert fit.trace is not None
    freedom, square = fit.m - fit.trace, fit._rays.space.dot(fit.residual, fit.residual)
    risk = torch.where(freedom > 0, ratio(fit.m * square, freedom**2), math.inf)
    return risk.to(fit.residual.dtype)


def _fit(method: Method, A: LinearOperator, b: Tensor, trace: Any, mask: Any) -> Iterate:
    """Return the method's result as a rule would see it, but differentiable."""
    batch = batch_shape("b", b, checked_operator(A).range_shape)
    trace = Hutchinson() if trace is None else trace
    if not isinstance(trace, Hutchinson) or trace.space != "data":
        raise ValueError(f"trace must be a torchrecon.Hutchinson with space='data', got {trace!r}")
    b = b.to(torch.promote_types(b.dtype, torch.float32))
    if mask is not None:
        mask = ray_mask(mask, A.range_shape)
        b = torch.where(mask.to(b.device), b, 0)
    all_finite("b", b, "repair them, or leave those rays out with mask=")
    rays = System(A, mask).rays(b)
    if rays.count == 0:
        raise ValueError("no ray in use crosses the volume: check the geometry and the mask")

    def images(data: Tensor) -> Tensor:
        shape = (*batch, *A.domain_shape)
        return image_of(checked_state("method", method(data), shape)).to(b.dtype)

    probes, size = Probes.draw(trace, rays.space, rays.used), nudge_size(b, rays)
    runs = [respond(images, (b,), (size * w,)) for w in probes.vectors]
    x = runs[0][0]
    changes = torch.stack([A(change) / size for _, change in runs])
    overlaps = rays.space.dot(probes.vectors.unflatten(0, (-1, *[1] * len(batch))), changes)
    residual = rays.used * (b - A(x))
    return Iterate(0, rays, lambda: residual, lambda: residual, lambda: x, trace._combine(overlaps))
