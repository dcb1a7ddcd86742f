"""Open a scan and work out what it holds, without reading its images."""

import math
import os
import re
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchrecon._public import public
from torchrecon.io._reading.angles import AngleFile, parse_range, unit_in
from torchrecon.io._reading.contents import Contents, Facts, ScanError, Undecided, reading
from torchrecon.io._reading.formats import open_contents
from torchrecon.io._reading.frames import ORDER, Frames
from torchrecon.io._reading.roles import find_data, find_list, find_references, lookup, role_of

Array = NDArray[np.float64]
PathLike = str | os.PathLike[str]

KINDS = ("intensity", "attenuation")
_IMAGE_KEYS = {"flat": 1, "dark": 2}


@public
@dataclass
class ScanFile:
    """An open scan, from `open_scan`. Close it, or use it in a `with` block.

    Attributes:
        angles: One for each view, in radians.
        kind: "intensity", "attenuation", or None while only the values can tell.
        pixel_size: The detector's pitch in mm, if known.
        source_origin: With `origin_detector`, in mm, for a fan or cone beam.
        notes: What was found and inferred, as lines for the user.
        warnings: What may make the result wrong, likewise.

    The rest is what the scanner recorded, and None where it did not:

    Attributes:
        center: The column of the rotation axis in the detector's middle row.
        axis_tilt: In radians; positive if the axis' column grows with the row.
        source_row: The row that the perpendicular from the source to the detector meets.
        laminography: In radians; positive if the beam runs towards the later slices.
        direction: 1 if the stage turns as `angles` say, and -1 if against them.
        row_pitch: In mm, where it differs from `pixel_size`, the columns' pitch.
        saturation: The stored value of a saturated pixel.
        flat_places: For each flat field, how many views were taken before it.
    """

    path: Path
    angles: Array = field(repr=False)
    kind: str | None
    pixel_size: float | None
    source_origin: float | None
    origin_detector: float | None
    notes: list[str] = field(repr=False)
    _data: Frames = field(repr=False)
    _references: dict[str, list[Frames]] = field(repr=False)
    _resources: ExitStack = field(repr=False)
    warnings: list[str] = field(default_factory=list, repr=False)
    center: float | None = None
    axis_tilt: float | None = None
    source_row: float | None = None
    laminography: float | None = None
    direction: int | None = None
    row_pitch: float | None = None
    saturation: float | None = None
    flat_places: NDArray[np.intp] | None = field(default=None, repr=False)

    @property
    def _centered(self) -> bool:
        return self.center == (self.shape[2] - 1) / 2

    @property
    def shape(self) -> tuple[int, int, int]:
        """(detector rows, views, columns), whatever the order in the file."""
        return self._data.shape

    def read(self, rows: slice | range | None = None, frames: str = "data") -> NDArray[np.float32]:
        """Return stored values as (rows, frames, columns), from "data", "flat" or "dark"."""
        rows = row_range(rows, self.shape[0])
        if frames not in ("data", "flat", "dark"):
            raise ValueError(f"frames must be one of 'data', 'flat', 'dark', got {frames!r}")
        if frames == "data":
            return self._data.read(rows)
        none = np.empty((len(rows), 0, self.shape[2]), np.float32)
        return np.concatenate([none, *(part.read(rows) for part in self._references[frames])], 1)

    def close(self) -> None:
        self._resources.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_scan(
    path: PathLike,
    *,
    data: str | None = None,
    angles: PathLike | ArrayLike | None = None,
    radians: bool | None = None,
    axes: str | None = None,
    kind: str | None = None,
    flat: PathLike | None = None,
    dark: PathLike | None = None,
    pixel_size: float | None = None,
    source_origin: float | None = None,
    origin_detector: float | None = None,
) -> ScanFile:
    """Open a scan in any supported format. Keywords supply or override what the file says.

    Each keyword is the command-line flag of the same name, and messages name it as that flag.

    Args:
        path: A file, a folder of TIFF files, or a pattern such as "scan/raw_*.tif".
        data: The name of the image array inside the input.
        angles: A text file, a name inside the input, "START:STOP:STEP" with the stop included,
            or the numbers themselves.
        radians: Whether the angles are in radians. Left out: degrees, unless the file says not.
        axes: The stored order, such as "views,rows,columns".
        kind: "intensity" for counts or transmission, "attenuation" for line integrals.
        flat: Flat fields: a file, folder, pattern or name inside the input; "none" for none.
        dark: Dark fields, likewise.
        pixel_size: The detector's pitch in mm.
        source_origin: From the source to the rotation axis in mm, for a fan or cone beam.
        origin_detector: From the rotation axis to the detector in mm.
    """
    with ExitStack() as resources:
        contents = open_contents(Path(path), resources)
        name = find_data(contents, data)
        array, notes = contents.available(name), contents.notes
        facts = _override(
            contents.facts.get(name, Facts()), kind, pixel_size, source_origin, origin_detector
        )
        values, source, unit = _find_angles(contents, name, angles, resources)
        key_name = find_list(contents, name, "key")
        key = contents.read(key_name).ravel() if key_name else None
        order = _given_axes(axes, array.shape) if axes else facts.axes
        counts = [len(key)] if key is not None else [len(values), len(_without_parked(values))]
        frames = Frames(contents.path, array, order or _infer_axes(contents, name, counts, source))
        references: dict[str, list[Frames]] = {"flat": [], "dark": []}
        if key is not None:
            frames, references = _split_by_key(frames, key, str(key_name))
            values = values[key == 0] if len(values) == len(key) else values
        stored = " x ".join(f"{n} {a}" for n, a in zip(array.shape, frames.axes, strict=True) if a)
        notes.insert(0, f"{contents.format}: {name} is {stored}, {array.dtype.name}")
        if key is not None:
            notes[0] = notes[0].replace(" views", " frames")
            notes.append(f"{key_name} marks {frames.shape[1]} frames as views")
        values = _one_per_view(values, frames.shape[1], source, notes)
        values = _to_radians(values, source, unit, radians, notes)
        for role, given in (("flat", flat), ("dark", dark)):
            if given == "none":
                references[role] = []
            elif facts.kind == "attenuation":
                if given is not None:
                    raise ScanError(f"--{role} corrects intensities, but the data is attenuation")
                references[role] = []
            elif given is not None or not references[role]:
                references[role] = _find_references(contents, name, role, given, frames, resources)
            if count := sum(part.shape[1] for part in references[role]):
                places = " and ".join(part.name for part in references[role])
                notes.append(f"{count} {role} field(s) from {places}")
                facts.kind = "intensity"
        notes.append(_describe_beam(facts, frames.shape[0]))
        return ScanFile(
            contents.path,
            values,
            facts.kind,
            facts.pixel_size,
            facts.source_origin,
            facts.origin_detector,
            notes,
            frames,
            references,
            resources.pop_all(),
            center=(frames.shape[2] - 1) / 2 if facts.centered else None,
            flat_places=_places(references["flat"], frames),
        )


