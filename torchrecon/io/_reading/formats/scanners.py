"""Folders in which a lab scanner's settings file describes the images."""

import re
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from types import ModuleType

import numpy as np

from torchrecon.io._reading.contents import Contents, Facts, ScanError
from torchrecon.io._reading.formats import nikon, skyscan
from torchrecon.io._reading.formats.folder import carve, open_folder
from torchrecon.io._reading.formats.lab_scan import LabScan
from torchrecon.io._reading.names import is_only_a_role, role_of
from torchrecon.io._reading.series import Series
from torchrecon.io._reading.text import Settings, decode

_HEAD_BYTES = 8192


def scanner_of(path: Path) -> ModuleType | None:
    """Return the reader for a settings file, or None if this is no such file."""
    with suppress(OSError), path.open("rb") as file:
        head = decode(file.read(_HEAD_BYTES)).lower()
        return next((maker for maker in (nikon, skyscan) if maker.wrote(path, head)), None)
    return None


def open_settings(path: Path, resources: ExitStack) -> Contents:
    maker = scanner_of(path) or nikon
    scan = maker.read(Settings(path), is_named=True)
    contents = open_folder(path.parent)
    contents.path, contents.data = path, _attach(contents, scan, path)
    if contents.data is None:
        rows, columns = scan.shape
        facts = scan.facts
        beam = "a parallel beam"
        if facts.source_origin:
            beam = (
                f"a cone beam (source to axis {facts.source_origin:.6g} mm, axis to detector "
                f"{facts.origin_detector:.6g} mm, pixel {facts.pixel_size:.6g} mm)"
            )
        raise ScanError(
            f"{path} describes {len(scan.angles)} views of {rows} x {columns} pixels in {beam}, "
            f"but its images, {scan.prefix}*.tif, are missing: put them beside it"
        )
    return contents


def add_scanners(contents: Contents) -> Contents:
    """Let each settings file in a folder describe its series. A single one is the data."""
    files = [file for file in contents.others if file.suffix.lower() in (".xtekct", ".log")]
    names = set()
    # A reconstruction's own copy of the settings has a longer name, or lies deeper.
    for file in sorted(files, key=lambda file: (len(file.parts), len(file.name))):
        if contents.series and (maker := scanner_of(file)):
            try:
                scan = maker.read(Settings(file), is_named=False)
            except ScanError as error:
                raise ScanError(
                    f"{error}; a pattern for the images opens them without it"
                ) from None
            names.add(_attach(contents, scan, file))
    if len(names := names - {None}) == 1:
        contents.data = names.pop()
    return contents


def _attach(contents: Contents, scan: LabScan, settings: Path) -> str | None:
    """Find the images, and list them with their angles and facts. Return their name."""
    numbered = _numbered_files(contents, scan, settings)
    if not numbered:
        return None
    count, numbers = len(scan.angles), np.array(sorted(numbered))
    is_whole = numbers[-1] - numbers[0] + 1 >= count - scan.optional
    places = numbers - (numbers[0] if is_whole else min(numbers[0], scan.first_number))
    numbers, places = numbers[places < count], places[places < count]
    if not len(places):
        return None
    series = Series(tuple(numbered[number] for number in numbers), numbers.astype(float))
    start = series.files[0].rpartition(".")[0]
    known = (
        f"{start[: start.rfind(scan.prefix) + len(scan.prefix)]}*{series.files[0][len(start) :]}"
    )
    name = carve(contents, series, known if scan.prefix in start else "")
    facts = replace(scan.facts, kind="intensity", settings=str(settings))
    if len(shape := contents.arrays[name].shape) > 1:
        facts.axes = ("views", "rows", "columns")[-len(shape) :]
        _fit_to_images(facts, scan.shape, shape[-2:], settings)
    if (earlier := contents.facts[name]).settings:
        if (
            _geometry(earlier) != _geometry(facts)
            and Path(earlier.settings).parent == settings.parent
        ):
            earlier.doubt = (
                f"{Path(earlier.settings).name} and {settings.name} give {name} different "
                f"geometries: name one of them as the input"
            )
        return name
    if lost := sorted(set(range(count - scan.optional)) - set(places.tolist())):
        facts.warnings.append(
            f"{len(lost)} of the {count} views in {settings.name} have no file, the first being "
            f"number {lost[0] + numbers[0] - places[0]}; the others keep their own angles"
        )
    facts.angles = scan.angle_source
    if scan.angle_source != settings.name:
        facts.angles = (settings.parent / scan.angle_source).relative_to(contents.folder).as_posix()
    contents.arrays[facts.angles], contents.units[facts.angles] = scan.angles[places], "degrees"
    facts.notes.insert(0, f"geometry from {settings.name}")
    contents.format, contents.facts[name] = scan.format, facts
    return name


def _numbered_files(contents: Contents, scan: LabScan, settings: Path) -> dict[int, str]:
    """Return the images by their number: those with the prefix, or else the series that fits."""
    home = settings.parent.relative_to(contents.folder)
    files = [file for series in contents.series.values() for file in series.files]
    for folder in dict.fromkeys([home / scan.subfolder, home]):
        for prefix in (scan.prefix, settings.stem + "_", settings.stem):
            start = re.escape((folder / f"{prefix}0").as_posix()[:-1])
            for suffix in ("tiff?", r"\w+"):
                form = re.compile(rf"{start}([0-9]+)\.{suffix}", re.IGNORECASE)
                if found := {int(m[1]): m[0] for file in files if (m := form.fullmatch(file))}:
                    return found
    fitting = [
        series
        for name, series in contents.series.items()
        if series.counted
        and abs(len(series.files) - len(scan.angles)) <= 1
        and Path(series.files[0]).is_relative_to(home)
        and not (contents.facts[name].settings or is_only_a_role(name) or role_of(name) == "aside")
    ]
    if len(fitting) != 1 or fitting[0].numbers is None:
        return {}
    return dict(zip(map(int, fitting[0].numbers), fitting[0].files, strict=True))


def _fit_to_images(
    facts: Facts, stated: tuple[int, int], found: tuple[int, ...], settings: Path
) -> None:
    """Allow for images that were binned or cropped after the scan."""
    if tuple(found) == stated:
        return
    factor = round(stated[1] / found[1])
    is_binned = factor > 1 and tuple(found) == (stated[0] // factor, stated[1] // factor)
    factor = factor if is_binned else 1
    facts.pixel_size = facts.pixel_size and facts.pixel_size * factor
    facts.row_pitch = facts.row_pitch and facts.row_pitch * factor
    for axis, name in enumerate(("source_row", "center")):
        if (place := getattr(facts, name)) is not None:
            setattr(facts, name, (place - (stated[axis] - 1) / 2) / factor + (found[axis] - 1) / 2)
    facts.warnings.append(
        f"{settings.name} describes images of {stated[0]} x {stated[1]} pixels, but they have "
        f"{found[0]} x {found[1]}, so they are taken as "
        f"{f'binned by {factor}' if is_binned else 'cropped about their middle'}: "
        f"if not, give --pixel-size, --center and --source-row"
    )


def _geometry(facts: Facts) -> tuple[float | None, ...]:
    lengths = (facts.pixel_size, facts.source_origin, facts.origin_detector)
    return (*lengths, facts.center, facts.axis_tilt, facts.source_row, facts.direction)
