"""The scans that the benchmarks make are what they claim to be."""

import importlib
from pathlib import Path

import numpy as np
import pytest
import torch

import torchrecon as tr
from torchrecon import io


@pytest.fixture
def load(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    return importlib.import_module


def test_the_whole_jobs_file_reconstructs_to_its_own_truth(load, tmp_path):
    job = load("whole_job")
    job.write_scan(tmp_path / "scan.h5", rows=1, views=300, columns=256)
    with io.open_scan(tmp_path / "scan.h5") as file:
        plan = io.plan_scan(file, center=127.5 + job.AXIS_OFFSET)
        problem = plan.load()
    x = plan.crop(tr.fbp(tr.Projector(problem.volume, problem.scan), problem.b))
    errors = []
    for image in (x, x.flip(-1)):
        np.save(tmp_path / "x.npy", image.numpy())
        errors.append(job.image_error(tmp_path / "x.npy", 256))
    assert errors[0] < errors[1] / 3


def test_a_posed_scan_has_that_roll_and_tilt(load):
    posed, A = load("real_sizes").posed, load("problems").projector("cone", 8, 5, 8)
    rolled, tilted = posed(A, roll=0.2).scan, posed(A, tilt=0.5).scan
    assert rolled.column_step[:, 0] == pytest.approx(1.5 * np.sin(0.2))
    assert abs(tilted.source[:, 0]) == pytest.approx(16 * np.sin(0.5))
    x = torch.rand(8, 8, 8)
    assert torch.equal(posed(A)(x), A(x))
