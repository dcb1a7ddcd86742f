"""What every file format is reduced to: named arrays, not yet read, and what is known of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn, Protocol

import numpy as np
from numpy.typing import NDArray

from torchrecon.io._memory import require_memory

_MILLIMETRES = {
    unit: size
    for size, units in {
        1e3: "m meter meters metre metres",
        10.0: "cm",
        1.0: "mm millimeter millimeters millimetre millimetres",
        1e-3: "um µm μm micron microns micrometer micrometers micrometre micrometres",
        1e-6: "nm",
    }.items()
    for unit in units.split()
}


class ScanError(ValueError):
    """A fault in a file, already put into words for the user."""


class Undecided(ScanError):
    """The file is sound, but leaves open something that only the user can settle."""


class LazyArray(Protocol):
    """An array that reads from disk only what a tuple of slices asks for."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, index: tuple[slice, ...], /) -> Any: ...


@dataclass(frozen=True)
class Missing:
    """Stands for an array that the file names but cannot deliver."""

    cause: str
    shape: tuple[int, ...] = ()
    dtype: np.dtype[Any] = field(default_factory=lambda: np.dtype(np.float32))

    def __getitem__(self, index: tuple[slice, ...]) -> NoReturn:
        raise ScanError(self.cause)


@dataclass
class Facts:
    """What a file says about one of its image arrays. Lengths are in mm."""

    axes: tuple[str, ...] | None = None
    kind: str | None = None
    pixel_size: float | None = None
    source_origin: float | None = None
    origin_detector: float | None = None
    centered: bool = False


@dataclass
class Contents:
    """The arrays of one file or folder, by name. One array may have several names."""

    path: Path
    format: str
    arrays: dict[str, LazyArray] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    facts: dict[str, Facts] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # True if the last two axes are a picture's, so that the very last is the detector's columns.
    pictures: bool = False

    def names_of(self, name: str) -> list[str]:
        return [other for other, array in self.arrays.items() if array is self.arrays[name]]

    def available(self, name: str) -> LazyArray:
        array = self.arrays[name]
        if isinstance(array, Missing):
            raise ScanError(f"{self.path}: {array.cause}")
        return array

    def read(self, name: str) -> NDArray[np.float64]:
        """Return all of a small array."""
        array = self.available(name)
        require_memory(16 * np.prod(array.shape, dtype=float), f"{self.path}: reading {name}")
        with reading(self.path):
            return np.asarray(array[(slice(None),) * len(array.shape)], dtype=np.float64)

    def number(self, name: str) -> float | None:
        """Return a positive scalar, or None for anything else that the name may hold."""
        array = self.arrays.get(name)
        if array is None or isinstance(array, Missing) or any(n != 1 for n in array.shape):
            return None
        value = self.read(name).item()
        return value if 0 < value < np.inf else None


def millimetres(unit: str) -> float | None:
    return _MILLIMETRES.get(unit.strip().lower())


def sibling(name: str, leaf: str) -> str:
    return name[: name.rfind("/") + 1] + leaf


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a format's library raises on a damaged file into one clear line."""
    try:
        yield
    except ScanError:
        raise
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        advice = "" if isinstance(error, PermissionError) else "; it may be truncated or damaged"
        raise ScanError(f"cannot read {path} ({cause}){advice}") from error


def require_bytes(path: Path, promised: int) -> None:
    if promised > (size := path.stat().st_size):
        raise ScanError(
            f"{path} is truncated or its header is wrong: "
            f"the header needs {promised:,} bytes, and the file has {size:,}"
        )
