"""A volume that is solved in parts, and a command that starts quickly and logs cleanly."""

import subprocess
import sys

import numpy as np
import pytest

from tests.io.posed import CONE_FLAGS, FULL, HALF, counts, project, write
from torchrecon import io
from torchrecon.cli import _budget, _settings, _slabs


@pytest.fixture
def solved(monkeypatch, trusting):
    """The shape of each volume that was solved for."""
    shapes, solve = [], _slabs.solve
    monkeypatch.setattr(
        _slabs, "solve", lambda p, settings: shapes.append(p.volume.shape) or solve(p, settings)
    )
    return shapes


@pytest.mark.parametrize(
    ("method", "memory", "most"),
    [("fbp", 0.0018, 1e-5), ("sirt --stop none --max-iterations 20", 0.009, 0.01)],
)
def test_a_cone_beam_in_slabs_is_the_whole(reconstruct, solved, method, memory, most):
    data = counts(project(FULL, 56, source=90, level=31))
    data[5, :, 20] = 0
    write("scan.h5", data, FULL)
    line = f"scan.h5 {CONE_FLAGS} --source-row 31 --method {method}"
    whole, _ = reconstruct(line)
    x, summary = reconstruct(f"{line} --memory {memory}")
    assert len(solved) > 3
    assert np.linalg.norm(x - whole) < most * np.linalg.norm(whole)
    assert summary["masked"] == 56


def test_a_method_gets_the_overlap_that_it_asks_for(reconstruct, solved, monkeypatch):
    write("scan.h5", counts(project(HALF, 12, tilt=3)), HALF)
    line = "scan.h5 --axis-tilt 3 --method cav --stop none --max-iterations 5"
    whole, _ = reconstruct(line)
    monkeypatch.setitem(_settings._OVERLAPS, "cav", 2)
    x, _ = reconstruct(f"{line} --memory 0.002")
    assert {shape[0] for shape in solved[1:]} == {3, 4, 5}
    np.testing.assert_allclose(x, whole, atol=1e-4)


def test_slabs_do_not_grow_with_the_rows(tmp_path):
    settings = _settings.Settings("sirt", None, None, None, False, "cpu", 2**40, False, False)
    np.save(tmp_path / "scan.npy", project(HALF, 2))
    with io.open_scan(tmp_path / "scan.npy", angles=HALF) as file:
        plan = io.plan_scan(file, size=2048)
    for rows in (32, 500):
        tall = io.Plan(**vars(plan) | {"rows": range(rows)})
        slabs = _budget.cut_into_slabs(tall, settings)
        assert max(len(slab.layers) for slab in slabs) == 16
        assert len(slabs[0].layers) == {32: 4, 500: 16}[rows]
        assert sorted(index for slab in slabs for index in slab.wanted) == list(range(rows))


def test_tv_takes_thicker_slabs_once_its_weight_is_chosen(tmp_path):
    settings = _settings.Settings("tv", None, None, None, False, "cpu", 3 * 2**30, False, False)
    np.save(tmp_path / "scan.npy", project(HALF, 2))
    with io.open_scan(tmp_path / "scan.npy", angles=HALF) as file:
        plan = io.Plan(**vars(io.plan_scan(file, size=2048)) | {"rows": range(60)})
    first, *others = slabs = _budget.cut_into_slabs(plan, settings)
    assert max(len(slab.layers) for slab in others) >= len(first.layers) + 4
    assert sorted(index for slab in slabs for index in slab.wanted) == list(range(60))


def test_a_log_gets_no_progress_bar(run, trusting):
    write("scan.h5", counts(project(HALF, 6)), HALF)
    log = run("reconstruct scan.h5 -o x.npy --memory 0.0016").stderr
    assert "slabs" in log
    assert "\r" not in log


def test_help_and_info_import_neither_torch_nor_scipy(tmp_path):
    write(tmp_path / "scan.h5", counts(project(FULL, 16, tilt=3)), FULL)
    program = """if True:
        import sys
        from click.testing import CliRunner
        from torchrecon.cli import main
        lines = ["--help", "reconstruct --help", "reconstruct scan.h5 --typo", "info scan.h5"]
        print([CliRunner().invoke(main, line).exit_code for line in lines])
        print({"torch", "scipy", "numba", "matplotlib"} & set(sys.modules))
    """
    output = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert output.split("\n")[:2] == ["[0, 0, 2, 0]", "set()"]


@pytest.mark.parametrize(("method", "memory"), [("tv", 0.005), ("fbp --filter auto", 0.001)])
def test_all_slabs_take_the_first_ones_smoothing(reconstruct, solved, method, memory):
    write("scan.h5", counts(project(HALF[::3], 28)), HALF[::3])
    line = f"scan.h5 --method {method}"
    whole, _ = reconstruct(line)
    x, summary = reconstruct(f"{line} --memory {memory}")
    assert len(solved) > 2
    assert (summary["weight"] if method == "tv" else summary["cutoff"]) > 0
    errors = np.linalg.norm(x - whole, axis=(1, 2)) / np.linalg.norm(whole, axis=(1, 2)).max()
    assert errors.max() < 0.02
