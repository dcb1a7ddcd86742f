"""Angles as people write them down: ranges, and text files from any program or locale."""

import codecs
import math
import re
import unicodedata
from collections import Counter
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrecon.io._reading.contents import ScanError

Array = NDArray[np.float64]

_MOST_VIEWS = 10**6
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")
_COMMENT = re.compile(r"(#|%|//|```).*")
_UNIT = re.compile(r"(?<![a-z])(?:(rad(?:ians?)?)|(deg(?:rees?)?))(?![a-z])|(°)", re.IGNORECASE)
_ANGLE_HEADING = re.compile(r"angle|theta|rot|tilt|deg|rad|omega|phi|θ", re.IGNORECASE)
_COUNTER_HEADING = re.compile(r"\s*(index|frame|image|view)\s*([,;\t]|$)", re.IGNORECASE)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TYPOGRAPHY = str.maketrans("−–\u2010\u2011º", "----°", "\ufeff\u200b\x1a\"'“”‘’")


class AngleFile:
    """A text file of angles as an array, parsed when first used."""

    dtype = np.dtype(np.float64)

    def __init__(self, path: Path) -> None:
        self._path = path

    @cached_property
    def _text(self) -> str:
        if self._path.stat().st_size > 100 * _MOST_VIEWS:
            raise ScanError(f"{self._path} is too large to be a list of angles")
        return unicodedata.normalize(
            "NFKC", _decode(self._path.read_bytes()).translate(_TYPOGRAPHY)
        )

    @cached_property
    def _values(self) -> Array:
        try:
            return _parse(self._text)
        except ScanError as error:
            raise ScanError(f"{self._path}: {error}") from None

    @property
    def unit(self) -> str:
        return unit_in(self._text)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._values.shape

    def __getitem__(self, index: tuple[slice, ...]) -> Any:
        return self._values[index]


def unit_in(text: str) -> str:
    """Return "radians" or "degrees" if the text names just one of them, and else ""."""
    units = {"radians" if radians else "degrees" for radians, *_ in _UNIT.findall(text)}
    return units.pop() if len(units) == 1 else ""


def parse_range(text: str) -> Array:
    """Expand START:STOP:STEP with the stop included. Each part may be a fraction: 360/458."""
    try:
        start, stop, step = (float(Fraction(part)) for part in text.split(":"))
        steps = (stop - start) / step
    except (ValueError, ZeroDivisionError, OverflowError):
        steps = 0
    if not 0.95 < steps < _MOST_VIEWS:
        raise ScanError(
            f"--angles {text!r} must be START:STOP:STEP, with a step that leads from start to "
            f"stop, such as 0:179.5:0.5"
        )
    if abs(steps - round(steps)) < 0.05:  # the step was rounded when it was typed
        return np.linspace(start, stop, round(steps) + 1)
    return start + step * np.arange(math.floor(steps) + 1, dtype=np.float64)


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data.rstrip(b"\0"):
        encoding = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding).rstrip("\0")
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a heading.
        return data.decode("cp1252", errors="replace")


def _parse(text: str) -> Array:
    lines = {n: _COMMENT.sub("", line).strip() for n, line in enumerate(text.splitlines(), 1)}
    lines = {n: line for n, line in lines.items() if line.strip(",; \t")}
    decimal_comma = _has_decimal_commas(list(lines.values()))
    rows = {n: _fields(line, decimal_comma) for n, line in lines.items()}
    layouts = {n: tuple(bool(_NUMBER.fullmatch(f)) for f in row) for n, row in rows.items() if row}
    numeric = Counter(layout for layout in reversed(layouts.values()) if any(layout))
    if not numeric:
        raise ScanError("it holds no numbers; expected one angle on each line")
    usual = numeric.most_common(1)[0][0]
    first = next(n for n, layout in layouts.items() if layout == usual or all(layout))
    body = [n for n in layouts if n >= first]
    for n in layouts:
        # A heading has words; anything else above the table is a mistyped number.
        if n < first and re.fullmatch(r"nan|[+-]?inf|[-+.,(]*\d\S*", lines[n], re.IGNORECASE):
            raise ScanError(f"line {n}, {lines[n][:40]!r}, is not a number")
    headings = text.splitlines()[: first - 1]
    if len(usual) == 1 and headings and _COUNTER_HEADING.match(headings[-1]):
        raise ScanError(f"its only column of numbers is headed {headings[-1][:40]!r}, not angle")
    if all(all(layouts[n]) for n in body):
        everything = np.array([_number(field) for n in body for field in rows[n]])
        if len(body) == 1 or _evenly_spaced(everything):  # a list, perhaps wrapped
            return everything
    for n in body:
        if layouts[n] != usual:
            raise ScanError(
                f"line {n}, {lines[n][:40]!r}, is unlike the others: "
                f"correct it, or start it with # to skip it"
            )
    table = {
        i: np.array([_number(rows[n][i]) for n in body]) for i in range(len(usual)) if usual[i]
    }
    return _angle_column(table, headings, len(usual))


def _has_decimal_commas(lines: list[str]) -> bool:
    numeric = [
        line for line in lines if re.search(r"\d,\d", line) and not re.match(r"[^\W\d]", line)
    ]
    numeric = numeric or [line for line in lines if re.search(r"[;\t]-?\d+,\d", line)]
    if not numeric or any(re.search(r"\d\.\d|\d,\d+,-?\d|\d,-\d", line) for line in numeric):
        return False
    pairs = [re.fullmatch(r"(\d+),(\d+)", line) for line in numeric]
    whole, fraction = ([pair[i] for pair in pairs if pair] for i in (1, 2))
    if len(whole) < len(pairs) or not _counts_up(np.array(whole, float)):
        return True
    if len(set(fraction)) < 3 or any(re.match(r"0\d", digits) for digits in fraction):
        return True
    if re.fullmatch(r"[^,\d]*,[^,\d]+", lines[0]):  # two headings
        return False
    raise ScanError(
        f"{numeric[1]!r} may be one number with a decimal comma, or two columns: "
        f"write decimal points, or a heading such as index,angle"
    )


def _fields(line: str, decimal_comma: bool) -> list[str]:
    if decimal_comma:
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    return re.findall(r"[^\s,;|=\[\]{}]+", _UNIT.sub(_drop_after_number, line))


def _drop_after_number(unit: re.Match[str]) -> str:
    return "" if unit.string[: unit.start()].rstrip()[-1:].isdigit() else unit[0]


def _number(field: str) -> float:
    return float(field.lower().replace("d", "e"))


def _evenly_spaced(values: Array) -> bool:
    steps = np.diff(values)
    return len(steps) > 1 and bool(np.ptp(steps) < 0.5 * abs(steps.mean()))


def _counts_up(values: Array) -> bool:
    return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _angle_column(table: dict[int, Array], headings: list[str], width: int) -> Array:
    columns = list(table)
    for heading in headings if len(columns) > 1 else []:
        heading = heading.lstrip("#%/ ")
        names = re.split(r"[,;|\t]", heading) if re.search(r"[,;|\t]", heading) else heading.split()
        named = [i for i in table if len(names) == width and _ANGLE_HEADING.search(names[i])]
        columns = named or columns
    columns = [i for i in columns if np.ptp(table[i])] or columns
    if len(columns) > 1 and _counts_up(table[columns[0]]):
        del columns[0]
    if any(not np.array_equal(table[i], table[columns[0]]) for i in columns):
        raise ScanError(
            f"any of columns {', '.join(str(i + 1) for i in columns)} could be the angles: "
            f"add a heading that calls one of them angle, or keep only that one"
        )
    return table[columns[0]]
