"""Find the readings that are no measurement of the object. Arrays are (rows, views, columns)."""

import math

import numpy as np

from torchrecon.io._preparing.arrays import MEDIAN_DEVIATION, Array, median_of_valid

_ZINGER_WIDTHS = (4, 16)  # the least and the most columns that a zinger is allowed
_ZINGER_SIGMAS = 6
_CHUNK = 2**22  # values gathered at once
# A view has no beam if even its clearest rays get less than this share of the usual.
_NO_BEAM = 1 / 3
_FULL_SCALES = [2**bits - 1 for bits in (8, 10, 12, 14, 16)]


def stuck(counts: Array) -> Array:
    """Find the pixels that read the same in every view while both their neighbours change."""
    constant = (counts == counts[:, :1]).all(1, keepdims=True)
    beside = np.pad(constant, ((0, 0), (0, 0), (1, 1)), constant_values=True)
    # In a handful of views, a sound pixel could repeat by chance.
    return constant & ~beside[..., :-2] & ~beside[..., 2:] & (counts.shape[1] >= 16)


def zingers(b: Array, angles: Array, least: float) -> tuple[Array, ...]:
    """Return the indices of the narrow bright spots, at least `least` deep, that last one view.

    Whatever belongs to the object is also in the view before or after, no further away than the
    turn between them can carry it. Dense grains are dark, and are never looked at.
    """
    _, views, columns = b.shape
    if views < 8 or columns < 16:
        return (np.empty(0, np.intp),) * 3
    order = np.argsort(angles, kind="stable")
    if (np.diff(order) != 1).any():
        row, view, column = zingers(b[:, order], angles[order], least)
        return row, order[view], column
    reach = min(math.ceil(np.median(np.diff(angles)) * columns) + 1, columns // 4)
    row, view, column, depth, noise = _bright_spots(b, int(np.clip(reach, *_ZINGER_WIDTHS)), least)

    def around(values: Array, view_steps: Array, column_steps: Array) -> Array:
        """Gather (spots, views, columns). The first and last view look inwards twice."""
        near = abs(view[:, None] + view_steps)
        near = np.minimum(near, 2 * (views - 1) - near)[:, :, None]
        beside = (column[:, None, None] + column_steps).clip(0, columns - 1)
        return values[row[:, None, None], near, beside]

    adjacent, window = np.array([-1, 1]), np.arange(-reach, reach + 1)
    found, spots = [], (row, view, column, depth, noise)
    step = _CHUNK // max(2 * len(window), 128)
    for start in range(0, max(len(row), 1), step):
        row, view, column, depth, noise = (part[start : start + step] for part in spots)
        jumps = np.diff(around(b, np.r_[-7:0, 1:8], np.arange(-3, 4)), axis=1)
        local = _noise(jumps.reshape(len(row), 13 * 7))
        needed = np.fmax(np.fmax(_ZINGER_SIGMAS * np.fmax(local, noise), least), depth / 2)
        brightest = np.fmax.reduce(np.fmin.reduce(around(b, adjacent, window), 2), 1)
        lonely = brightest - b[row, view, column] > needed
        found.append([part[lonely] for part in (row, view, column, needed)])
    row, view, column, needed = map(np.concatenate, zip(*found, strict=True))
    # So far one neighbouring view lacks the spot. Now both must, other zingers apart.
    spot = b[row, view, column]
    b[row, view, column] = np.nan
    alone = np.fmin.reduce(around(b, adjacent, window), (1, 2)) - spot > needed
    b[row, view, column] = spot
    row, view, column, needed = (part[alone] for part in (row, view, column, needed))
    # Their light spreads into the pixels beside them, which need less proof.
    beside = np.arange(-2, 3)
    excess = (
        np.fmin.reduce(around(b, adjacent, beside), 1) - around(b, np.zeros(1, int), beside)[:, 0]
    )
    which, offset = np.nonzero((excess > needed[:, None] / 2) | (beside == 0))
    places = (row[which], view[which], (column[which] + beside[offset]).clip(0, columns - 1))
    return np.unravel_index(np.unique(np.ravel_multi_index(places, b.shape)), b.shape)


def _bright_spots(b: Array, w: int, least: float) -> tuple[Array, ...]:
    """Return the places brighter than both `w` columns away, by how much, and the noise."""
    rows, views, columns = b.shape
    some = b[:, :, :: math.ceil(views * columns / 4000)]
    noise = np.nan_to_num(_noise(np.diff(some, axis=1).reshape(rows, -1)))
    depth = np.empty_like(b)
    np.fmin(b[..., : -2 * w], b[..., 2 * w :], out=depth[..., w:-w])
    depth[..., :w], depth[..., -w:] = b[..., w : 2 * w], b[..., -2 * w : -w]
    depth -= b
    deep = depth > np.maximum(_ZINGER_SIGMAS * noise, least)[:, None, None]
    row, view, column = np.unravel_index(np.flatnonzero(deep), b.shape)
    return row, view, column, depth[row, view, column], noise[row]


def _noise(jumps: Array) -> Array:
    return median_of_valid(abs(jumps))[:, 0] / np.float32(MEDIAN_DEVIATION * math.sqrt(2))


def views_without_beam(stored: Array, b: Array, is_logarithm: bool) -> Array:
    """Mark the views that are blank, and those that are dark all over and became so at once.

    A plate that turns edge-on can be as dark, but it dims step by step.
    """
    blank = (stored == stored[:1, :, :1]).all((0, 2))
    some = b[..., :: math.ceil(b.shape[2] / 256)].swapaxes(0, 1).reshape(b.shape[1], -1)
    ordered = np.sort(np.nan_to_num(some, nan=1e30))
    clear, dense = (ordered[:, int(share * some.shape[1])] for share in (0.05, 0.75))
    least = -math.log(_NO_BEAM)
    if not is_logarithm:  # the unit is unknown
        least = max(least, float(np.median(dense - clear)))
    dark = clear > np.sort(clear)[len(clear) // 4] + least
    steps = abs(np.diff(clear))
    lost = blank & (blank.mean() < 0.5)
    for start, stop in np.flatnonzero(np.diff(np.r_[False, dark, False])).reshape(-1, 2):
        for edge, outside in ((start - 1, start - 2), (stop - 1, stop)):
            if 0 <= min(edge, outside) <= max(edge, outside) < len(steps):
                lost[start:stop] |= steps[edge] > max(0.75 * least, 5 * steps[outside])
    return lost


def saturation_level(counts: Array, limit: float) -> float:
    """Return the count from which a pixel is saturated: `limit`, or where the highest pile up."""
    top = float(np.fmax.reduce(counts, axis=None))
    at_top = np.count_nonzero(counts == top)
    if top < limit and at_top >= 20:
        below = np.fmax.reduce(counts, axis=None, where=counts < top, initial=-math.inf)
        piles_up = at_top > 10 * np.count_nonzero(counts == below)
        # Exact, simulated air piles up as well.
        if piles_up and (top in _FULL_SCALES or _is_noisy(counts)):
            return top
    return limit


def _is_noisy(counts: Array) -> bool:
    """Only noise makes the change from view to view zigzag along the row."""
    changes = np.diff(counts[:, :64], axis=1)
    slopes = np.sign(np.diff(changes, axis=2))
    turns = slopes[..., 1:] * slopes[..., :-1]
    return bool((turns < 0).sum() > 1.5 * (turns > 0).sum())
