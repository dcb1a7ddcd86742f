import pytest


@pytest.fixture
def ts(astra):
    return pytest.importorskip("tomosipo", minversion="0.7")


@pytest.fixture(params=["auto", "astra", "tomosipo"])
def backend(request, astra):
    """Each backend that reaches ASTRA's CUDA kernels."""
    if request.param == "tomosipo":
        request.getfixturevalue("ts")
    return request.param
