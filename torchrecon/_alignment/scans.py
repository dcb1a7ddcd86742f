"""The geometry of alignment. Shifts are (views, detector axes), in pixels, as the content moves."""

import numpy as np

from torchrecon._geometry import Array, VectorBeam, Volume


def _steps(scan: VectorBeam) -> Array:
    return np.stack([step for step in (scan.row_step, scan.column_step) if step is not None], 1)


def shifted(scan: VectorBeam, shifts: Array) -> VectorBeam:
    center, step = scan.detector_center, scan.column_step
    if scan.row_step is not None:
        center = center - shifts[:, :1] * scan.row_step
    if (arc := scan._arc()) is None:
        center = center - shifts[:, -1:] * step
    else:  # it slides along itself
        cos, sin = (f(-arc.step * shifts[:, -1:]) for f in (np.cos, np.sin))
        center = center + sin * step / arc.step + (cos - 1) * arc.radial
        step = cos * step - sin * arc.step * arc.radial
    moved = scan._arrays() | {"detector_center": center, "column_step": step}
    return VectorBeam(scan.detector_shape, curved=scan.curved, **moved)


def translations(volume: Volume, scan: VectorBeam) -> Array:
    """Return (views, detector axes, axes): the pixels by which a move of the object shifts it."""
    ray = scan._central_ray if scan.source is None else np.array(volume.center) - scan.source
    inverse = np.linalg.inv(np.concatenate([_steps(scan), scan._central_ray[:, None]], 1)).swapaxes(
        1, 2
    )
    if scan.source is None:
        return inverse[:, :-1]
    landing = inverse @ ray[..., None]
    depth = landing[:, -1:]
    return (inverse[:, :-1] - landing[:, :-1] / depth * inverse[:, -1:]) / depth


def binned(volume: Volume, scan: VectorBeam, bins: tuple[int, int]) -> tuple[Volume, VectorBeam]:
    """Return a detector with pixels `bins` times as large, and a grid with voxels to match.

    Both keep their middles, and cover at least what they did.
    """
    factors = np.array(bins[-len(scan.detector_shape) :])
    arrays = scan._arrays() | {"column_step": scan.column_step * bins[1]}
    if scan.row_step is not None:
        arrays["row_step"] = scan.row_step * bins[0]
    shape = -(-np.array(scan.detector_shape) // factors)
    pixel = factors / np.median(np.linalg.norm(translations(volume, scan), axis=2), axis=0)
    voxel, size = np.append(pixel, pixel[-1]), np.array(volume.voxel_size)
    # Whole multiples keep a stack of slices a stack, which has the fastest kernels.
    whole = np.append(factors, bins[1]) * size
    voxel = np.where(abs(voxel / whole - 1) < 0.1, whole, voxel)
    cells = np.ceil(volume.shape * size / voxel - 1e-6).astype(int)
    coarse = VectorBeam(shape.tolist(), curved=scan.curved, **arrays)
    return Volume(cells.tolist(), voxel, volume.center), coarse
