"""Joseph's method written for clarity, in world coordinates, as an answer for the kernels."""

import numpy as np
from scipy.ndimage import map_coordinates


def rays_of(scan):
    """Return a point and a direction for each ray, in the sinogram's shape."""
    beam = scan.to_vectors()
    offsets = [np.arange(n) - (n - 1) / 2 for n in beam.detector_shape]
    pixels = beam.detector_center[:, None] + offsets[-1][:, None] * beam.column_step[:, None]
    if beam.curved:
        radial = beam.detector_center - beam.source
        if beam.row_step is not None:
            up = beam.row_step / np.linalg.norm(beam.row_step, axis=1)[:, None]
            radial = radial - (radial * up).sum(1)[:, None] * up
        step = np.linalg.norm(beam.column_step[0]) / np.linalg.norm(radial[0])
        angles = step * offsets[-1][:, None]
        pixels = (beam.detector_center - radial)[:, None] + np.cos(angles) * radial[:, None]
        pixels = pixels + np.sin(angles) * beam.column_step[:, None] / step
    if beam.row_step is not None:
        pixels = pixels + offsets[0][:, None, None, None] * beam.row_step[:, None]
    if beam.source is None:
        return pixels, np.broadcast_to(beam.direction[:, None], pixels.shape)
    return np.broadcast_to(beam.source[:, None], pixels.shape), pixels - beam.source[:, None]


def project(volume, scan, image):
    cell = np.array(volume.voxel_size)
    cell[-2] *= -1
    first_voxel = volume.center - cell * (np.array(volume.shape) - 1) / 2
    points, directions = rays_of(scan)
    sinogram = np.zeros(scan.sinogram_shape)
    for index in np.ndindex(sinogram.shape):
        start, heading = (points[index] - first_voxel) / cell, directions[index] / cell
        axis = np.argmax(abs(heading))
        times = (np.arange(volume.shape[axis]) - start[axis]) / heading[axis]
        if scan.to_vectors().source is not None:
            times = times[times > 0]
        places = start + times[:, None] * heading
        samples = map_coordinates(image, places.T, order=1, mode="grid-constant")
        sinogram[index] = samples.sum() * np.linalg.norm(directions[index]) / abs(heading[axis])
    return sinogram
