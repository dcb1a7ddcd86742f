"""Iterates and stops against AIR Tools II."""

import numpy as np
import pytest
import torch

import torchrecon as tr
from tests.helpers import relative_error

METHODS = [tr.Landweber, tr.Cimmino, tr.CAV, tr.DROP, tr.SIRT]


@pytest.fixture(scope="module")
def reference(test_data):
    return dict(np.load(test_data / "reference" / "airtools.npz"))


@pytest.fixture(scope="module", params=["dense", "sparse"])
def problem(reference, request):
    size, views, columns = (int(reference[key]) for key in ("size", "views", "columns"))
    matrix = torch.tensor(reference["A"])
    matrix = matrix.to_sparse() if request.param == "sparse" else matrix
    A = tr.MatrixOperator(matrix, (size, size), (views, columns))
    return A, torch.tensor(reference["b"]).reshape(views, columns)


@pytest.mark.parametrize("options", [{}, {"fast_forward": False}, {"bounds": (0, 0.8)}], ids=str)
@pytest.mark.parametrize("method", METHODS)
def test_iterates(method, options, reference, problem):
    (A, b), name = problem, method.__name__.lower()
    iterates = reference[f"{name}_x_bounded" if "bounds" in options else f"{name}_x"]
    relaxation = float(reference[f"{name}_relaxation"])
    for k, expected in zip((1, 10, 100), iterates, strict=True):
        x = method(A, stop=None, max_iterations=k, relaxation=relaxation, **options)(b)
        assert relative_error(x.flatten(), expected.ravel()) < 1e-8


@pytest.mark.parametrize("fast_forward", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_stops(method, fast_forward, reference, problem):
    (A, b), name, std = problem, method.__name__.lower(), float(reference["noise_std"])
    options = {"relaxation": float(reference[f"{name}_relaxation"]), "fast_forward": fast_forward}
    for rule, expected in (
        (tr.Discrepancy(std), reference[f"{name}_stop_dp"]),
        (tr.MonotoneError(std), reference[f"{name}_stop_me"]),
        (tr.NCP(patience=1), reference[f"{name}_stop_ncp"] - 1),
    ):
        assert method(A, stop=rule, **options).solve(b).iterations == int(expected)


def test_kaczmarz(reference, problem):
    A, b = problem
    for k, expected in zip((1, 3, 10), reference["kaczmarz_x"], strict=True):
        x = tr.Kaczmarz(A, stop=None, max_iterations=k, relaxation=0.25)(b)
        assert relative_error(x.flatten(), expected.ravel()) < 1e-8
