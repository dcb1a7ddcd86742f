"""Decide once how a scan is prepared, then prepare any of its slices the same way."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torchrecon._checks import real_number, whole_number
from torchrecon._geometry import ConeBeam, FanBeam, ParallelBeam, Scan, VectorBeam, Volume
from torchrecon._public import public
from torchrecon.io._memory import require_memory
from torchrecon.io._preparing import correct
from torchrecon.io._preparing.air import Margins, cut_off
from torchrecon.io._preparing.center import locate_axis
from torchrecon.io._reading.scan_file import ScanFile, row_range

Array = NDArray[np.float32]

_SAMPLE_ROWS = 8
_BLOCK_VALUES = 2**25
_WIDER_GRID = 1.5
# An axis further than this share of the detector from its middle was put there on purpose.
_OFFSET_AXIS = 0.1


@public
@dataclass(frozen=True)
class Problem:
    """Prepared data with its geometry: `Projector(volume, scan)` maps an image to `b`.

    Attributes:
        b: Line integrals, with bad pixels interpolated from their neighbours.
        mask: True for the rays that were measured; None if all were.
    """

    b: Tensor
    mask: Tensor | None
    volume: Volume
    scan: Scan

    @staticmethod
    def _of(b: Tensor, measured: Tensor, volume: Volume, scan: Scan) -> "Problem":
        mask = None if measured.all() else measured.reshape(scan.sinogram_shape)
        return Problem(b.reshape(scan.sinogram_shape), mask, volume, scan)


@public
@dataclass(frozen=True)
class Plan:
    """The decisions of `plan_scan`.

    Attributes:
        rows: The detector rows used.
        center: The column of the rotation axis, before binning.
        size: The side of the image that `crop` returns.
        grid: The side of the image that is solved for, which must cover the whole object.
        notes: What was found and decided, as lines for the user.
    """

    file: ScanFile
    rows: range
    binning: int
    kind: str
    remove_stripes: bool
    center: float
    size: int
    grid: int
    notes: list[str] = field(repr=False)
    _air: Array = field(repr=False)  # in each view
    _air_by_row: Margins | None = field(default=None, repr=False)

    @property
    def slices(self) -> int:
        return len(self.rows) // self._row_binning

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the whole cropped result, which is 2D for one slice."""
        return (self.slices,) * (self.slices > 1) + (self.size, self.size)

    @property
    def voxel_size(self) -> float:
        """In mm, or in unbinned detector pixels if their size is unknown."""
        source, back = self.file.source_origin, self.file.origin_detector or 0
        return self._pitch * (source / (source + back) if source else 1)

    def geometry(self, slices: int | None = None) -> tuple[Volume, Scan]:
        """Return the grid and the rays for this many slices, or for all."""
        _, _, columns = self.file.shape
        columns //= self.binning
        angles, pitch = self.file.angles, self._pitch
        offset = (self.center + 0.5) / self.binning - columns / 2
        if self.file.source_origin is None:
            stack = (slices or self.slices,) * (self.slices > 1)
            beam = ParallelBeam(
                angles, (*stack, columns), detector_spacing=pitch, axis_offset=offset
            )
            return Volume((*stack, self.grid, self.grid), self.voxel_size), beam
        source, back = self.file.source_origin, self.file.origin_detector or 0
        middle = self.rows.start + (self.slices * self._row_binning - self.file.shape[0]) / 2
        height = middle * pitch / self.binning
        flat = self.slices == 1 and abs(middle) <= 0.5
        scan: Scan = (FanBeam if flat else ConeBeam)(
            angles,
            columns if flat else (self.slices, columns),
            source_origin=source,
            origin_detector=back,
            detector_spacing=pitch,
            axis_offset=offset,
        )
        if flat:
            return Volume((self.grid, self.grid), self.voxel_size), scan
        # Rays climb on their way through the object, so they cross slices beyond the ones wanted.
        climb = (abs(height) + self.slices * pitch / 2) / (source + back)
        depth = self.slices + 2 * math.ceil(climb * self.grid / 2)
        center = (height * self.voxel_size / pitch, 0, 0)
        volume = Volume((depth, self.grid, self.grid), self.voxel_size, center)
        return volume, _raised(scan, height)

    def load(self, slices: range | None = None) -> Problem:
        """Read and prepare all slices or, in a parallel beam, a range of them."""
        slices = row_range(slices, self.slices)
        if len(slices) < self.slices and self.file.source_origin is not None:
            raise ValueError("a cone beam couples its slices: load all, or plan for fewer rows")
        return Problem._of(*self._prepare(slices), *self.geometry(len(slices)))

    def _prepare(self, slices: range) -> tuple[Tensor, Tensor]:
        """Return the line integrals, and which were measured, as (slices, views, columns)."""
        shape = (len(slices), self.file.shape[1], self.file.shape[2] // self.binning)
        require_memory(6 * math.prod(shape), f"preparing {shape} values", "use --rows or --bin")
        b, mask = np.empty(shape, np.float32), np.empty(shape, bool)
        step = max(_BLOCK_VALUES // math.prod(self.file.shape[1:]), 1)
        for start in range(0, len(slices), step):
            block = slice(start, start + step)
            b[block] = self._binned(slices[block])
            mask[block] = np.isfinite(b[block])
            correct.fill_gaps(b[block])
            if self.remove_stripes:
                correct.remove_stripes(b[block])
        return torch.from_numpy(b), torch.from_numpy(mask)

    def crop(self, x: Tensor) -> Tensor:
        """Cut a solution down to `size`, and to the slices that were asked for."""
        rim = (self.grid - self.size) // 2
        x = x[..., rim : rim + self.size, rim : rim + self.size]
        if x.ndim == 3 and len(x) > self.slices:
            x = x.narrow(0, (len(x) - self.slices) // 2, self.slices).reshape(self.shape)
        return x

    @property
    def _row_binning(self) -> int:
        return min(self.binning, len(self.rows))

    @property
    def _pitch(self) -> float:
        return (self.file.pixel_size or 1.0) * self.binning

    def _binned(self, slices: range) -> Array:
        """Average the good pixels of each bin, reading one of its rows at a time."""
        n, width = self._row_binning, self.file.shape[2] // self.binning
        total = count = np.zeros((), np.float32)
        for i in range(n):
            values = self._corrected(self.rows[i::n][slices.start : slices.stop : slices.step])
            if self.binning == 1:
                return values
            values = values[..., : width * self.binning].reshape(*values.shape[:2], width, -1)
            total, count = total + np.nansum(values, 3), count + np.isfinite(values).sum(3, "f")
        with np.errstate(invalid="ignore"):
            return total / count

    def _corrected(self, rows: range) -> Array:
        values = correct.line_integrals(self.file, rows, self.kind)
        values -= self._air[:, None]
        if self._air_by_row:
            air = correct.mean_of_valid(self._air_by_row.air(values), (1, 2))
            values -= np.nan_to_num(air)[:, None, None]
        return values


def plan_scan(
    file: ScanFile,
    *,
    rows: slice | range | None = None,
    binning: int = 1,
    center: float | None = None,
    size: int | None = None,
    pad: float | None = None,
    air: int | None = None,
    remove_stripes: bool = False,
) -> Plan:
    """Look at a few of the rows, and settle the air level, the rotation axis and the grid.

    Args:
        file: The open scan.
        rows: The detector rows to use.
        binning: Average this many pixels along each detector axis.
        center: The column of the rotation axis, before binning. Left out, it is found.
        size: The side of the result in voxels. It crops or extends the view, and does not scale.
        pad: Solve on a grid this many times as wide as the field of view. Left out, it is 1.5 if
            the object reaches past the detector, and else 1.
        air: How many columns on each side see only air; 0 leaves the level alone. Left out, the
            margins are used if they look like air.
        remove_stripes: Suppress ring artefacts with algotom, an optional dependency.
    """
    rows = row_range(rows, file.shape[0])
    columns = file.shape[2]
    _check_options(columns, rows, binning, center, size, pad, air)
    if remove_stripes:
        correct.require_stripe_library()
    notes = []
    step = math.ceil(len(rows) / _SAMPLE_ROWS)
    sampled = rows[step // 2 :: step]
    kind = file.kind or correct.infer_kind(file, sampled)
    if not file.kind:
        notes.append(f"the values look like {kind} (--kind overrides)")
    values = _sample(file, sampled, kind)
    margins = Margins.of(values, air)
    unscaled = kind == "intensity" and not file._references["flat"]
    level = _air_level(margins, air != 0, unscaled, notes)
    values = values - level[:, None]
    if center is None:
        center = _find_axis(file, sampled, values, notes)
    by_row = (
        replace(margins, values=values[:0]) if unscaled and air != 0 and margins.in_air else None
    )
    size, grid = _grid(file, center, binning, size, pad, cut_off(values), notes)
    return Plan(
        file, rows, binning, kind, remove_stripes, float(center), size, grid, notes, level, by_row
    )


def _check_options(
    columns: int,
    rows: range,
    binning: int,
    center: float | None,
    size: int | None,
    pad: float | None,
    air: int | None,
) -> None:
    if rows.step != 1:
        raise ValueError(f"--rows must be consecutive, got a step of {rows.step}: use --bin")
    if columns // whole_number("--bin", binning) < 4:
        raise ValueError(f"{columns} columns at --bin {binning} are too few to reconstruct")
    if center is not None and not 0 <= real_number("--center", center) <= columns - 1:
        raise ValueError(f"--center is a detector column, from 0 to {columns - 1}, got {center}")
    if size is not None:
        whole_number("--size", size)
    if pad is not None and real_number("--pad", pad) < 1:
        raise ValueError(f"--pad is a factor of at least 1, got {pad}")
    if air is not None and whole_number("--air", air, least=0) > columns // 2:
        raise ValueError(f"--air counts columns on each side, up to {columns // 2}, got {air}")


def _sample(file: ScanFile, rows: range, kind: str) -> Array:
    values = correct.line_integrals(file, rows, kind)
    valid = np.isfinite(values)
    usable = valid.mean((1, 2)) > 0.5
    if not usable.any():
        raise ValueError(
            f"{1 - valid.mean():.0%} of the pixels in {file.path} are dead, not finite or no "
            f"brighter than the dark field: check --kind, --flat, --dark and --rows"
        )
    # A view that was lost altogether borrows the view before it.
    for view in np.flatnonzero(~valid.any((0, 2))):
        values[:, view] = values[:, view - 1 if view else valid.any((0, 2)).argmax()]
    return correct.fill_gaps(values[usable])


def _air_level(margins: Margins, wanted: bool, unscaled: bool, notes: list[str]) -> Array:
    level = np.zeros(margins.values.shape[1], np.float32)
    if wanted and margins.in_air:
        level = margins.level()
        if level.any():
            low, high = (f"{math.exp(-v) if unscaled else v:.5g}" for v in (min(level), max(level)))
            span = low if low == high else f"{low} to {high}, by view"
            action = "no flat field: divided by" if unscaled else "subtracted"
            notes.append(f"{action} the level of air, {span} (--air overrides)")
    elif wanted and unscaled and (brightest := np.percentile(margins.values, 0.5)) < -0.2:
        level += brightest
        notes.append(
            f"no flat field and no air in view: divided by the brightest value, "
            f"{math.exp(-brightest):.5g}, so attenuation is relative (--flat or --air overrides)"
        )
    return level


def _find_axis(file: ScanFile, sampled: range, values: Array, notes: list[str]) -> float:
    if file._centered:
        center, method = (file.shape[2] - 1) / 2, "the file's geometry"
    elif file.source_origin is None:
        center, method = locate_axis(values, file.angles, None)
    else:
        # Only rays near the source's plane have an opposite.
        middle = np.argsort(np.abs(np.array(sampled[: len(values)]) - (file.shape[0] - 1) / 2))[:2]
        distance = (file.source_origin + (file.origin_detector or 0)) / (file.pixel_size or 1)
        center, method = locate_axis(values[middle], file.angles, distance)
    notes.append(f"rotation axis at column {center:.2f}, from {method} (--center overrides)")
    return center


def _grid(
    file: ScanFile,
    center: float,
    binning: int,
    size: int | None,
    pad: float | None,
    cut: tuple[bool, bool],
    notes: list[str],
) -> tuple[int, int]:
    """Return the side of the result and of the grid that is solved for."""
    columns = file.shape[2]
    offset = center - (columns - 1) / 2
    view, wide = columns // binning, any(cut)
    if abs(offset) > _OFFSET_AXIS * columns:
        view = math.ceil((columns + 2 * abs(offset)) / binning)
        wide = cut[offset < 0]
    if pad is None:
        pad = _WIDER_GRID if wide else 1
        if wide:
            notes.append(
                f"the object reaches past the detector: solving on a grid {pad} times as wide "
                f"(--pad overrides)"
            )
    size = size or view
    # An even rim keeps the result's pixels on the grid's.
    return size, size + 2 * max(math.ceil((pad * view - size) / 2), 0)


def _raised(scan: Scan, height: float) -> Scan:
    if not height:
        return scan
    rays = scan.to_vectors()
    return VectorBeam(
        rays.detector_shape,
        detector_center=rays.detector_center + np.array([height, 0, 0]),
        column_step=rays.column_step,
        row_step=rays.row_step,
        source=rays.source,
    )
