import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # the workers already fill the cores


@pytest.fixture(scope="session")
def test_data():
    """The folder of real scans and reference values, which is not part of the project."""
    folder = os.environ.get("TORCHRECON_TEST_DATA")
    if not folder:
        pytest.skip("set TORCHRECON_TEST_DATA to the folder holding scans/ and reference/")
    return Path(folder)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")
