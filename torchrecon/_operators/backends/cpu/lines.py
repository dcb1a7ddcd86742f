"""Lines of images and of sinograms, and their layouts for the kernels that work in a plane."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchrecon._operators.backends.cpu import threads
from torchrecon._operators.backends.cpu.layout import Array, aligned_zeros, transpose_blocks
from torchrecon._operators.backends.cpu.simd import LINE_LANES, WIDTH
from torchrecon._operators.backends.cpu.strip_kernels import MARGIN

# This many samples share the places and weights of a strip. Half as many go faster one by one.
_TOGETHER = 4
_WIDTHS = {n: (tuple(range(n)), tuple(range(n * len(LINE_LANES)))) for n in (1, _TOGETHER)}


@dataclass(frozen=True)
class Lines:
    """Some rows, or all columns, of each sample in a (samples, rows, columns) array."""

    samples: Array
    indices: Array
    are_columns: bool = False

    @staticmethod
    def of_images(images: Array, axis: int) -> "Lines":
        return Lines(images, np.arange(images.shape[axis]), are_columns=axis == 2)

    @property
    def length(self) -> int:
        return self.samples.shape[1 if self.are_columns else 2]

    def read(self) -> Array:
        """Return the lines as (samples, lines, positions)."""
        return self.samples.swapaxes(1, 2) if self.are_columns else self.samples[:, self.indices]

    def add(self, values: Array) -> None:
        if self.are_columns:
            self.samples[...] += values.swapaxes(1, 2)
        else:
            self.samples[:, self.indices] += values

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


def whole_vectors(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def odd_pitch(count: int) -> int:
    """An odd number of cache lines from one line to the next spreads them over the cache's sets."""
    return whole_vectors(count) | WIDTH


def sum_strips(
    source: Lines, target: Lines, workers: int,
    gather: Callable[..., None], settings: tuple[Any, ...],
) -> Array:  # fmt: skip
    """Return the target lines that a strip kernel adds up."""
    count, targets = len(source.samples), len(target.indices)
    alone = count % _TOGETHER if count % _TOGETHER <= _TOGETHER // 2 else 0
    room = -(-(count - alone) // _TOGETHER) * _TOGETHER + alone
    padded = aligned_zeros(
        (room, len(source.indices), odd_pitch(source.length + 2 * MARGIN)), np.float32
    )
    padded[:count, :, MARGIN : MARGIN + source.length] = source.read()
    sums = aligned_zeros((room, targets, odd_pitch(target.length + WIDTH)), np.float32)

    def gather_all(span: tuple[int, int]) -> None:
        if count > alone:
            gather(padded[alone:], sums[alone:], span, _WIDTHS[_TOGETHER], *settings)
        if alone:
            gather(padded[:alone], sums[:alone], span, _WIDTHS[1], *settings)

    threads.run(gather_all, threads.one_each(targets, workers), workers)
    return sums[:count, :, : target.length]
