"""The projectors against ASTRA, analytic line integrals and hand-worked values."""

import math

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.helpers import random, relative_error, two_by_two


def ball(volume, center, radius, samples=4):
    """Return the fraction of each cell that lies inside a ball."""
    axes = []
    for axis, (n, size) in enumerate(zip(volume.shape, volume.voxel_size, strict=True)):
        sign = -1 if axis == len(center) - 2 else 1
        cells = (np.arange(n * samples) + 0.5) / samples - n / 2
        axes.append((volume.center[axis] + sign * size * cells - center[axis]) ** 2)
    inside = torch.tensor(sum(np.ix_(*axes)) < radius**2).float()
    pool = torch.nn.functional.avg_pool2d if len(center) == 2 else torch.nn.functional.avg_pool3d
    return pool(inside[None], samples)[0]


def test_the_smallest_scan_by_hand():
    A, x = two_by_two()
    assert A(x).tolist() == [[4, 6], [7, 3]]
    assert A.T(A(x)).tolist() == [[7, 9], [11, 13]]
    hessian = torch.autograd.functional.hessian(lambda x: A(x).square().sum() / 2, x)
    assert hessian.sum((2, 3)).tolist() == [[4, 4], [4, 4]]


@pytest.mark.parametrize("batch", [1, 16])
@pytest.mark.parametrize(("pixel", "spacing"), [(1, 1), (0.3, 0.2), (2, 3.1)])
def test_parallel_beam_equals_astra(pixel, spacing, batch):
    astra = pytest.importorskip("astra")
    angles = np.random.default_rng(0).uniform(0, 7, 31)
    grid = astra.create_vol_geom(40, 52, -24 * pixel, 28 * pixel, -23 * pixel, 17 * pixel)
    rays = astra.create_proj_geom("parallel", spacing, 70, angles)
    peer = astra.OpTomo(astra.create_projector("linear", rays, grid))
    volume = tr.Volume((40, 52), pixel, center=(-3 * pixel, 2 * pixel))
    A = tr.Projector(volume, tr.ParallelBeam(angles, 70, detector_spacing=spacing))
    x, y = random(batch, 40, 52).float(), random(batch, 31, 70).float()
    # ASTRA steps along its rays in float32, which sets the tolerance.
    assert relative_error(A(x)[-1], peer.FP(x[-1].numpy())) < 1e-4
    assert relative_error(A.T(y)[-1], peer.BP(y[-1].numpy())) < 1e-4


def test_fan_beam_agrees_with_astra():
    astra = pytest.importorskip("astra")
    angles = np.linspace(0, 6, 23)
    rays = astra.create_proj_geom("fanflat", 1.5, 90, angles, 130, 60)
    peer = astra.OpTomo(
        astra.create_projector("strip_fanflat", rays, astra.create_vol_geom(64, 56))
    )
    scan = tr.FanBeam(angles, 90, detector_spacing=1.5, source_origin=130, origin_detector=60)
    A = tr.Projector(tr.Volume((64, 56)), scan)
    x = ball(A.volume, (9, -5), 15) + ball(A.volume, (-15, 10), 8)
    assert relative_error(A(x), peer.FP(x.numpy())) < 0.01


@pytest.mark.parametrize("source", [90, None])
def test_an_off_centre_ball_gives_its_chords(source):
    volume = tr.Volume((80, 120, 100), (0.5, 0.3, 0.4), center=(2, -3, 1))
    center, radius, angles = np.array([5.0, -6.0, 4.0]), 13, np.array([0, 0.8, 2, 4.4])
    detector = {"detector_spacing": (1.4, 1.1), "axis_offset": 2.5}
    if source:
        scan = tr.ConeBeam(angles, (44, 60), source_origin=source, origin_detector=30, **detector)
    else:
        scan = tr.ParallelBeam(angles, (44, 60), **detector)
    v, t, u = np.meshgrid(
        1.4 * (np.arange(44) - 21.5), angles, 1.1 * (np.arange(60) - 32), indexing="ij"
    )
    along = np.stack([0 * t, np.cos(t), -np.sin(t)], -1)
    pixels = np.stack([v, u * np.sin(t), u * np.cos(t)], -1) + 30 * along
    rays = pixels + source * along if source else along
    distances = np.linalg.norm(np.cross(pixels - center, rays), axis=-1) / np.linalg.norm(
        rays, axis=-1
    )
    chords = 2 * np.sqrt(np.maximum(radius**2 - distances**2, 0))
    found = tr.Projector(volume, scan)(ball(volume, center, radius, samples=2))
    assert relative_error(found, chords) < 0.025
    assert abs(found.numpy() - chords)[distances < 0.8 * radius].max() < 0.01 * 2 * radius


