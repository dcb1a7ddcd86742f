import numpy as np
import pytest
import scipy.io


def test_the_tooth_is_sharpest_at_the_centre_found(reconstruct, test_data):
    line = f"{test_data}/scans/tooth/tooth.h5 --rows 0 --method fbp"
    x, summary = reconstruct(line)
    assert summary["center"] == pytest.approx(295.8, abs=1)
    for wrong in (293, 299):  # a wrong axis leaves dark arcs
        assert reconstruct(f"{line} --center {wrong}")[0].clip(max=0).sum() < x.clip(max=0).sum()


def test_the_helsinki_disc_matches_its_reference(reconstruct, test_data):
    folder = test_data / "scans/htc2022"
    x, _ = reconstruct(f"{folder}/htc2022_ta_full.mat --size 128 --bin 4")
    reference = scipy.io.loadmat(folder / "htc2022_ta_full_recon_fbp.mat")["reconFullFbp"]
    reference = reference.reshape(128, 4, 128, 4).mean((1, 3))
    assert np.corrcoef(x.ravel(), reference.ravel())[0, 1] > 0.99
    assert np.median(x[x > 0.015]) == pytest.approx(0.033, abs=0.003)


@pytest.mark.parametrize(
    "arguments",
    [
        "neutron360/sinogram_360_neutron_image.tif --angles 0:360:360/458 --bin 4",
        "i13_tiffs --rows 67",
    ],
)
def test_a_rule_stops_near_filtered_back_projection(reconstruct, test_data, arguments):
    x, summary = reconstruct(f"{test_data}/scans/{arguments}")
    direct, _ = reconstruct(f"{test_data}/scans/{arguments} --method fbp")
    assert summary["reason"] != "max_iterations"
    assert np.corrcoef(x.ravel(), direct.ravel())[0, 1] > 0.95


@pytest.mark.parametrize(
    ("arguments", "center"),
    [
        ("psi_neutron --angles 0:360:360/375 --rows 20:24 --bin 4", 399.1),
        ("cil_rock/Sinogram_Rock_sample_3D.nxs --rows 2", 199.9),
        ("etspy_haadf/HAADF_Aligned.hspy --axes views,columns,rows --rows 140", 128.2),
    ],
)
def test_a_sound_scan_raises_no_alarm(reconstruct, test_data, arguments, center):
    _, summary = reconstruct(f"{test_data}/scans/{arguments} --stop none --max-iterations 1")
    assert summary["warnings"] == []
    assert summary["center"] == pytest.approx(center, abs=0.5)


def test_the_unaligned_tilt_series_is_said_to_move(reconstruct, test_data):
    flags = "--axes views,columns,rows --kind attenuation --rows 140 --center 128 --method fbp"
    _, summary = reconstruct(f"{test_data}/scans/etspy_haadf/HAADF.mrc {flags}")
    assert "the sample moved, by" in summary["warnings"][0]
    assert "use --align" in summary["warnings"][0]


@pytest.mark.parametrize(
    "arguments", ["psi_neutron --angles 0:360:360/375 --rows 0:8", "i13_tiffs --rows 0:10"]
)
def test_real_air_gives_no_axis(run, test_data, arguments):
    assert "nothing but air" in run(f"info {test_data}/scans/{arguments}").stdout


def test_info_on_a_header_without_images(run, test_data):
    result = run(f"info {test_data}/scans/i13_nxtomo_header/24888.nxs", status=1)
    assert "image_key" in result.stdout
    assert "pco1-24888.hdf" in result.stderr
