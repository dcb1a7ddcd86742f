"""Fan beams, whose float32 images are projected in strips. All else is done as for any rays."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from torchrecon._operators.backends.cpu.compiling import kernel
from torchrecon._operators.backends.cpu.grid import BEAM, COLUMN, CORNER, GridRays, planes_ahead
from torchrecon._operators.backends.cpu.layout import Array
from torchrecon._operators.backends.cpu.lines import Lines, gather_strips
from torchrecon._operators.backends.cpu.rays import AnyRays
from torchrecon._operators.backends.cpu.shuffles import repeat
from torchrecon._operators.backends.cpu.simd import (
    HAS_AVX512,
    LINE_LANES,
    WIDTH,
    fixed,
    load,
    ramp,
    read,
    where_less,
    zeros,
)
from torchrecon._operators.backends.cpu.strips import (
    BAND,
    BITS,
    MARGIN,
    VECTOR_BITS,
    add_strip,
    is_on_line,
    lanes_for,
    look_up,
    pack,
    scratch,
    unpack,
)
from torchrecon._operators.backends.cpu.teams import Team, in_team

# Strips of AVX2's width lose to ray by ray for more samples than this.
_MOST_IN_STRIPS = math.inf if HAS_AVX512 else 5


def _fan_share(index: int, count: int, arguments: Any) -> None:
    """Ray j of a view crosses image line l at position origin + (l − level)·slope."""
    source, target, samples, widths, (courses, spans, slopes, lengths, lanes) = arguments
    first, band, sums = scratch(index, count, source, target, len(widths[0]))
    for sample in range(samples[0], samples[1], len(widths[0])):
        for top in range(0, len(source[1]), BAND):
            _, bottom = pack(source, sample, top, band)
            for view in range(first, first + sums.shape[1]):
                level, origin, heading = (
                    courses[view, 0],
                    courses[view, 1],
                    courses[view, 2],
                )
                start, stop = planes_ahead(True, level, heading, top, bottom)
                for j in range(spans[view, 0], spans[view, 1], lanes):
                    at, total = view * slopes.shape[1] + j, zeros(band, widths[1])
                    ends = read(slopes, at), read(slopes, at + lanes - 1)
                    lowest = min(ends) if heading > 0 else max(ends)
                    place = int((origin + MARGIN + (start - level) * lowest) * 2.0**BITS)
                    shear, apart = int(lowest * 2.0**BITS), load(slopes, at, LINE_LANES) - lowest
                    apart = where_less(ramp(slopes, LINE_LANES), lanes, apart, 0)
                    spread, widening = fixed(apart * (start - level), band), fixed(apart, band)
                    for line in range(start - top, stop - top):
                        window = place >> BITS
                        if is_on_line(band, window):
                            left, right, bits = look_up(band, line, window, place, spread, widths)
                            fraction = repeat(bits * 2.0**-VECTOR_BITS, widths[1])
                            total += left + (right - left) * fraction
                        place, spread = place + shear, spread + widening
                    length = load(lengths, at, LINE_LANES)
                    add_strip(sums, view - first, j, total, lanes, length, widths)
        unpack(sums, target, sample, first)


_fan_team = in_team(_fan_share)


@kernel
def _gather_fan(team: Team, arguments: Any) -> None:
    _fan_team(team, arguments)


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
        lengths = np.hypot(rays.voxel_size[axis], slopes * rays.voxel_size[side])
        lengths = (lengths * np.pad(is_own, ((0, 0), (0, WIDTH)))).astype(np.float32)
        depth = abs(np.array([-1, rays.shape[axis]]) - sources[:, axis, None]).max(axis=1)
        lanes = lanes_for(max(1, (abs(np.diff(slopes)).max(axis=1) * depth).max()))
        courses = np.column_stack([sources[:, [axis, side]], directions[:, 0, axis]])
        self._settings = (courses, np.stack([first, stop], axis=1), slopes, lengths, lanes)

    def project(self, images: Array, sinograms: Array, work: int) -> None:
        image, views = Lines.of_images(images, self._axis), Lines(sinograms, self._views)
        gather_strips(_gather_fan, image, views, work, *self._settings)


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

    def apply(self, volumes: Array, sinograms: Array, adjoint: bool) -> None:
        if adjoint or volumes.dtype != np.float32 or len(volumes) > _MOST_IN_STRIPS:
            super().apply(volumes, sinograms, adjoint)
            return
        for sweep in self._strip_sweeps:
            sweep.project(volumes[:, 0], sinograms[:, 0], self._work)