def _places(flats: list[Frames], views: Frames) -> NDArray[np.intp] | None:
    if views.picks is None or len(flats) != 1 or flats[0].picks is None:
        return None
    return np.searchsorted(views.picks, flats[0].picks)


def row_range(rows: slice | range | None, count: int) -> range:
    if rows is None:
        return range(count)
    if not isinstance(rows, slice | range):
        raise TypeError(f"rows must be a slice or a range, got {rows!r}")
    if isinstance(rows, range) and rows and rows.step > 0:
        rows = range(rows.start, rows[-1] + 1, rows.step)
    chosen = range(count)[rows.start : rows.stop : rows.step]
    if not chosen or chosen.step < 0 or any(abs(n or 0) > count for n in (rows.start, rows.stop)):
        text = ":".join("" if n is None else str(n) for n in (rows.start, rows.stop))
        raise ValueError(
            f"--rows {text} must be a non-empty part of the detector's rows, 0:{count} "
            f"(the stop is not included)"
        )
    return chosen


def _override(
    facts: Facts, kind: str | None, pixel: float | None, source: float | None, back: float | None
) -> Facts:
    if (kind, pixel, source, back) == (None,) * 4 and facts.source_origin is None:
        return replace(facts)
    from torchrecon._checks import one_of, positive_number, real_number  # imports torch

    facts = replace(
        facts,
        kind=facts.kind if kind is None else one_of("--kind", kind, KINDS),
        pixel_size=facts.pixel_size if pixel is None else positive_number("--pixel-size", pixel),
    )
    if source is not None:
        facts.source_origin = positive_number("--source-origin", source)
    if back is not None:
        facts.origin_detector = real_number("--origin-detector", back)
        if facts.origin_detector < 0:
            raise ScanError(f"--origin-detector is a distance and cannot be negative, got {back}")
    lengths = {
        "--source-origin": facts.source_origin,
        "--origin-detector": facts.origin_detector,
        "--pixel-size": facts.pixel_size,
    }
    missing = [flag for flag, value in lengths.items() if value is None]
    if missing and (facts.source_origin, facts.origin_detector) != (None, None):
        raise Undecided(f"a fan or cone beam also needs {' and '.join(missing)}, in mm")
    return facts


