"""From stored values to line integrals. Arrays are (rows, views, columns), bad pixels NaN."""

import numpy as np
from numpy.typing import NDArray

from torchrecon.io._reading.contents import Undecided
from torchrecon.io._reading.scan_file import ScanFile

Array = NDArray[np.float32]

# A pixel is dead if it answers the open beam with less than this share of its row's usual signal.
_DEAD_GAIN = 0.02


def infer_kind(scan: ScanFile, rows: range) -> str:
    """Air, at the detector's edges, is the brightest intensity and about zero attenuation."""
    values = scan.read(rows)
    edges = values[..., [0, 1, -2, -1]]
    values, edges = values[np.isfinite(values)], edges[np.isfinite(edges)]
    if edges.size:
        low, high = np.percentile(values, [0.5, 99.5])
        dim, bright = np.percentile(edges, [25, 75])
        if bright > values.mean() > 0 and low > -0.1 * high and dim > 0.1 * high:
            return "intensity"
        counts = scan._data.array.dtype.kind in "iu"
        if not counts and dim < values.mean() and abs(dim) < 0.15 * high and high > -low:
            return "attenuation"
    raise Undecided(
        f"cannot tell from the values whether {scan.path} holds counts or line integrals: "
        f"add --kind intensity or --kind attenuation"
    )


def line_integrals(scan: ScanFile, rows: range, kind: str) -> Array:
    """Return −log((data − dark)/(flat − dark)), leaving out what the scan does not have."""
    values = scan.read(rows)
    if kind == "intensity":
        values[np.broadcast_to(_stuck(values), values.shape)] = np.nan
        dark = _mean_frame(scan.read(rows, "dark"), default=0)
        values -= dark
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if scan._references["flat"]:
                gain = _mean_frame(scan.read(rows, "flat"), default=1) - dark
                usual = np.median(np.nan_to_num(gain), axis=2, keepdims=True).clip(0)
                values /= np.where(gain > _DEAD_GAIN * usual, gain, np.nan)
            np.negative(np.log(values, out=values), out=values)
    values[~np.isfinite(values)] = np.nan
    return values


def mean_of_valid(values: Array, axis: int | tuple[int, ...]) -> Array:
    valid = np.isfinite(values)
    with np.errstate(invalid="ignore"):
        return np.where(valid, values, 0).sum(axis) / valid.sum(axis, dtype=np.float32)


def fill_gaps(values: Array) -> Array:
    """Interpolate over bad pixels along the detector, in place, for steps that take no mask."""
    bad = np.isnan(values)
    for row, view in np.argwhere(bad.any(2)):
        line, gaps = values[row, view], bad[row, view]
        known = np.flatnonzero(~gaps)
        line[gaps] = np.interp(np.flatnonzero(gaps), known, line[known]) if len(known) else 0
    return values


def require_stripe_library() -> None:
    try:
        import algotom.prep.removal  # noqa: F401
    except ImportError:
        raise ImportError(
            "--remove-stripes needs algotom: pip install 'torchrecon[stripes]'"
        ) from None


def remove_stripes(values: Array) -> None:
    from algotom.prep.removal import remove_stripe_based_sorting

    # A window much wider than a hundredth of the detector starts to blur the object's edges.
    window = max(values.shape[2] // 100, 5) | 1
    for sinogram in values:
        sinogram[:] = remove_stripe_based_sorting(sinogram, window)


def _mean_frame(frames: Array, default: float) -> Array:
    return mean_of_valid(frames, 1)[:, None] if frames.size else np.full((1, 1, 1), default, "f")


def _stuck(values: Array) -> NDArray[np.bool_]:
    """Find the pixels that read the same in every view while both their neighbours change."""
    constant = (values == values[:, :1]).all(1, keepdims=True)
    beside = np.pad(constant, ((0, 0), (0, 0), (1, 1)), constant_values=True)
    # In a handful of views, a sound pixel could repeat by chance.
    return constant & ~beside[..., :-2] & ~beside[..., 2:] & (values.shape[1] >= 16)
