"""Tell the object from what the detector and the beam draw by themselves."""

import math

import numpy as np

from torchrecon.io._preparing.arrays import MEDIAN_DEVIATION, Array, running_median

# In air, an uneven beam leaves line integrals of up to the first, which change by the second.
_UNEVEN_BEAM, _FLICKER = 0.15, 0.01


def without_stripes(b: Array) -> Array:
    """Subtract what is narrow, strong, and in the same columns in most views."""
    profile = np.median(b[:, :: math.ceil(b.shape[1] / 48)], axis=1)
    narrow = profile - running_median(profile, max(4, b.shape[2] // 50))
    usual = np.median(abs(np.diff(narrow)), axis=1, keepdims=True) / MEDIAN_DEVIATION
    return b - np.where(abs(narrow) > 4 * usual, narrow, 0)[:, None]


def rows_with_object(b: Array, angles: Array, is_logarithm: bool) -> Array:
    """Mark the rows of stripe-free data in which something moves, or stands out for good.

    Unless `b` is known to be the logarithm of a transmission, only its noise gives a scale.
    """
    rows, views, columns = b.shape
    if views < 8 or columns < 16:
        return np.ones(rows, bool)
    wide, long = math.ceil(columns / 128), math.ceil(views / 128)
    b = b[:, np.argsort(angles)[: views // long * long], : columns // wide * wide]
    b = b.reshape(rows, -1, long, columns // wide, wide).mean(2).mean(-1)
    still = b.mean(1)
    noise = np.median(abs(np.diff(b, axis=1)), axis=(1, 2)) * math.sqrt(wide * long)
    stands_out = np.ptp(still, axis=1) > np.minimum(
        _UNEVEN_BEAM, math.inf if is_logarithm else 10 * noise
    )
    moving = b - still[:, None]
    moving -= moving.mean(2, keepdims=True)
    # Noise is new in each view, while an object is much the same in the next.
    lasting = (moving[:, 1:] * moving[:, :-1]).mean((1, 2))
    moves = lasting > 8 * (moving**2).mean((1, 2)) / math.sqrt(moving[0].size)
    if is_logarithm:
        moves &= np.percentile(abs(moving), 99.5, axis=(1, 2)) > _FLICKER
    return stands_out | moves
