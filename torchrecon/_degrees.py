"""Tells angles that were meant as degrees from scans of many turns in radians."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_TURN = 2 * math.pi
_PHI = (1 + math.sqrt(5)) / 2
# The golden angles of a half and a full turn, with the tiny ones.
_GOLDEN = np.outer([math.pi, _TURN], 1 / (_PHI + np.arange(16))).reshape(-1, 1)
# The relative error of an angle that has been through float32, and of one typed in a few digits.
_ROUNDING, _TYPED = 2e-6, 1e-3
# No scan of many turns moves this many radians from one view to the next, golden angles apart.
_LONG_STEP = 0.5


def look_like_degrees(angles: NDArray[np.float64]) -> bool:
    if (span := float(np.ptp(angles))) <= 2.01 * _TURN:
        return False
    gaps = np.diff(np.unique(angles))
    step = span / round(span / np.median(gaps))
    ends = np.array([span, span + step])  # the last angle may be included or left out

    if _is_multiple(ends, 30, _ROUNDING).any():
        return True
    is_in_turns = _is_multiple(ends, math.pi).any() or _is_multiple(_TURN, step)
    is_golden = _is_multiple(gaps, _GOLDEN, _TYPED).all(axis=1) & (gaps.min() < 20 * _GOLDEN[:, 0])
    if is_in_turns or is_golden.any() or _is_multiple(math.degrees(step), 0.5):
        return False
    if any(abs(ends / usual - 1).min() < 0.02 for usual in (180, 360)):
        return True
    if step > _LONG_STEP:
        return span > 30 or bool(_is_multiple(ends, 1).any())
    return bool(_is_multiple(ends, 5).any()) and span % _TURN < _TURN - step


def _is_multiple(values: Any, unit: Any, tolerance: float = _ROUNDING) -> NDArray[np.bool_]:
    counts = np.divide(values, unit)
    return abs(counts - counts.round()) <= tolerance * counts
