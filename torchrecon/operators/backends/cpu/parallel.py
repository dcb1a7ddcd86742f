"""Parallel rays within the slices of a volume: every slice is one more sample of a 2D scan."""

import math
from dataclasses import dataclass

import numpy as np

from torchrecon.operators.backends.cpu import threads
from torchrecon.operators.backends.cpu.grid import BEAM, COLUMN, CORNER, ROW, GridRays
from torchrecon.operators.backends.cpu.layout import Array, aligned_zeros, transpose_blocks
from torchrecon.operators.backends.cpu.parallel_kernels import gather_single, gather_tile
from torchrecon.operators.backends.cpu.resample import MARGIN
from torchrecon.operators.backends.cpu.simd import WIDTH

# From this many samples on, a partly empty tile is faster than taking them one by one.
_LEAST_IN_TILE = {np.dtype(np.float32): 5, np.dtype(np.float64): 3}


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
    def of_first_sample(self) -> Array:
        return self.samples[0].T if self.are_columns else self.samples[0]

    def transfer(self, span: tuple[int, int], tile: Array, origin: int, unpack: bool) -> None:
        """Copy lines into `tile`, which is (lines, positions · WIDTH), or add them back from it."""
        count, rows, columns = self.samples.shape
        indices, pitch = self.indices[slice(*span)], tile.shape[1]
        if self.are_columns:
            starts, run = np.arange(rows) * columns + indices[0], len(indices)
            in_tile = (tile.reshape(-1), origin + np.arange(rows) * WIDTH, pitch)
        else:
            starts, run = indices * columns, columns
            in_tile = (tile.reshape(-1), origin + np.arange(len(indices)) * pitch, WIDTH)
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
        (_gather_one if len(images) == 1 else _gather_many)(source, target, table, adjoint, workers)


def _whole_vectors(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _gather_one(source: _Lines, target: _Lines, table: Array, adjoint: bool, workers: int) -> None:
    dtype, lines = source.samples.dtype, len(source.indices)
    pitch = MARGIN + source.length
    padded = np.zeros((lines + 1, pitch), dtype)  # neighbouring lines share a margin
    padded[:lines, MARGIN:] = source.of_first_sample[source.indices]
    given = (padded.reshape(-1), MARGIN, pitch, lines, source.length)

    def gather(span: tuple[int, int]) -> None:
        sums = aligned_zeros((span[1] - span[0], _whole_vectors(target.length)), dtype)
        gather_single(*given, sums, span[0], target.length, table, adjoint)
        target.of_first_sample[target.indices[slice(*span)]] += sums[:, : target.length]

    threads.run(gather, threads.shares(len(target.indices), workers), workers)


def _gather_many(source: _Lines, target: _Lines, table: Array, adjoint: bool, workers: int) -> None:
    dtype, lines = source.samples.dtype, len(source.indices)
    border = 2 * math.ceil(table[:, 3].max()) + 1
    origin = border * WIDTH
    # An odd number of cache lines from one line to the next spreads them over the cache's sets.
    tile = aligned_zeros((lines, ((source.length + 2 * border) | 1) * WIDTH), dtype)
    given = (tile.reshape(-1), origin, tile.shape[1], lines, source.length)

    def pack(span: tuple[int, int]) -> None:
        source.transfer(span, tile[slice(*span)], origin, unpack=False)

    def gather(span: tuple[int, int]) -> None:
        sums = aligned_zeros(
            (span[1] - span[0], (_whole_vectors(target.length) + 1) * WIDTH), dtype
        )
        gather_tile(*given, sums, span[0], target.length, table, adjoint)
        target.transfer(span, sums, 0, unpack=True)

    threads.run(pack, threads.spans(lines, _whole_vectors(-(-lines // workers))), workers)
    threads.run(gather, threads.spans(len(target.indices), WIDTH), workers)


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
        count, left = len(images), len(images) % WIDTH
        tiled = count - left if left < _LEAST_IN_TILE[images.dtype] else count

        def project(span: tuple[int, int], workers: int = 1) -> None:
            for sweep in self._sweeps:
                sweep.apply(images[slice(*span)], sinograms[slice(*span)], adjoint, workers)

        for jobs in (threads.spans(tiled, WIDTH), [(i, i + 1) for i in range(tiled, count)]):
            # Threads take whole jobs while there is one for each, and share those left over.
            workers = threads.threads_for(self._work * len(jobs))
            whole = len(jobs) - len(jobs) % workers
            threads.run(project, jobs[:whole], workers)
            for job in jobs[whole:]:
                project(job, threads.threads_for(self._work))
