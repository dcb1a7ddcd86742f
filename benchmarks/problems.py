"""The scans and data that the benchmarks share."""

import math

import torch
from torch import Tensor

import torchrecon as tr
from torchrecon import simulate


def projector(beam: str, size: int, views: int, slices: int | None = None) -> tr.Projector:
    """Return a scan whose detector covers the image's diagonal, with one voxel to a pixel."""
    columns = round(size * math.sqrt(2))
    shape, detector = (
        ((size, size), columns) if slices is None else ((slices, size, size), (slices, columns))
    )
    if beam == "parallel":
        return tr.Projector(tr.Volume(shape), tr.ParallelBeam(views, detector))
    kind = tr.FanBeam if beam == "fan" else tr.ConeBeam
    scan = kind(views, detector, source_origin=2 * size, origin_detector=size, detector_spacing=1.5)
    return tr.Projector(tr.Volume(shape), scan)


def rock_data(A: tr.Projector, device: torch.device, level: float = 0.01) -> tuple[Tensor, float]:
    """Return the porous rock's data with Poisson noise, and the noise's root mean square."""
    clean = A(simulate.porous_rock(A.domain_shape).to(device))
    b = simulate.poisson_noise(clean, level, peak=2)
    return b, float((b - clean).square().mean().sqrt())
