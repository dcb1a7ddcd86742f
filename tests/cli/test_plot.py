import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import torchrecon as tr
from torchrecon import plot, simulate


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def solved():
    A = tr.Projector(tr.Volume((8, 24, 24)), tr.ParallelBeam(30, (8, 24)))
    b = simulate.gaussian_noise(A(simulate.shepp_logan((8, 24, 24))), 0.1)
    return A, b, tr.SIRT(A, stop=tr.GCV(), record=[tr.Discrepancy(1e-9)]).solve(b)


def test_the_report_marks_each_rule_and_shows_the_true_residual(solved):
    A, b, result = solved
    axes = {ax.get_title("left"): ax for ax in plot.report(A, b, result).axes}
    k = int(result.iterations)
    assert axes["GCV"].lines[-1].get_xdata() == [k]
    assert axes["GCV"].texts[0].get_text() == f"k = {k}"
    assert axes["Discrepancy"].texts[0].get_text() == "not reached"
    shown = axes["Residual b − Ax, one row"].images[0].get_array()
    np.testing.assert_allclose(shown, (b - A(result.x))[4])


def test_a_report_refuses_a_batch(solved):
    A, b, result = solved
    with pytest.raises(ValueError, match="one 2D or 3D sample"):
        plot.report(A, b[None], result)


def test_the_ncp_of_one_frequency_is_a_step_there(ax):
    plot.ncp(ax, torch.cos(torch.arange(40) * 2 * torch.pi / 8).expand(3, 40))
    share, power = ax.lines[0].get_data()
    np.testing.assert_allclose(power, share >= 0.25, atol=1e-6)


def test_the_scale_bar_has_the_length_of_its_label(ax):
    plot.image(ax, torch.rand(10, 100), voxel_size=0.01, unit="mm")
    (bar,) = ax.artists
    assert bar.txt_label.get_text() == "200 µm"
    assert bar.size_bar.get_children()[0].get_width() == pytest.approx(20)
