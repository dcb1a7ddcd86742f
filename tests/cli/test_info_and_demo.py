import re

import numpy as np
import pytest

from tests.io.scans import CLEAN, write_exchange


def test_info_lists_the_arrays_and_the_reading(run):
    output = run(f"info {write_exchange('scan.h5')}").stdout
    assert re.search(r"/exchange/data_white +2 x 6 x 64 +float32", output)
    assert "45 angles from 0° to 176°" in output
    assert "the result is 6 x 64 x 64" in output


def test_info_names_what_is_lacking_and_fails_only_on_damage(run, tmp_path):
    np.save("a.npy", CLEAN)
    assert "add --angles" in run("info a.npy").stdout
    (tmp_path / "a.npy").write_bytes((tmp_path / "a.npy").read_bytes()[:999])
    assert "truncated" in run("info a.npy", status=1).stderr


def test_the_demo_ranks_no_rule_above_the_best_iterate(run, tmp_path):
    rows = re.findall(r"^(\S.*?) +\d+ +0\.\d+ +(\d\.\d+)$", run("demo --size 40").stdout, re.M)
    ratios = {name: float(ratio) for name, ratio in rows}
    assert ratios.keys() >= {"best possible", "GCV", "NCP", "UPRE"}
    assert min(ratios.values()) == pytest.approx(1)
    assert (tmp_path / "torchrecon-demo.png").read_bytes().startswith(b"\x89PNG")
