"""Shifts, blurs and bins the views in one step.

A Gaussian treats the noise alike at every fraction of a pixel. Linear interpolation would smooth
it most at half pixels, and so draw the shifts there.
"""

import math

import torch
from torch import Tensor

# The Gaussian's standard deviation in binned pixels, and how many of those it reaches.
BLUR, _REACH = 0.8, 3.5


def resample(views: Tensor, shifts: Tensor, bins: tuple[int, int]) -> Tensor:
    """Undo (views, 2) shifts in (rows, views, columns). Past the detector, its edge goes on."""
    views = _along_rows(views, shifts[:, 1], bins[1])
    if len(views) == 1:
        return views
    return _along_rows(views.transpose(0, 2), shifts[:, 0], bins[0]).transpose(0, 2)


def coverage(shape: torch.Size, shifts: Tensor, bins: tuple[int, int]) -> Tensor:
    """Return the share of each resampled pixel that comes from the detector itself."""

    def along(count: int, axis: int) -> Tensor:
        size = -(-count // bins[axis])
        places = (torch.arange(size, device=shifts.device) - (size - 1) / 2) * bins[axis]
        inside = count / 2 - (places + shifts[:, axis, None]).abs()
        return (1 + torch.erf(inside / (math.sqrt(2) * BLUR * bins[axis]))) / 2

    columns = along(shape[2], 1)[None]
    return columns if shape[0] == 1 else along(shape[0], 0).T[..., None] * columns


def _along_rows(views: Tensor, shifts: Tensor, step: int) -> Tensor:
    count, reach = views.shape[2], math.ceil(_REACH * BLUR * step)
    size = -(-count // step)
    first = shifts[:, None] + (count - 1 - (size - 1) * step) / 2
    taps = torch.arange(-reach, reach + 2, device=views.device)
    weights = torch.softmax(-0.5 * ((taps - (first - first.floor())) / (BLUR * step)) ** 2, 1)
    index = first.floor().long() + torch.arange(
        -reach, (size - 1) * step + reach + 2, device=views.device
    )
    lines = views.gather(2, index.clamp(0, count - 1).expand(len(views), -1, -1))
    result = views.new_zeros(*views.shape[:2], size)
    for tap, weight in enumerate(weights.T):
        result.addcmul_(lines[..., tap::step][..., :size], weight[:, None])
    return result
