"""Parallel rays within the slices of a volume: every slice is one more sample of a 2D scan."""

import math
from dataclasses import dataclass

import numpy as np

from torchrecon._operators.backends.cpu import threads
from torchrecon._operators.backends.cpu.grid import BEAM, COLUMN, CORNER, ROW, GridRays
from torchrecon._operators.backends.cpu.layout import Array, aligned_zeros, transpose_blocks
from torchrecon._operators.backends.cpu.parallel_kernels import Lines, gather_few, gather_tile
from torchrecon._operators.backends.cpu.simd import HAS_AVX512, WIDTH

# From this many samples on, a partly empty tile is faster than vectors along the lines.
_LEAST_IN_TILE = {np.dtype(np.float32): 8 if HAS_AVX512 else 5, np.dtype(np.float64): 3}
# A tile of two vectors loads each weight once for both.
_WIDEST = 2 * WIDTH
# A tile of fewer elements stays in the cache, and short tasks on it would mostly wait for the GIL.
_SMALL_TILE = 2**18


@dataclass(frozen=True)
class _Lines:
    """Some rows, or some columns, of each sample in a (samples, rows, columns) array."""

    samples: Array
    indices: Array
    are_columns: bool = False

    @property
    def length(self) -> int:
        return self.samples.shape[1 if self.are_columns else 2]

    @property
    def strided(self) -> Lines:
        pitch = self.samples.shape[2]
        starts, stride = (self.indices, pitch) if self.are_columns else (self.indices * pitch, 1)
        return self.samples.reshape(len(self.samples), -1), starts, stride, self.length

    def transfer(
        self, span: tuple[int, int], tile: Array, width: int, origin: int, unpack: bool
    ) -> None:
        """Copy lines into `tile`, which is (lines, positions · width), or add them back from it."""
        count, rows, columns = self.samples.shape
        indices, pitch = self.indices[slice(*span)], tile.shape[1]
        if self.are_columns:
            starts, run = np.arange(rows) * columns + indices[0], len(indices)
            in_tile = (tile.reshape(-1), origin + np.arange(rows) * width, pitch)
        else:
            starts, run = indices * columns, columns
            in_tile = (tile.reshape(-1), origin + np.arange(len(indices)) * pitch, width)
        in_samples = (self.samples.reshape(-1), starts, rows * columns)
        if unpack:
            transpose_blocks(*in_tile, *in_samples, run, count, True)
        else:
            transpose_blocks(*in_samples, *in_tile, count, run, False)


class _Sweep:
    """The views whose rays cross every image row (axis 1) or every image column (axis 2)."""

    def __init__(self, rays: GridRays, axis: int, views: Array) -> None:
        self.axis, side = axis, 3 - axis
        slopes = rays.views[views, BEAM, side] / rays.views[views, BEAM, axis]
        order = np.argsort(slopes, kind="stable")  # similar views read the same pixels
        self.views, shear = views[order], slopes[order]
        corner, column = rays.views[self.views, CORNER], rays.views[self.views, COLUMN]
        start = corner[:, side] - corner[:, axis] * shear
        step = column[:, side] - column[:, axis] * shear
        height = np.hypot(rays.voxel_size[axis], shear * rays.voxel_size[side])
        self.forward = np.stack([start, step, shear, np.ones_like(step), height, height], axis=1)
        back = [-start / step, 1 / step, -shear / step, 1 / abs(step), height, height * abs(step)]
        self.back = np.stack(back, axis=1)

    def apply(self, images: Array, sinograms: Array, adjoint: bool, workers: int) -> None:
        image = _Lines(images, np.arange(images.shape[self.axis]), are_columns=self.axis == 2)
        views = _Lines(sinograms, self.views)
        source, target, table = (
            (views, image, self.back) if adjoint else (image, views, self.forward)
        )
        if len(images) >= _LEAST_IN_TILE[images.dtype]:
            _gather_tile(source, target, table, adjoint, workers)
            return
        lines = source.strided, target.strided
        shares = threads.one_each(len(target.indices), workers)
        threads.run(lambda span: gather_few(*lines, span, table, adjoint), shares, workers)


def _whole_vectors(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _gather_tile(source: _Lines, target: _Lines, table: Array, adjoint: bool, workers: int) -> None:
    dtype, lines, count = source.samples.dtype, len(source.indices), len(source.samples)
    width = WIDTH // 2 if count <= WIDTH // 2 else _whole_vectors(count)
    border = 2 * math.ceil(table[:, 3].max()) + 1
    origin, lanes = border * width, tuple(range(width))
    # An odd number of cache lines from one line to the next spreads them over the cache's sets.
    pitch, room = (
        _whole_vectors(n * width) | WIDTH for n in (source.length + 2 * border, target.length)
    )
    tile = aligned_zeros((lines, pitch), dtype)
    given = (tile.reshape(-1), origin, pitch, lines, source.length)

    def pack(span: tuple[int, int]) -> None:
        source.transfer(span, tile[slice(*span)], width, origin, unpack=False)

    def gather(span: tuple[int, int]) -> None:
        sums = aligned_zeros((span[1] - span[0], room), dtype)
        gather_tile(*given, sums, span[0], target.length, table, adjoint, lanes)
        target.transfer(span, sums, width, 0, unpack=True)

    packers, targets = min(workers, 1 + tile.size // _SMALL_TILE), len(target.indices)
    is_small = tile.size < _SMALL_TILE
    shares = threads.one_each(targets, workers) if is_small else threads.spans(targets, WIDTH)
    threads.run(pack, threads.spans(lines, _whole_vectors(-(-lines // packers))), packers)
    threads.run(gather, shares, workers)


class ParallelSlices:
    @staticmethod
    def fits(rays: GridRays) -> bool:
        """Whether the rays are parallel, and detector row i looks through slice i alone."""
        if rays.divergent or rays.shape[0] != rays.data_shape[0]:
            return False
        aligned = np.zeros_like(rays.views)
        aligned[:, ROW, 0] = len(rays.volume.shape) - 2
        errors = abs(rays.views - aligned)
        return bool(max(errors[:, :, 0].max(), errors[:, ROW].max()) < 1e-13)

    def __init__(self, rays: GridRays) -> None:
        _, dy, dx = abs(rays.views[:, BEAM].T)
        groups = {1: np.flatnonzero(dy >= dx), 2: np.flatnonzero(dy < dx)}
        self._sweeps = [_Sweep(rays, axis, views) for axis, views in groups.items() if len(views)]
        self._work = rays.work // rays.shape[0]

    def apply(self, volumes: Array, sinograms: Array, adjoint: bool) -> None:
        images, sinograms = (array.reshape(-1, *array.shape[2:]) for array in (volumes, sinograms))

        def project(span: tuple[int, int], workers: int = 1) -> None:
            for sweep in self._sweeps:
                sweep.apply(images[slice(*span)], sinograms[slice(*span)], adjoint, workers)

        # Threads take whole tiles while there is one for each, and share the work of the rest.
        count, workers = len(images), threads.threads_for(self._work * len(images))
        start = count - count % (_WIDEST * workers)
        threads.run(project, threads.spans(start, _WIDEST), workers)
        while left := count - start:
            size = min(left, _WIDEST if left >= WIDTH + _LEAST_IN_TILE[images.dtype] else WIDTH)
            project((start, start + size), threads.threads_for(self._work * size))
            start += size
