"""Exact scans of a few balls, made without any of the code under test."""

import h5py
import numpy as np

# (z, y, x), radius, attenuation
BALLS = (((0, 0, 0), 17, 0.02), ((1, 6, -7), 6, 0.05), ((-2, -8, 3), 4, 0.08))


def ball_scan(degrees, columns=64, rows=1, center=None, cone=None, scale=1, balls=BALLS):
    """Return (views, rows, columns). `cone` is (source to axis, axis to detector) in pixels."""
    angle = np.deg2rad(degrees)[:, None, None]
    u = np.arange(columns) - ((columns - 1) / 2 if center is None else center)
    z = (np.arange(rows) - (rows - 1) / 2)[:, None]

    def point(height, along, across):
        y = along * np.cos(angle) + across * np.sin(angle)
        x = across * np.cos(angle) - along * np.sin(angle)
        return np.stack(np.broadcast_arrays(height, y, x), -1)

    end = point(z, cone[1] if cone else 0, u)
    ray = end - (point(0, -cone[0], 0) if cone else point(z, -1, u))
    ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
    total = 0
    for middle, radius, value in balls:
        miss = np.square(np.cross(scale * np.array(middle) - end, ray)).sum(-1)
        total += 2 * value / scale * np.sqrt(((scale * radius) ** 2 - miss).clip(0))
    return total.astype(np.float32)


DEGREES = np.arange(0, 180, 4.0)
CLEAN = ball_scan(DEGREES, rows=6)
FLAT = (3000 + 500 * np.random.default_rng(0).random((6, 64))).astype(np.float32)
DARK = np.full((6, 64), 100, np.float32)
COUNTS = DARK + (FLAT - DARK) * np.exp(-CLEAN)


def write_exchange(path, counts=COUNTS, flat=FLAT, dark=DARK, degrees=DEGREES):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = counts
        file["exchange/data_white"] = np.stack([flat - 5, flat + 5])
        file["exchange/data_dark"] = dark[None]
        file["exchange/theta"] = degrees
    return path
