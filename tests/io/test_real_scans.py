import h5py
import numpy as np
import pytest

from torchrecon import io


@pytest.mark.parametrize(
    ("name", "angles", "center", "bad_pixels"),
    [
        ("tooth/tooth.h5", None, 295.8, 0),
        ("htc2022/htc2022_ta_full.mat", None, 279.5, 0),
        ("htc2022/htc2022_01a_limited.mat", None, 279.5, 0),
        ("neutron360/sinogram_360_neutron_image.tif", "0:360:360/458", 245.0, 214),
        ("i13_tiffs", None, 85.8, 91),
    ],
)
def test_centre_air_and_bad_pixels(test_data, name, angles, center, bad_pixels):
    with io.open_scan(test_data / "scans" / name, angles=angles) as file:
        plan = io.plan_scan(file)
        problem = plan.load()
    assert plan.center == pytest.approx(center, abs=0.5)
    assert plan.grid == file.shape[2]
    assert (0 if problem.mask is None else (~problem.mask).sum()) == bad_pixels
    assert problem.b[..., :5].mean() == pytest.approx(0, abs=0.1)
    order = np.random.default_rng(0).permutation(len(file.angles))
    distance = 553.74 / 0.2 if file.source_origin else None
    found = io.find_center(problem.b[..., order, :], file.angles[order], source_detector=distance)
    assert found == pytest.approx(center, abs=0.5)


def test_nexus_frames_are_sorted_by_the_key_of_the_detector_that_has_data(test_data):
    folder = test_data / "scans/diad_k11"
    with h5py.File(folder / "k11-18014.nxs") as file:
        frames = file["entry/imaging/data"][:].swapaxes(0, 1)
    with io.open_scan(folder / "k11-18014.nxs") as file:
        np.testing.assert_array_equal(file.read(), frames[:, 100:3101])
        np.testing.assert_array_equal(file.read(frames="flat"), frames[:, np.r_[:50, 3101:3151]])
        np.testing.assert_array_equal(file.read(frames="dark"), frames[:, np.r_[50:100, 3151:3201]])
        assert np.rad2deg(file.angles[[0, -1]]) == pytest.approx([89.995, 269.995], abs=1e-3)


def test_a_header_without_images_names_the_missing_file(test_data):
    with pytest.raises(ValueError, match=r"pco1-24888\.hdf, which is missing"):
        io.open_scan(test_data / "scans/i13_nxtomo_header/24888.nxs")
