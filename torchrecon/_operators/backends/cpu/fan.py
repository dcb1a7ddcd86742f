"""Fan beams, whose float32 images are projected in strips. All else is done as for any rays."""

from functools import cached_property

import numpy as np

from torchrecon._operators.backends.cpu import threads
from torchrecon._operators.backends.cpu.grid import BEAM, COLUMN, CORNER, GridRays
from torchrecon._operators.backends.cpu.layout import Array
from torchrecon._operators.backends.cpu.lines import Lines, sum_strips
from torchrecon._operators.backends.cpu.rays import AnyRays
from torchrecon._operators.backends.cpu.simd import HAS_AVX512, WIDTH
from torchrecon._operators.backends.cpu.strip_kernels import gather_fan, lanes_for

_MOST_IN_STRIPS = 8 if HAS_AVX512 else 2


class _Sweep:
    """The rays that run mainly along `axis`. In each view they are neighbours."""

    def __init__(self, rays: GridRays, axis: int, is_own: Array, directions: Array) -> None:
        self._axis, self._views, side = axis, np.flatnonzero(is_own.any(axis=1)), 3 - axis
        is_own, directions = is_own[self._views], directions[self._views]
        first, stop = is_own.argmax(axis=1), is_own.shape[1] - is_own[:, ::-1].argmax(axis=1)
        # The other lanes of a strip repeat the nearest of these rays, and get no length.
        nearest = np.arange(is_own.shape[1] + WIDTH).clip(first[:, None], stop[:, None] - 1)
        directions = np.take_along_axis(directions, nearest[..., None], axis=1)
        slopes, sources = (
            directions[..., side] / directions[..., axis],
            rays.views[self._views, BEAM],
        )
        lengths = np.hypot(rays.voxel_size[axis], slopes[:, :-WIDTH] * rays.voxel_size[side])
        self._lengths = (lengths * is_own).astype(np.float32)
        depth = abs(np.array([-1, rays.shape[axis]]) - sources[:, axis, None]).max(axis=1)
        lanes = lanes_for(max(1, (abs(np.diff(slopes)).max(axis=1) * depth).max()))
        courses = np.column_stack([sources[:, [axis, side]], directions[:, 0, axis]])
        self._settings = (courses, slopes, np.stack([first, stop], axis=1), lanes)

    def project(self, images: Array, sinograms: Array, workers: int) -> None:
        image, views = Lines.of_images(images, self._axis), Lines(sinograms, self._views)
        views.add(sum_strips(image, views, workers, gather_fan, self._settings) * self._lengths)


class FanRays(AnyRays):
    @staticmethod
    def fits(rays: GridRays) -> bool:
        """Whether this is a fan in a plane, and one of less than 90° in every view."""
        first, last = rays.corner_directions()[:2]
        return rays.divergent and len(rays.volume.shape) == 2 and (first * last).sum(1).min() > 0

    def __init__(self, rays: GridRays) -> None:
        super().__init__(rays)
        self._rays = rays

    @cached_property
    def _strip_sweeps(self) -> list[_Sweep]:
        views, columns = self._rays.views[:, None], np.arange(self._rays.data_shape[2])[:, None]
        directions = views[:, :, CORNER] + columns * views[:, :, COLUMN] - views[:, :, BEAM]
        is_steep = abs(directions[..., 1]) >= abs(directions[..., 2])
        shares = {1: is_steep, 2: ~is_steep}.items()
        return [_Sweep(self._rays, axis, own, directions) for axis, own in shares if own.any()]

    def _apply_to_tile(self, volumes: Array, sinograms: Array, adjoint: bool) -> None:
        if adjoint or volumes.dtype != np.float32 or len(volumes) > _MOST_IN_STRIPS:
            super()._apply_to_tile(volumes, sinograms, adjoint)
            return
        for sweep in self._strip_sweeps:
            sweep.project(volumes[:, 0], sinograms[:, 0], threads.threads_for(self._work))