def _describe_beam(facts: Facts, rows: int) -> str:
    pixel = f"pixel {facts.pixel_size:.6g} mm" if facts.pixel_size else "lengths in detector pixels"
    if facts.source_origin is None:
        return f"parallel beam, {pixel}"
    return (
        f"{'fan' if rows == 1 else 'cone'} beam, source to axis {facts.source_origin:.6g} mm, "
        f"axis to detector {facts.origin_detector:.6g} mm, {pixel}"
    )


def _find_angles(
    contents: Contents, data: str, given: PathLike | ArrayLike | None, resources: ExitStack
) -> tuple[Array, str, str]:
    """Return the angles as stored, where they came from, and the unit named there."""
    if given is None:
        name = find_list(contents, data, "angles")
        if name is None:
            raise Undecided(
                f"{contents.path} gives no angles for {data} {contents.arrays[data].shape}: add "
                f"--angles with a text file, a name inside the input, or START:STOP:STEP"
            )
    elif not isinstance(given, str | os.PathLike):
        from torchrecon._checks import finite_array  # imports torch

        return finite_array("angles", given).ravel(), "the angles given", ""
    elif (file := Path(given)).is_file():
        name = str(file)
        with reading(file):
            in_npy = file.suffix.lower() == ".npy"
            array = open_contents(file, resources).arrays["data"] if in_npy else AngleFile(file)
            contents = Contents(file, "", {name: array})
    elif not (name := lookup(contents, str(given))):
        if re.match(r"[-+.\d/]+:", str(given)):
            return parse_range(str(given)), f"--angles {given}", ""
        raise ScanError(
            f"--angles {str(given)!r} is not a file, a name in {contents.path}, or START:STOP:STEP"
        )
    array = contents.available(name)
    with reading(contents.path):
        if sum(size > 1 for size in array.shape) > 1:
            raise ScanError(f"{name} has shape {array.shape}, but --angles must be a list")
    unit = array.unit if isinstance(array, AngleFile) else unit_in(contents.units.get(name, ""))
    return contents.read(name).ravel(), name, unit or unit_in(Path(name).name)


def _without_parked(angles: Array) -> Array:
    """Drop the repeats of the first and last angle, logged while flats and darks were taken."""
    moves = np.flatnonzero(np.abs(np.diff(angles)) > 1e-5 * np.ptp(angles))
    return angles[moves[0] : moves[-1] + 2] if len(moves) else angles


def _one_per_view(angles: Array, views: int, source: str, notes: list[str]) -> Array:
    if len(angles) == views:
        return angles
    if len(_without_parked(angles)) != views:
        raise _count_mismatch(source, len(angles), f"the data has {views} views", (views,))
    notes.append(f"dropped {len(angles) - views} repeats of the first and last angle")
    return _without_parked(angles)


def _count_mismatch(source: str, count: int, found: str, sizes: tuple[int, ...]) -> ScanError:
    hint = "; a range includes its stop" if count - 1 in sizes and "--angles" in source else ""
    return ScanError(f"{source} gives {count} angles, but {found}: correct --angles{hint}")


def _to_radians(
    angles: Array, source: str, unit: str, radians: bool | None, notes: list[str]
) -> Array:
    for view in np.flatnonzero(~np.isfinite(angles)):
        raise ScanError(f"{source} gives {angles[view]} for view {view}: correct --angles")
    span = np.ptp(angles)
    if span == 0:
        raise ScanError(f"{source} gives {angles[0]:g} for every view: correct --angles")
    if radians is None:
        radians = unit == "radians"
        if span > 100 if radians else span < 2.02 * math.pi:
            raise Undecided(
                f"{source} spans {span:.4g}, which is unlikely in {unit or 'degrees'}: "
                f"say which it is with --radians or --degrees"
            )
    angles = angles if radians else np.deg2rad(angles)
    first, last = np.rad2deg([angles.min(), angles.max()])
    read_as = "radians" if radians else "degrees"
    notes.append(f"{len(angles)} angles from {first:g}° to {last:g}° ({source}, in {read_as})")
    return angles


