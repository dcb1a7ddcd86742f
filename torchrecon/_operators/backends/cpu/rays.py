"""Joseph's method for any rays, one at a time, vectorised over the batch."""

import numpy as np

from torchrecon._operators.backends.cpu import threads
from torchrecon._operators.backends.cpu.compiling import inlined, kernel
from torchrecon._operators.backends.cpu.grid import (
    Geometry,
    GridRays,
    main_axis,
    planes_ahead,
    ray,
    side_axes,
    step_length,
    track,
)
from torchrecon._operators.backends.cpu.layout import Array, aligned_zeros, transpose_blocks
from torchrecon._operators.backends.cpu.simd import (
    LANES,
    WIDTH,
    add_to,
    convert,
    load,
    ramp,
    read,
    split,
    store,
    zeros,
)

# The planes that all rays cross before any moves on, so that they stay in the cache.
_BAND_BYTES = 2**20
_THINNEST_BAND = 64


@inlined
def _pair(array: Array, at: int, stride: int, weight: float, lanes: tuple[int, ...]) -> Array:
    near = load(array, at, lanes)
    return near + (load(array, at + stride, lanes) - near) * weight


@inlined
def _add_pair(array: Array, at: int, stride: int, weight: float, value: Array) -> None:
    far = value * weight
    add_to(array, at, value - far)
    add_to(array, at + stride, far)


@inlined
def _tabulate(start: float, slope: float, count: int, cells: Array, weights: Array) -> None:
    """Split start + slope·(0, 1, …) into cells and weights, in a vector loop of its own."""
    steps = ramp(np.float64, LANES) * slope
    for at in range(0, count, WIDTH):
        index, fraction = split(steps + (start + at * slope))
        store(cells, at, index)
        store(weights, at, convert(fraction, weights))


@kernel
def _trace(
    volume: Array, strides: tuple[int, ...], sinogram: Array, geometry: Geometry,
    axis: int, planes: tuple[int, int], views: Array, adjoint: bool, lanes: tuple[int, ...],
) -> None:  # fmt: skip
    """Follow the rays whose main axis is `axis` through some of its planes."""
    rows, all_views, columns, _ = sinogram.shape
    side, other = side_axes(axis)
    across, beside, above = strides[axis], strides[side], strides[other]
    is_2d, room = strides[0] == 0, planes[1] - planes[0] + WIDTH
    us, vs = np.empty(room, np.int32), np.empty(room, np.int32)
    u_weights, v_weights = np.empty(room, volume.dtype), np.empty(room, volume.dtype)
    for view in views:
        for i in range(rows):
            for j in range(columns):
                point, direction = ray(geometry, view, i, j)
                if main_axis(direction) != axis:
                    continue
                first, stop = planes_ahead(geometry, point, direction, axis, planes[0], planes[1])
                p0, dp, first, stop = track(geometry, point, direction, axis, side, first, stop)
                q0, dq, first, stop = track(geometry, point, direction, axis, other, first, stop)
                if first >= stop:
                    continue
                _tabulate(p0 + first * dp, dp, stop - first, us, u_weights)
                if not is_2d:
                    _tabulate(q0 + first * dq, dq, stop - first, vs, v_weights)
                length = step_length(geometry, direction, axis)
                pixel = ((i * all_views + view) * columns + j) * len(lanes)
                value = load(sinogram, pixel, lanes) * length if adjoint else zeros(volume, lanes)
                spare = zeros(volume, lanes)  # two sums take turns, to hide an addition's latency
                for k in range(stop - first):
                    at, u = (first + k + 1) * across + read(us, k) * beside, read(u_weights, k)
                    if is_2d and adjoint:
                        _add_pair(volume, at, beside, u, value)
                    elif is_2d:
                        value, spare = spare, value + _pair(volume, at, beside, u, lanes)
                    elif adjoint:
                        at, upper = at + read(vs, k) * above, value * read(v_weights, k)
                        _add_pair(volume, at, beside, u, value - upper)
                        _add_pair(volume, at + above, beside, u, upper)
                    else:
                        at += read(vs, k) * above
                        lower = _pair(volume, at, beside, u, lanes)
                        upper = _pair(volume, at + above, beside, u, lanes)
                        value += lower + (upper - lower) * read(v_weights, k)
                if not adjoint:
                    add_to(sinogram, pixel, (value + spare) * length)


