"""Reads a scan as a turn about an axis along z. Points of the plane are complex numbers x + iy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrecon._geometry import Array, VectorBeam, Volume

Points = NDArray[np.complex128]

# Departures from an upright, level scan of less than this share of a pixel are rounding.
_NEGLIGIBLE = 0.02
# The share by which the source's distance from the axis may vary.
_ROUND = 2e-3
_WIDER = 1.1


def _plane(vectors: Any) -> Points:
    return np.asarray(vectors)[..., -1] + 1j * np.asarray(vectors)[..., -2]


def _along(points: Any, unit: Points) -> Array:
    return (points * unit.conj()).real


class Orbit:
    """What filtered back projection needs to know of each view.

    Attributes:
        axis: Where the axis crosses the plane.
        arc: The angle between the columns of a curved detector, and 0 for a flat one. `column`
            and `depth` are those of the flat detector that touches its middle.
        angles: The angle of each view about the axis.
        offsets: For each view and column, the ray's signed distance from the axis, or in a fan its
            angle to the ray through the axis. The same line from behind has the opposite offset.
        scale: For each view and column, the factor from line integrals to the ramp filter's input.
        radius: The source's distance from the axis, in a fan or cone.
        pitch: The distance between neighbouring rays at the axis.
        column, depth: For each view, the coefficients of (1, row, column) of a voxel in two linear
            forms. The voxel lands on detector column `column / depth`, magnified by `1 / depth`.
        row: For each view (a, b, c): a voxel of slice k lands on row a + (b + c·k) / depth.
        slope: For each view and column, the tangent of the elevation per detector row.
    """

    def __init__(self, volume: Volume, scan: VectorBeam) -> None:
        self.divergent = scan.source is not None
        self._middle = (scan.detector_shape[-1] - 1) / 2
        self._center, self._step = _plane(scan.detector_center), _plane(scan.column_step)
        columns = np.arange(scan.detector_shape[-1]) - self._middle
        self._pixels = self._center[:, None] + self._step[:, None] * columns
        self.arc = 0.0
        if (arc := scan._arc()) is not None:
            turns = np.exp(1j * arc.angles(len(columns)))
            self.arc, radial, tangent = arc.step, _plane(arc.radial), self._step / arc.step
            self._pixels = (self._center - radial)[:, None] + np.outer(radial, turns.real)
            self._pixels += np.outer(tangent, turns.imag)
        (rows, width), (dy, dx) = volume.shape[-2:], volume.voxel_size[-2:]
        corner = _plane(volume.center) - (width - 1) / 2 * dx + 1j * (rows - 1) / 2 * dy
        self._grid = np.array([corner, -1j * dy, dx])
        self.row = np.zeros((len(self._center), 3))
        self.slope = np.zeros(self._pixels.shape)
        if scan.row_step is not None:
            self._read_rows(volume, scan, scan.row_step)
        if scan.source is None:
            self._read_parallel(_plane(scan.direction))
        else:
            self._read_fan(_plane(scan.source))

    def unseen(self, volume: Volume) -> tuple[int, int]:
        """Return how many columns past each end of the detector the grid's circle reaches.

        A grid clearly wider than the field of view says that the object may be so too.
        """
        columns = self.offsets.shape[1]
        radius = min(np.multiply(volume.shape[-2:], volume.voxel_size[-2:])) / 2 / self.pitch
        distances = np.median(self.offsets[:, [0, -1]], axis=0)
        seen = abs(distances) * (columns - 1) / (np.ptp(distances) or 1) + 0.5
        if columns < 2 or radius < _WIDER * seen.max():
            return 0, 0
        left, right = np.minimum(radius - seen, 2 * columns).astype(int).tolist()
        return left, right

    def _form(self, origin: Points, unit: Points) -> Array:
        """Return the linear form of a voxel's (1, row, column) for its distance along `unit`."""
        return _along(self._grid - origin[:, None] * [1, 0, 0], unit[:, None])

    def _read_parallel(self, direction: Points) -> None:
        across = -1j * direction / abs(direction)
        pitch = _along(self._step, across)[:, None]
        self.angles, self.pitch = np.angle(across), float(np.median(abs(pitch)))
        # The detector's middle keeps its distance from the axis, which tells where the axis is.
        terms = np.stack([across.real, across.imag, np.ones(len(across))], axis=1)
        x, y, _ = np.linalg.lstsq(terms, _along(self._center, across), rcond=1e-6)[0]
        self.axis = complex(x, y)
        self.offsets = _along(self._pixels - self.axis, across[:, None])
        self.scale = 1 / abs(pitch)
        self.depth = np.tile([1.0, 0, 0], (len(across), 1))
        self.column = self._form(self._center, across) / pitch + self._middle * self.depth

    def _read_fan(self, source: Points) -> None:
        self.axis = _axis(source)
        arm = source - self.axis
        radius, spacing = abs(arm), abs(self._step)
        self.radius, across = float(radius.mean()), self._step / spacing
        distance = _along(self._center - source, 1j * across)
        rays = self._pixels - source[:, None]
        self.angles, self.offsets = np.angle(arm), np.angle(rays / -arm[:, None])
        self.pitch = float(np.median(spacing * radius / abs(distance)))
        self.scale = np.cos(self.offsets) * (radius / abs(distance) / spacing)[:, None]
        self.depth = self._form(source, 1j * across) / distance[:, None]
        foot = self._middle + _along(source - self._center, across) / spacing
        self.column = foot[:, None] * self.depth + self._form(source, across) / spacing[:, None]
        self.slope = self._rise[:, None] / abs(rays) if self.row.any() else self.slope

    def _read_rows(self, volume: Volume, scan: VectorBeam, row_step: Array) -> None:
        (rows, columns), height = scan.detector_shape, volume.voxel_size[0]
        self._rise = row_step[:, 0]
        level = (scan.detector_center if scan.source is None else scan.source)[:, 0]
        pixel = min(abs(self._rise).min(), abs(self._step).min())
        tilts = [abs(_plane(row_step)) * rows, abs(scan.column_step[:, 0]) * columns]
        if scan.direction is not None:
            width = max(np.multiply(volume.shape, volume.voxel_size))
            climb = scan.direction[:, 0] / np.linalg.norm(scan.direction, axis=1)
            tilts.append(abs(climb) * (width + abs(self._center - _plane(volume.center))))
        for (view,) in np.argwhere(np.max(tilts, axis=0) > _NEGLIGIBLE * pixel):
            raise _refusal(f"the detector or the beam is tilted against z in view {view}")
        if np.ptp(level) > _NEGLIGIBLE * pixel:
            raise _refusal(f"the beam moves by {np.ptp(level):.4g} along z, as in a helical scan")
        if scan.source is None and np.ptp(self._rise) * rows / 2 > _NEGLIGIBLE * pixel:
            raise _refusal("the detector's rows change their height or order between views")
        lowest = volume.center[0] - (volume.shape[0] - 1) / 2 * height
        heights = [level - scan.detector_center[:, 0], lowest - level, np.full_like(level, height)]
        self.row = np.stack(heights, axis=1) / self._rise[:, None] + [(rows - 1) / 2, 0, 0]


def _axis(source: Points) -> complex:
    """Return the centre of the circle on which the source moves."""
    mean = source.mean()
    spread = source - mean
    terms = np.stack([2 * spread.real, 2 * spread.imag], axis=1)
    squares = abs(spread) ** 2
    x, y = np.linalg.lstsq(terms, squares - squares.mean(), rcond=1e-9)[0]
    for center in (0j, mean + x + 1j * y):
        radius = abs(source - center)
        if np.ptp(radius) < _ROUND * radius.mean():
            return center
    raise _refusal("the source does not move on a circle")


def _refusal(cause: str) -> ValueError:
    return ValueError(
        f"fbp needs a scan that turns about an axis along z with level detector rows, but in this "
        f"one {cause}: use an iterative solver such as SIRT or CGLS, which takes any geometry"
    )
