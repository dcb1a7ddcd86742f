import pytest

from tests.operators.simulated_gpu import SimulatedGpu


@pytest.fixture
def astra():
    return pytest.importorskip("astra")


@pytest.fixture
def gpu(astra, monkeypatch):
    return SimulatedGpu(astra, monkeypatch)


@pytest.fixture
def ts(astra):
    return pytest.importorskip("tomosipo", minversion="0.7")


@pytest.fixture(params=["auto", "astra", "tomosipo"])
def backend(request, astra):
    """Each backend that reaches ASTRA's CUDA kernels."""
    if request.param == "tomosipo":
        request.getfixturevalue("ts")
    return request.param
