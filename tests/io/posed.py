"""Exact scans of balls by a scanner that is not quite straight."""

import h5py
import numpy as np

HALF, FULL = np.arange(0, 180, 3.0), np.arange(0, 360, 5.0)
CONE = {"source_origin": 90, "origin_detector": 0, "pixel_size": 1}
CONE_FLAGS = "--source-origin 90 --origin-detector 0 --pixel-size 1"

# (x, y, z, radius, attenuation)
PLANE = [(1, -1, 0, 19, 0.02), (9, 4, 0, 5, 0.04), (-8, 9, 0, 3, 0.06), (-4, -11, 0, 4, -0.02)]
TALL = [(0, 0, 0, 19, 0.015), (9, 4, -11, 4, 0.05), (-8, 8, 0, 3, 0.07), (-4, -10, 10, 4, 0.05)]
TALL += [(11, -5, 7, 3, 0.06), (-10, -3, -7, 3, 0.06)]


def project(degrees, rows=1, columns=48, balls=None, *, axis=None, level=None, source=None,
            tilt=0, lean=0):  # fmt: skip
    """Return line integrals as (views, rows, columns). A cone's detector stands on the axis."""
    column = np.arange(columns) - ((columns - 1) / 2 if axis is None else axis)
    row = np.arange(rows)[:, None] - ((rows - 1) / 2 if level is None else level)
    upright = (column + 1j * row) * np.exp(1j * np.radians(tilt))
    u, v, turn = upright.real, upright.imag, np.radians(degrees)[:, None, None]
    total = 0
    for x, y, z, radius, value in balls or (PLANE if rows == 1 else TALL):
        # The ball in the scanner's frame: across the detector, along the beam, and up.
        flat = (x + 1j * y) * np.exp(-1j * turn)
        tipped = (flat.imag + 1j * z) * np.exp(-1j * np.radians(lean))
        a, d, h = flat.real - u, tipped.real, tipped.imag - v
        along = (a * u + d * source + h * v) / np.sqrt(u**2 + source**2 + v**2) if source else d
        total += 2 * value * np.sqrt((radius**2 - a**2 - d**2 - h**2 + along**2).clip(0))
    return total


def truth(size, z=0, balls=TALL):
    line = (np.arange(3 * size) - (3 * size - 1) / 2) / 3
    inside = (
        value * ((line - x) ** 2 + (line[:, None] + y) ** 2 + (z - height) ** 2 < radius**2)
        for x, y, height, radius, value in balls
    )
    return sum(inside).reshape(size, 3, size, 3).mean((1, 3))


def counts(b, photons=20000, seed=0):
    return np.random.default_rng(seed).poisson(photons * np.exp(-b)).clip(0, 65535).astype("u2")


def write(path, data, degrees, flat=None, dark=None):
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = data, degrees
        empty = np.zeros((8, *data.shape[1:]))
        file["exchange/data_white"] = counts(empty, seed=1) if flat is None else flat
        if dark is not None:
            file["exchange/data_dark"] = dark
    return path
