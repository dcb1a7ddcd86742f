"""ASTRA's 3D CUDA kernels, which read and write CUDA tensors where they are.

2D scans go through them too: the 2D kernels take one image at a time, need square pixels and
do not report failure.
"""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrecon._geometry import VectorBeam, Volume
from torchrecon._operators.backends.astra.borrowed import BorrowedSettings
from torchrecon._operators.backends.astra.geometry import (
    as_plane,
    scan_vectors,
    write_scan,
    write_vectors,
    write_volume,
)
from torchrecon._operators.backends.astra.library import gpu_turn, owned, require

# ASTRA never splits an array that is on the GPU, so each axis must fit a 3D texture on any GPU.
_LONGEST_AXIS = 4096


@dataclass(frozen=True)
class Launch:
    """The arguments of one call of ASTRA. The tensors are float32, contiguous and 3D."""

    volume_geometry: dict[str, Any]
    scan_geometry: dict[str, Any]
    volume: Tensor
    data: Tensor
    adjoint: bool


class AstraCuda:
    """Cuts a batch into launches. Planes of a parallel beam are the slices of one volume."""

    def __init__(
        self, volume: Volume, scan: VectorBeam, borrowed: BorrowedSettings | None = None
    ) -> None:
        self._shapes, self._borrowed = (volume.shape, scan.sinogram_shape), borrowed
        # Borrowed settings may include supersampling, which would mix the samples of a fold.
        if borrowed is None and (plane := as_plane(volume, scan)):
            volume, scan = plane
        self._divergent, self._is_plane = scan.source is not None, len(volume.shape) == 2
        self._unit = min(volume.voxel_size)
        self._voxel_size = (1, *np.divide(volume.voxel_size, self._unit))[-3:]
        vectors = scan_vectors(volume, scan, self._unit)
        if self._is_plane:
            vectors = np.pad(vectors, [(0, 0), (0, 1), (1, 0)])
            vectors[:, 3, 0] = 1
        runs = [slice(at, at + _LONGEST_AXIS) for at in range(0, len(vectors), _LONGEST_AXIS)]
        self._runs = [(views, write_vectors(vectors[views])) for views in runs]

    def apply(self, batch: Tensor, adjoint: bool) -> Tensor:
        # Host tensors are sent to the GPU by ASTRA.
        given = (batch if batch.is_cuda else batch.cpu()).float().contiguous()
        result = given.new_zeros(len(batch), *self._shapes[not adjoint])
        volumes, sinograms = (result, given) if adjoint else (given, result)
        for volume, data in zip(self._parts(volumes), self._parts(sinograms), strict=True):
            for views, vectors in self._runs:
                self._apply_views(volume, data, views, vectors, adjoint)
        result = result.to(batch)
        return result if self._unit == 1 else result.mul_(self._unit)

    def _parts(self, batch: Tensor) -> tuple[Tensor, ...]:
        if not self._is_plane:
            return batch.unbind()
        return batch.flatten(0, -3).split(1 if self._divergent else _LONGEST_AXIS)

    def _apply_views(
        self, volume: Tensor, data: Tensor, views: slice, vectors: str, adjoint: bool
    ) -> None:
        part, adding = data[:, views].contiguous(), adjoint and views.start > 0
        launch = Launch(
            write_volume(tuple(volume.shape), self._voxel_size),
            write_scan((data.shape[0], data.shape[2]), vectors, self._divergent),
            torch.zeros_like(volume) if adding else volume,
            part,
            adjoint,
        )
        with gpu_turn(volume.device):
            self._run(launch)
        if adding:
            volume += launch.volume
        elif not adjoint and part.shape != data.shape:
            data[:, views] = part

    def _run(self, launch: Launch) -> None:
        if self._borrowed is not None and (projector := self._borrowed.projector()) is not None:
            run_or_raise(projector, launch)
            return
        # The geometry is that of the linked arrays, so the projector needs only a token one.
        one_ray = write_scan((1, 1), "0,1,0,0,0,0,1,0,0,0,0,1", divergent=False)
        with self._new_projector(launch.volume_geometry, one_ray) as projector:
            run_or_raise(projector, launch)

    def _new_projector(
        self, volume: dict[str, Any], scan: dict[str, Any]
    ) -> AbstractContextManager[int]:
        config = {
            "type": "cuda3d",
            "VolumeGeometry": volume,
            "ProjectionGeometry": scan,
            # Without this, a fan's back projection would gain a second factor of magnification.
            "ProjectionKernel": "2d_weighting" if self._is_plane and self._divergent else "default",
        }
        return owned(require("astra").projector3d.create(config))


def run_or_raise(projector: int, launch: Launch) -> None:
    """Launch on linked arrays. ASTRA's direct calls would answer a failure with zeros."""
    astra = require("astra")
    experimental, link = require("astra.experimental"), astra.data3d.link
    project = experimental.do_composite_BP if launch.adjoint else experimental.do_composite_FP
    with (
        owned(link("-vol", launch.volume_geometry, launch.volume)) as volume,
        owned(link("-sino", launch.scan_geometry, launch.data)) as data,
    ):
        for is_last_try in (False, True):
            try:
                return project(projector, [volume], [data])
            except astra.log.AstraError as error:
                if is_last_try:
                    raise RuntimeError(
                        f"ASTRA could not project between shapes {tuple(launch.volume.shape)} and "
                        f"{tuple(launch.data.shape)} ({error}): it needs free GPU memory for a "
                        f"copy of its input, so try a smaller batch or volume"
                    ) from error
                torch.cuda.empty_cache()  # ASTRA cannot use the memory that torch keeps for reuse
