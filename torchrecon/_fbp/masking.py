"""Turns masked data into whole data whose filtered back projection is that of the rays in use."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._fbp.laminography import is_laminography
from torchrecon._fbp.orbit import Orbit
from torchrecon._fbp.weights import ray_weights
from torchrecon._gaps import filled
from torchrecon._modes import mapped_first
from torchrecon._operators import Projector, autograd
from torchrecon._operators.base import traits


def completed(A: Projector, b: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """Interpolate the gaps, and return that with a factor for each view and column.

    The factor is zero on the views that are missing whole, and gives their angles to the others.
    """
    rows = (-3,) if len(A.range_shape) == 3 else ()
    views = mask.any(dim=(*rows, -1))
    for axis in (-1, *rows, -2):
        b, mask = filled(b, mask, axis)
    factors = _view_factors(traits(A).handle, views.cpu(), A.range_shape[-1]).to(b)
    return b, factors.unsqueeze(-3) if rows else factors


@torch.library.custom_op("torchrecon::view_factors", mutates_args=())
def _view_factors(handle: Tensor, views: Tensor, columns: int) -> Tensor:
    A: Projector = autograd.find(handle)
    scan, factors = A.scan.to_vectors(), np.ones((*views.shape, columns))
    if (views.sum(-1) < 2).any():
        raise ValueError("the mask leaves fewer than two views, which fbp needs")
    if not (views.all() or is_laminography(scan)):  # which keeps the interpolated views
        whole = ray_weights(A.volume, Orbit(A.volume, scan))
        for sample in np.ndindex(views.shape[:-1]):
            (kept,), weights = views[sample].numpy().nonzero(), np.zeros_like(whole)
            weights[kept] = ray_weights(A.volume, Orbit(A.volume, scan._select_views(kept)))
            factors[sample] = weights / np.where(whole > 0, whole, 1)
    return torch.from_numpy(factors)


@_view_factors.register_fake
def _(handle: Tensor, views: Tensor, columns: int) -> Tensor:
    return views.new_empty(*views.shape, columns, dtype=torch.float64)


@_view_factors.register_vmap
def _(info: Any, axes: Any, handle: Tensor, views: Tensor, columns: int) -> tuple[Tensor, int]:
    return _view_factors(handle, mapped_first(views, axes[1], info), columns), 0
