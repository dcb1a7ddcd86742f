"""Projections in a plane for float32, with a strip of neighbouring rays or pixels in each vector.

A strip meets a source line in a short window, from which its lanes pick their values by a permute.
Where rays and pixels are spaced so unlike that the window would be too long, fewer lanes are used.

`source` and `sums` are (samples, lines, positions). Source lines have MARGIN zeros on each side.
"""

import math
from typing import Any

import numpy as np

from torchrecon._operators.backends.cpu.compiling import inlined, kernel
from torchrecon._operators.backends.cpu.grid import planes_ahead
from torchrecon._operators.backends.cpu.layout import Array, aligned_zeros
from torchrecon._operators.backends.cpu.lookups import FARTHEST, add_apart, neighbours
from torchrecon._operators.backends.cpu.shuffles import repeat
from torchrecon._operators.backends.cpu.simd import (
    HAS_AVX512,
    LINE_LANES,
    WIDTH,
    WINDOW,
    fixed,
    load,
    maximum,
    ramp,
    read,
    split_fixed,
    where_less,
    zeros,
)

MARGIN = WINDOW
# A group of target lines takes a band of source lines at a time, so that it stays in the cache.
_GROUP, _BAND = 8, 32
# Places on a line have this many fraction bits, of which vectors keep the first few.
_BITS, _VECTOR_BITS = 40, 26
_STRIP = len(LINE_LANES)

# Lane numbers for the samples that are taken together, and for a strip of each.
Widths = tuple[tuple[int, ...], tuple[int, ...]]


def lanes_for(step: float) -> int:
    """Return how many positions, `step` apart, fit in a window."""
    return min(_STRIP, int(FARTHEST / step + 1e-9) + 1)


def parallel_table(hats: Array) -> tuple[Any, ...]:
    """Return what `gather_parallel` needs of each view, from the rows that `gather_tile` takes."""
    start, step, shear, reach, height, slope = hats.T
    lanes, pairs = lanes_for(abs(step).max()), max(1, math.ceil(reach.max() - 1e-9))
    lowest = np.minimum(0, (lanes - 1) * step)
    tracks = np.stack([start + lowest + MARGIN - (pairs - 1), step, shear], axis=1)
    offsets = aligned_zeros((len(hats), _STRIP), np.int32)
    offsets[:, :lanes] = np.rint((np.outer(step, range(lanes)) - lowest[:, None]) * 2**_VECTOR_BITS)
    # A wide hat takes several pairs of neighbours. Each one's weight is linear in the fraction.
    taps = np.arange(1 - pairs, 1 + pairs).reshape(pairs, 1, 2)
    rise = np.where(taps > 0, 1, -1) * slope[:, None] / 2**_VECTOR_BITS
    weights = np.stack([height[:, None] - abs(taps) * slope[:, None], rise], axis=-1)
    # A short window may as well start on a cache line.
    alignment = WIDTH if HAS_AVX512 and abs(step).max() <= 1 else 1
    tracks = np.rint(tracks.clip(-(2**22), 2**22) * 2**_BITS).astype(np.int64)
    return tracks, offsets, weights.astype(np.float32), lanes, alignment


@kernel
def gather_parallel(
    source: Array, sums: Array, span: tuple[int, int], widths: Widths,
    count: int, table: tuple[Any, ...], adjoint: bool,
) -> None:  # fmt: skip
    """Add to the first `count` positions of the target lines in `span`, as `gather_tile` does."""
    lanes = table[3]
    for sample in range(0, len(source), len(widths[0])):
        for band in range(0, source.shape[1], _BAND):
            lines = (sample, band, min(band + _BAND, source.shape[1]))
            for group in range(span[0], span[1], _GROUP):
                for pair in range(len(table[2])):
                    for j in range(0, count, lanes):
                        for target in range(group, min(group + _GROUP, span[1])):
                            if adjoint:  # each direction is compiled apart
                                total = _sum_lines(
                                    source, lines, target, j, pair, table, True, widths
                                )
                            else:
                                total = _sum_lines(
                                    source, lines, target, j, pair, table, False, widths
                                )
                            _add_strip(sums, sample, target, j, total, lanes, widths)