@kernel
def _main_axes(geometry: Geometry, rows: int, columns: int) -> Array:
    used = np.zeros((3, len(geometry[0])), np.bool_)
    for view in range(used.shape[1]):
        for i in range(rows):
            for j in range(columns):
                used[main_axis(ray(geometry, view, i, j)[1]), view] = True
    return used


class AnyRays:
    def __init__(self, rays: GridRays) -> None:
        self._rays = rays
        used = _main_axes(rays.geometry, rays.data_shape[0], rays.data_shape[2])
        self._views = {axis: np.flatnonzero(used[axis]) for axis in range(3) if used[axis].any()}

    def apply(self, volumes: Array, sinograms: Array, adjoint: bool) -> None:
        start = 0
        while left := len(volumes) - start:
            width = WIDTH if left > 8 else 4 if left > 1 else 1
            tile = slice(start, start + min(left, width))
            self._apply_to_tile(volumes[tile], sinograms[tile], adjoint, width)
            start = tile.stop

    def _apply_to_tile(self, volumes: Array, sinograms: Array, adjoint: bool, width: int) -> None:
        rays = self._rays
        is_2d = len(rays.volume.shape) == 2
        # A border of zeros stands in for bounds tests. Odd sizes spread rows over the cache.
        slices, rows, columns = ((size + 3) | 1 for size in rays.shape)
        volume = aligned_zeros((1 if is_2d else slices, rows, columns, width), volumes.dtype)
        strides = (0 if is_2d else rows * columns * width, columns * width, width)
        sinogram = aligned_zeros((*rays.data_shape, width), volumes.dtype)
        z, y = np.indices(rays.shape[:2]).reshape(2, -1) + 1
        in_volume = (volumes, volume, z * strides[0] + y * strides[1] + strides[2])
        in_sinogram = (sinograms, sinogram, np.arange(0, sinogram.size, sinogram[0, 0].size))
        given, wanted = (in_sinogram, in_volume) if adjoint else (in_volume, in_sinogram)
        _interleave(given, undo=False)

        def trace(task: tuple[int, tuple[int, int], Array]) -> None:
            axis, (first, stop), views = task
            band = max(_THINNEST_BAND, _BAND_BYTES * rays.shape[axis] // volume.nbytes)
            for low, high in threads.spans(stop - first, band):
                _trace(volume, strides, sinogram, rays.geometry, axis, (first + low, first + high),
                       views, adjoint, tuple(range(width)))  # fmt: skip

        workers = threads.threads_for(4 * rays.work)
        for axis, views in self._views.items():
            # Threads share out what is written: the planes of the volume, or the views.
            size = rays.shape[axis]
            if adjoint:
                tasks = [(axis, span, views) for span in threads.one_each(size, workers)]
            else:
                shares = threads.shares(len(views), workers)
                tasks = [(axis, (0, size), views[slice(*span)]) for span in shares]
            threads.run(trace, tasks, workers)

        _interleave(wanted, undo=True)


def _interleave(arrays: tuple[Array, ...], undo: bool) -> None:
    """Copy the samples into the innermost axis of their tile, line by line, or back out of it."""
    samples, tile, line_starts = arrays
    count, length = len(samples), samples.shape[-1]
    plain = (samples.reshape(-1), np.arange(len(line_starts)) * length, samples[0].size)
    packed = (tile.reshape(-1), line_starts, tile.shape[-1])
    if undo:
        transpose_blocks(*packed, *plain, length, count, False)
    else:
        transpose_blocks(*plain, *packed, count, length, False)
