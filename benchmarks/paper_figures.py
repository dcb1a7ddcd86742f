"""Drawing shared by the two scripts that reproduce the paper."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike
from PIL import Image
from torch import Tensor

# As a patience: take the least score of the whole run.
NEVER = 2**31

STYLES = {
    "Oracle": ("k", "*"),
    "Discrepancy": ("tab:purple", "v"),
    "FTNL": ("tab:orange", "s"),
    "UPRE": ("tab:green", "^"),
    "GCV": ("tab:blue", "o"),
    "NCP": ("tab:red", "D"),
    "Consensus": ("tab:brown", "P"),
}


def at(ks: ArrayLike, values: ArrayLike, k: int) -> float:
    """Read a curve at a rule's choice. A rule that made none is read at the end."""
    return float(np.interp(k if k >= 0 else np.inf, ks, values))


def mark(panel: Axes, ks: Tensor, values: Tensor, k: int, rule: str, curve: bool = False) -> None:
    colour, marker = STYLES[rule]
    if curve:
        panel.plot(ks, values, color=colour)
    name = "least error" if rule == "Oracle" else rule
    label = f"{name}: {k}" if k >= 0 else f"{name}: over {int(ks[-1])}"
    place = ([k], [at(ks, values, k)]) if k >= 0 else ([], [])
    panel.plot(*place, marker, color=colour, mfc="none", ms=9, mew=1.5, label=label)


def ncp_curves(vectors: np.ndarray) -> np.ndarray:
    power = abs(np.fft.rfft(vectors)[:, 1:]) ** 2
    return power.cumsum(1) / power.sum(1, keepdims=True)


def show_iterates(
    figure: Figure | SubFigure, images: dict[str, Tensor], window: tuple[float, float]
) -> None:
    """Draw a row of images, each with an inset that enlarges a small region."""
    style = {"cmap": "gray", "vmin": window[0], "vmax": window[1], "interpolation": "nearest"}
    for panel, (title, image) in zip(figure.subplots(1, len(images)), images.items(), strict=True):
        n, image = len(image), image.numpy()
        inset = panel.inset_axes((0.58, 0.0, 0.42, 0.42), xticks=[], yticks=[])
        inset.imshow(image[int(0.3 * n) : int(0.5 * n), int(0.4 * n) : int(0.6 * n)], **style)
        inset.spines[:].set_color("tab:orange")
        panel.imshow(image, **style)
        panel.set(title=title, xticks=[], yticks=[])


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=85)
    Image.open(path).convert("RGB").quantize(dither=Image.Dither.NONE).save(path, optimize=True)
    print(f"Saved {path}", flush=True)
