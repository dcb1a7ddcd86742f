"""Interpolation along a line at evenly spaced positions, vectorised along that line."""

import math

from torchrecon.operators.backends.cpu.layout import Array
from torchrecon.operators.backends.cpu.simd import (
    LANES,
    WIDTH,
    WINDOW,
    inlined,
    load,
    lookup,
    maximum,
    ramp,
    read,
    split,
    store,
)

# The zeros that must lie on each side of a source line.
MARGIN = WINDOW + WIDTH

# Up to this step, the neighbours of WIDTH positions fit in one window.
_LONGEST_STEP = 1.99


@inlined
def overlap(start: float, step: float, reach: float, length: int, count: int) -> tuple[int, int]:
    """Return the part of range(count) in which start + j·step is within reach of the line."""
    per_step = 1 / step
    enter, leave = (-reach - start) * per_step, (length - 1 + reach - start) * per_step
    low, high = min(enter, leave) + 1, max(enter, leave) + 1
    return int(min(max(low, 0.0), count)), int(min(max(high, 0.0), count))


@inlined
def add_resampled(
    source: Array, origin: int, length: int, target: Array, to: int, count: int,
    start: float, step: float, reach: float, height: float,
) -> None:  # fmt: skip
    """Add Σᵢ source[origin + i] · hat((start + j·step − i) / reach) to each target[to + j].

    The hat falls from `height` at 0 to 0 at ±1. The target must have room for whole vectors.
    """
    first, stop = overlap(start, step, reach, length, count)
    steepness = height / reach
    if first >= stop:
        return
    if abs(step) > _LONGEST_STEP or reach > 2:
        for j in range(first, stop):
            position, total = start + j * step, 0.0
            for i in range(
                max(math.ceil(position - reach), 0), min(int(position + reach) + 1, length)
            ):
                total += read(source, origin + i) * max(height - abs(position - i) * steepness, 0.0)
            target[to + j] += total
        return

    # The window's place is found in float64, so that long lines lose no precision.
    lowest = min(0.0, (WIDTH - 1) * step)
    offsets = maximum(ramp(source, LANES) * step - lowest, 0)
    first -= first % WIDTH
    place = start + first * step + lowest + MARGIN
    for j in range(first, stop, WIDTH):
        window = int(place)
        index, fraction = split(offsets + (place - window))
        window += origin - MARGIN
        rise = fraction * steepness
        sums = load(target, to + j, LANES)
        sums += lookup(source, window, index) * maximum(height - rise, 0)
        sums += lookup(source, window, index + 1) * maximum(rise + (height - steepness), 0)
        if reach > 1:
            sums += lookup(source, window - 1, index) * maximum((height - steepness) - rise, 0)
            sums += lookup(source, window + 2, index) * maximum(rise + (height - 2 * steepness), 0)
        store(target, to + j, sums)
        place += WIDTH * step
