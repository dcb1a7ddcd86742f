"""A folder of TIFF files. Each numbered series in it is one array, named like `raw_*.tif`."""

import re
from collections import defaultdict
from itertools import pairwise
from pathlib import Path

from torchrecon.io._reading.angles import AngleFile
from torchrecon.io._reading.contents import Contents, ScanError
from torchrecon.io._reading.formats.tiff import TiffStack
from torchrecon.io._reading.roles import role_of

_NUMBER = re.compile(r"([0-9]+)")
_TEXT_SUFFIXES = (".txt", ".csv", ".tsv", ".tlt", ".rawtlt")


def open_folder(path: Path, files: list[Path] | None = None) -> Contents:
    """List a folder and the folders directly in it, or just the `files` that match a pattern."""
    contents = Contents(path, "TIFF folder", pictures=True)
    series = defaultdict(list)
    for file in sorted(files or [*path.glob("*"), *path.glob("*/*")], key=_natural_order):
        name = Path(file.name) if files else file.relative_to(path)
        if any(part.startswith(".") for part in name.parts):
            continue
        if file.suffix.lower() in (".tif", ".tiff"):
            pattern = name.with_name(_NUMBER.sub("*", name.name)).as_posix()
            series[path.name if files else pattern].append(file)
        elif file.suffix.lower() in _TEXT_SUFFIXES and role_of(name.name) == "angles":
            contents.arrays[name.as_posix()] = AngleFile(file)
    if not series:
        raise ScanError(f"{path} holds no TIFF files: name the scan's file itself")
    for pattern, members in series.items():
        contents.arrays[pattern] = TiffStack(members)
        if role_of(pattern) not in ("flat", "dark"):
            contents.notes += _gaps(members)
    return contents


def _natural_order(path: Path) -> list[str | int]:
    parts = _NUMBER.split(path.as_posix().lower())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)]


def _gaps(files: list[Path]) -> list[str]:
    numbers = [int(["0", *_NUMBER.findall(file.name)][-1]) for file in files]
    steps = [after - before for before, after in pairwise(numbers)]
    for i, step in enumerate(steps):
        if step > min(steps) > 0:
            return [f"the numbering jumps from {files[i].name} to {files[i + 1].name}"]
    return []