@pytest.mark.parametrize("unit", [1e-9, 1, 1e6])
@pytest.mark.parametrize("pixel", [0.1, 0.25])
def test_a_projection_is_a_line_integral_in_any_unit(pixel, unit):
    n = round(24 / pixel)
    volume = tr.Volume((n, n), pixel * unit)
    A = tr.Projector(volume, tr.ParallelBeam(7, 31, detector_spacing=unit))
    central = A(ball(volume, (0, 0), 10 * unit) * 0.02 / unit)[:, 15]
    np.testing.assert_allclose(central, 0.4, rtol=2e-3)


def test_axis_offset_moves_a_centred_blob():
    volume = tr.Volume((32, 32))
    sinogram = tr.Projector(volume, tr.ParallelBeam(9, 40, axis_offset=1.5))(
        ball(volume, (0, 0), 8)
    )
    np.testing.assert_allclose(sinogram @ torch.arange(40.0) / sinogram.sum(1), 21, atol=0.01)


def test_a_3d_parallel_scan_is_the_stack_of_its_slices():
    whole = tr.Projector(tr.Volume((5, 9, 8)), tr.ParallelBeam(6, (5, 12)))
    each = tr.Projector(tr.Volume((9, 8)), tr.ParallelBeam(6, 12))
    x = random(5, 9, 8)
    assert torch.equal(whole(x), each(x))


def test_whole_numbers_of_views_span_a_half_or_a_full_turn():
    assert tr.ParallelBeam(2, 4).angles == (0, math.pi / 2)
    assert tr.FanBeam(2, 4, source_origin=9, origin_detector=0).angles == (0, math.pi)


def test_geometries_are_frozen_values():
    scan = tr.ParallelBeam(4, 8)
    assert len({scan, tr.ParallelBeam(scan.angles, (8,)), tr.ParallelBeam(5, 8)}) == 2
    assert len({scan.to_vectors(), scan.to_vectors(), tr.ParallelBeam(5, 8).to_vectors()}) == 2
    with pytest.raises(AttributeError):
        scan.axis_offset = 1
    with pytest.raises(ValueError, match="read-only"):
        scan.to_vectors().column_step[0] = 1


def vectors(**changes):
    usual = {"source": (-9, 0), "detector_center": (9, 0), "column_step": (0, 1)}
    return tr.VectorBeam(4, **usual | changes)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tr.Volume((8,)), "rows, columns"),
        (lambda: tr.Volume((8, 0)), "at least 1"),
        (lambda: tr.Volume((8, 8.5)), "whole number"),
        (lambda: tr.Volume((8, 8), -1), "voxel_size must be positive"),
        (lambda: tr.Volume((8, 8), (1, 1, 1)), "one per axis"),
        (lambda: tr.ParallelBeam([], 8), "non-empty"),
        (lambda: tr.ParallelBeam(180.0, 8), "whole number of views"),
        (lambda: tr.ParallelBeam([0, math.nan], 8), "finite"),
        (lambda: tr.ParallelBeam(torch.ones(3, requires_grad=True), 8), "gets no gradient"),
        (lambda: tr.ConeBeam(4, 8, source_origin=9, origin_detector=9), "ConeBeam takes"),
        (lambda: tr.FanBeam(4, 8, source_origin=9, origin_detector=-1), "negative"),
        (lambda: vectors(column_step=[(0, 1), (0, 0)]), "column_step is zero in view 1"),
        (lambda: vectors(column_step=(1, 0)), "view 0 is degenerate"),
        (lambda: vectors(direction=(1, 0)), "either source"),
        (lambda: vectors(source=(0, 0, 1)), r"source must have shape \(1, 2\)"),
        (lambda: tr.Projector(tr.Volume((20, 20)), vectors()), "source is inside the volume"),
        (lambda: tr.Projector(tr.Volume((2, 2, 2)), vectors()), "does not go with"),
        (lambda: tr.Projector(vectors(), tr.Volume((2, 2))), "a Volume and then a scan"),
        (lambda: tr.Projector(tr.Volume((2, 2)), vectors(), "gpu"), "backend must be one of"),
        (lambda: two_by_two()[0](torch.ones(2, 3)), r"must end in \(2, 2\)"),
        (lambda: two_by_two()[0](np.ones((2, 2))), "torch.as_tensor"),
        (lambda: two_by_two()[0].T(torch.ones(2, 2, dtype=torch.int64)), "floating-point"),
        (lambda: tr.MatrixOperator(torch.ones(4, 6), (2, 2)), "domain_shape of 6"),
        (lambda: tr.MatrixOperator([[1, math.inf]]), "non-finite"),
    ],
)
def test_bad_input_is_refused_with_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
