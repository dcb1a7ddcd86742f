"""An array on disk, in whatever axis order, seen as (rows, views, columns)."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchrecon.io._memory import require_memory
from torchrecon.io._reading.contents import LazyArray, reading

ORDER = ("rows", "views", "columns")


@dataclass(frozen=True)
class Frames:
    """Some frames of an array.

    Args:
        axes: The name of each of the array's axes; "" for a spare one of length 1.
        name: What the user would call them.
        picks: Which of the stored frames count, in rising order; all of them if left out.
    """

    path: Path
    array: LazyArray
    axes: tuple[str, ...]
    name: str = ""
    picks: NDArray[np.intp] | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        sizes = dict(zip(self.axes, self.array.shape, strict=True))
        rows, views, columns = (sizes.get(axis, 1) for axis in ORDER)
        return rows, views if self.picks is None else len(self.picks), columns

    def read(self, rows: range) -> NDArray[np.float32]:
        shape = (len(rows), *self.shape[1:])
        require_memory(12 * math.prod(shape), f"{self.path}: reading {shape} values")
        values = np.empty(shape, np.float32)
        picks = np.arange(shape[1]) if self.picks is None else self.picks
        for run in np.split(np.arange(shape[1]), np.flatnonzero(np.diff(picks) > 1) + 1):
            index = {
                "rows": slice(rows.start, rows.stop, rows.step),
                "views": slice(int(picks[run[0]]), int(picks[run[-1]]) + 1),
            }
            with reading(self.path):
                block = self.array[tuple(index.get(axis, slice(None)) for axis in self.axes)]
            order = sorted(range(len(self.axes)), key=lambda i: ("", *ORDER).index(self.axes[i]))
            with np.errstate(over="ignore", invalid="ignore"):
                block = np.transpose(block, order).reshape(len(rows), len(run), -1)
                values[:, run[0] : run[-1] + 1] = block
        return values
