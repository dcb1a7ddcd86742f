"""The manual's LoDoPaB projector, against the geometry with which ODL made the data set."""

import math
import re
from pathlib import Path

import numpy as np
import torch

import torchrecon as tr
from tests.helpers import relative_error

PAGE = Path(__file__).parents[1] / "docs" / "clinical.md"


def test_a_blob_lands_where_odl_puts_it():
    names = {"math": math, "np": np, "tr": tr}
    exec(re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S)[-1], names)

    def middles(start, stop, count):
        return start + (np.arange(count) + 0.5) * (stop - start) / count

    # ODL's first axis is x and its second y. At angle t its detector runs along (cos t, sin t).
    x, y, width, reach = 0.05, -0.03, 0.01, 0.13 * math.sqrt(2)
    line, t = middles(-0.13, 0.13, 362), middles(0, math.pi, 1000)[:, None]
    image = np.exp(-((line[:, None] - x) ** 2 + (line - y) ** 2) / (2 * width**2))
    apart = middles(-reach, reach, 513) - x * np.cos(t) - y * np.sin(t)
    expected = width * math.sqrt(2 * math.pi) * np.exp(-(apart**2) / (2 * width**2))
    assert relative_error(names["lodopab"](torch.from_numpy(image).float()), expected) < 1e-3