def _given_axes(text: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    axes = tuple(name.strip() for name in text.split(","))
    if (
        len(axes) != len(shape)
        or len(set(axes)) != len(axes)
        or not {"views", "columns"} <= set(axes) <= set(ORDER)
    ):
        raise ScanError(
            f"--axes {text!r} must name each axis of {shape} once, "
            f"such as views,rows,columns or views,columns"
        )
    return axes


def _infer_axes(contents: Contents, name: str, counts: list[int], source: str) -> tuple[str, ...]:
    """The views are the axis as long as the list of angles; rows come before columns."""
    shape = contents.arrays[name].shape
    long = [i for i, size in enumerate(shape) if size > 1]
    if len(long) not in (2, 3) or 0 in shape:
        raise ScanError(
            f"{contents.path}: {name} has shape {shape}, but a scan has two or three axes"
        )
    options = []
    possible = long[:-1] if contents.pictures and len(shape) > 2 else long
    for count in counts:
        for views in (i for i in possible if shape[i] == count):
            others = [i for i in long if i != views]
            names = {views: "views", **dict(zip(others[::-1], ("columns", "rows"), strict=False))}
            options.append(tuple(names.get(i, "") for i in range(len(shape))))
        if len(options) == 1:
            return options[0]
        if options:
            choices = " or ".join(",".join(axis or "rows" for axis in o) for o in options)
            raise Undecided(
                f"{name} has shape {shape}, so {count} angles fit more than one axis: "
                f"add --axes {choices}"
            )
    raise _count_mismatch(source, counts[0], f"{name} has shape {shape}", shape)


def _split_by_key(frames: Frames, key: Array, name: str) -> tuple[Frames, dict[str, list[Frames]]]:
    if len(key) != frames.shape[1] or not (key == 0).any():
        raise ScanError(
            f"{frames.path}: {name} has {len(key)} entries, {(key == 0).sum()} of them views, "
            f"for {frames.shape[1]} frames; the scan may have been cut short"
        )
    references = {
        role: [replace(frames, name=name, picks=np.flatnonzero(key == code))] * (code in key)
        for role, code in _IMAGE_KEYS.items()
    }
    return replace(frames, picks=np.flatnonzero(key == 0)), references


def _find_references(
    contents: Contents,
    data: str,
    role: str,
    given: PathLike | None,
    frames: Frames,
    resources: ExitStack,
) -> list[Frames]:
    if given is None:
        names = find_references(contents, data, role)
    elif not Path(given).exists() and (inside := lookup(contents, str(given))):
        names = [inside]
    else:
        contents = open_contents(Path(given), resources)
        names = [name for name in contents.arrays if role_of(name) == role] or _only_array(contents)
        return [_like(frames, contents, name, str(given)) for name in names]
    return [_like(frames, contents, name, name) for name in names]


def _only_array(contents: Contents) -> list[str]:
    return list(contents.arrays) if len(contents.arrays) == 1 else [find_data(contents, None)]


def _like(data: Frames, contents: Contents, name: str, label: str) -> Frames:
    """Find the axis order in which flats or darks have the data's rows and columns."""
    array = contents.available(name)
    rows, _, columns = data.shape
    picture = tuple(axis for axis in data.axes if axis != "views")
    usual = ("views", "rows", "columns")
    for axes in (data.axes, picture, usual, usual[1:], usual[::2], usual[2:], ("columns", "views")):
        if len(axes) == len(array.shape):
            frames = Frames(contents.path, array, axes, label)
            sizes = frames.shape
            if sizes[::2] == (rows, columns) and math.prod(sizes) == math.prod(array.shape):
                return frames
    raise ScanError(
        f"{label} has shape {array.shape}, but the detector has {rows} x {columns} pixels: "
        f"give matching frames with --flat and --dark"
    )