@inlined
def _sum_lines(
    source: Array, lines: tuple[int, int, int], target: int, j: int, pair: int,
    table: tuple[Any, ...], adjoint: bool, widths: Widths,
) -> Array:  # fmt: skip
    (sample, first, stop), (tracks, offsets, weights, _, alignment) = lines, table
    lefts = rights = zeros(source, widths[1])
    for given in range(first, stop):
        view, line = (given, target) if adjoint else (target, given)
        place = read(tracks, 3 * view) + (2 * pair << _BITS)
        place += j * read(tracks, 3 * view + 1) + line * read(tracks, 3 * view + 2)
        at, spread = 4 * (pair * len(tracks) + view), load(offsets, view * _STRIP, LINE_LANES)
        a, b = read(weights, at), read(weights, at + 1)
        c, d = read(weights, at + 2), read(weights, at + 3)
        window = (place >> _BITS) & -alignment
        if _is_on_line(source, window):
            left, right, fraction = _look_up(source, sample, given, window, place, spread, widths)
            lefts += left * repeat(maximum(fraction * b + a, 0), widths[1])
            rights += right * repeat(maximum(fraction * d + c, 0), widths[1])
    return lefts + rights


@kernel
def gather_fan(
    source: Array, sums: Array, span: tuple[int, int], widths: Widths,
    courses: Array, slopes: Array, spans: Array, lanes: int,
) -> None:  # fmt: skip
    """Add up the values at which the rays of the views in `span` cross the image lines.

    `courses` has, for each view, the line and the position of its source and its heading across
    the lines. `slopes` has each ray's positions per line, and `spans` the rays to follow.
    """
    for sample in range(0, len(source), len(widths[0])):
        for band in range(0, source.shape[1], _BAND):
            for view in range(span[0], span[1]):
                level, origin, heading = (
                    courses[view, 0],
                    courses[view, 1] + MARGIN,
                    courses[view, 2],
                )
                first, stop = planes_ahead(
                    True, level, heading, band, min(band + _BAND, source.shape[1])
                )
                depth = first - level
                for j in range(spans[view, 0], spans[view, 1], lanes):
                    at = view * slopes.shape[1] + j
                    ends = read(slopes, at), read(slopes, at + lanes - 1)
                    lowest = min(ends) if heading > 0 else max(ends)
                    place = int((origin + depth * lowest) * 2.0**_BITS)
                    shear, apart = int(lowest * 2.0**_BITS), load(slopes, at, LINE_LANES) - lowest
                    apart = where_less(ramp(slopes, LINE_LANES), lanes, apart, 0)
                    spread, widening = fixed(apart * depth, source), fixed(apart, source)
                    total = zeros(source, widths[1])
                    for line in range(first, stop):
                        window = place >> _BITS
                        if _is_on_line(source, window):
                            left, right, fraction = _look_up(
                                source, sample, line, window, place, spread, widths
                            )
                            total += left + (right - left) * repeat(
                                fraction * 2.0**-_VECTOR_BITS, widths[1]
                            )
                        place, spread = place + shear, spread + widening
                    _add_strip(sums, sample, view, j, total, lanes, widths)


@inlined
def _is_on_line(source: Array, window: int) -> bool:
    return bool(np.uintp(window) <= np.uintp(source.shape[2] - WINDOW))


@inlined
def _look_up(
    source: Array, sample: int, line: int, window: int, place: int, spread: Array, widths: Widths
) -> tuple[Array, Array, Array]:
    """Return the values on both sides of place + spread, and the fraction bits between them."""
    phase = (place - (window << _BITS)) >> (_BITS - _VECTOR_BITS)
    index, fraction = split_fixed(spread + phase, source)
    _, lines, pitch = source.shape
    at = (sample * lines + line) * pitch + window
    left, right = neighbours(source, at, index, lines * pitch, widths[0])
    return left, right, fraction


@inlined
def _add_strip(
    sums: Array, sample: int, line: int, j: int, total: Array, lanes: int, widths: Widths
) -> None:
    _, lines, room = sums.shape
    used = repeat(where_less(ramp(sums, LINE_LANES), lanes, 1, 0), widths[1])
    add_apart(sums, (sample * lines + line) * room + j, total * used, lines * room)
