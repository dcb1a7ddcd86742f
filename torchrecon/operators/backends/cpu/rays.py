"""Joseph's method for any rays, one at a time, vectorised over the batch."""

import numpy as np

from torchrecon.operators.backends.cpu import threads
from torchrecon.operators.backends.cpu.grid import (
    Geometry,
    GridRays,
    main_axis,
    planes_ahead,
    ray,
    side_axes,
    step_length,
    track,
)
from torchrecon.operators.backends.cpu.layout import Array, aligned_zeros
from torchrecon.operators.backends.cpu.simd import WIDTH, add_to, inlined, kernel, load, zeros

# The planes that all rays cross before any moves on, so that they stay in the cache.
_BAND_BYTES = 2**19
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


@kernel
def _trace(
    volume: Array, strides: tuple[int, ...], sinogram: Array, geometry: Geometry,
    axis: int, planes: tuple[int, int], views: Array, adjoint: bool, lanes: tuple[int, ...],
) -> None:  # fmt: skip
    """Follow the rays whose main axis is `axis` through some of its planes."""
    rows, all_views, columns, _ = sinogram.shape
    side, other = side_axes(axis)
    across, beside, above = strides[axis], strides[side], strides[other]
    is_2d = strides[0] == 0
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
                length = step_length(geometry, direction, axis)
                pixel = ((i * all_views + view) * columns + j) * len(lanes)
                value = load(sinogram, pixel, lanes) * length if adjoint else zeros(volume, lanes)
                p, q, plane = p0 + first * dp, q0 + first * dq, (first + 1) * across
                for _ in range(first, stop):
                    u = int(p)
                    at = plane + u * beside
                    if is_2d and adjoint:
                        _add_pair(volume, at, beside, p - u, value)
                    elif is_2d:
                        value += _pair(volume, at, beside, p - u, lanes)
                    else:
                        v = int(q)
                        at += v * above
                        if adjoint:
                            upper = value * (q - v)
                            _add_pair(volume, at, beside, p - u, value - upper)
                            _add_pair(volume, at + above, beside, p - u, upper)
                        else:
                            lower = _pair(volume, at, beside, p - u, lanes)
                            upper = _pair(volume, at + above, beside, p - u, lanes)
                            value += lower + (upper - lower) * (q - v)
                    p, q, plane = p + dp, q + dq, plane + across
                if not adjoint:
                    add_to(sinogram, pixel, value * length)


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
        rays, count = self._rays, len(volumes)
        is_2d = len(rays.volume.shape) == 2
        # A border of zeros stands in for bounds tests. Odd sizes spread rows over the cache.
        slices, rows, columns = ((size + 3) | 1 for size in rays.shape)
        volume = aligned_zeros((1 if is_2d else slices, rows, columns, width), volumes.dtype)
        inside = volume[0 if is_2d else 1 :, 1:, 1:][tuple(map(slice, (*rays.shape, count)))]
        strides = (0 if is_2d else rows * columns * width, columns * width, width)
        sinogram = aligned_zeros((*rays.data_shape, width), volumes.dtype)
        if adjoint:
            sinogram[..., :count] = np.moveaxis(sinograms, 0, -1)
        else:
            inside[...] = np.moveaxis(volumes, 0, -1)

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
                tasks = [(axis, span, views) for span in threads.spans(size, -(-size // workers))]
            else:
                shares = threads.shares(len(views), workers)
                tasks = [(axis, (0, size), views[slice(*span)]) for span in shares]
            threads.run(trace, tasks, workers)

        if adjoint:
            volumes[...] = np.moveaxis(inside, -1, 0)
        else:
            sinograms[...] = np.moveaxis(sinogram[..., :count], -1, 0)
