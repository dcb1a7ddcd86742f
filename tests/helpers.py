"""Independent answers and small problems that several test files share."""

import math

import pytest
import torch

import torchrecon as tr
from torchrecon.simulate import shepp_logan


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def relative_error(found, expected):
    found, expected = (torch.as_tensor(value).detach().double() for value in (found, expected))
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm())


def approx(expected, **tolerances):
    return pytest.approx(torch.as_tensor(expected, dtype=torch.float64).tolist(), **tolerances)


def dense(A):
    """Return the operator's matrix in float64."""
    n = math.prod(A.domain_shape)
    return A(torch.eye(n, dtype=torch.float64).reshape(n, *A.domain_shape)).reshape(n, -1).T


def two_by_two():
    """Return a projector and an image whose sinogram is [[4, 6], [7, 3]]."""
    A = tr.Projector(tr.Volume((2, 2)), tr.ParallelBeam([0, math.pi / 2], 2))
    return A, torch.tensor([[1.0, 2.0], [3.0, 4.0]], dtype=torch.float64)


def small_scan(size=16, views=12, columns=None):
    scan = tr.ParallelBeam(views, columns or round(1.45 * size))
    return tr.Projector(tr.Volume((size, size)), scan)


def noisy_data(A, level=0.02, seed=0, dtype=torch.float64):
    """Return a phantom's data with white noise, and the noise's standard deviation."""
    clean = A(shepp_logan(A.domain_shape).double())
    std = level * float(clean.square().mean().sqrt())
    return (clean + std * random(*clean.shape, seed=seed)).to(dtype), std


def sirt_matrix(matrix, relaxation=1.0):
    """Return SIRT's ω D Aᵀ M for a dense matrix."""
    D, M = (torch.where(sums > 1e-9, 1 / sums, 0) for sums in (matrix.sum(0), matrix.sum(1)))
    return relaxation * D[:, None] * matrix.T * M


def sharp(matrix, K, k):
    """Return the paper's Aₖ#, which maps b to iterate k of x ← x + K (b − A x)."""
    result = torch.zeros_like(K)
    for _ in range(k):
        result = result + K - K @ (matrix @ result)
    return result


class Counted(tr.LinearOperator):
    """Wraps a projector, and a back projector that may not be its transpose, and logs the calls."""

    def __init__(self, A, B=None):
        super().__init__(A.domain_shape, A.range_shape, exact_adjoint=B is None)
        self.A, self.B, self.calls = A, B or A.T, []

    def project(self, x):
        self.calls.append(len(x))
        return self.A(x)

    def backproject(self, y):
        self.calls.append(len(y))
        return self.B(y)


def unmatched(A):
    """Pair a parallel-beam projector with a pixel-driven back projector, as ASTRA does on CUDA."""
    (rows, columns), (_, width) = A.domain_shape, A.range_shape
    y, x = (rows - 1) / 2 - torch.arange(rows)[:, None], torch.arange(columns) - (columns - 1) / 2
    angles = torch.tensor(A.scan.angles, dtype=torch.float64)[:, None, None]
    place = x * angles.cos() + y * angles.sin() + (width - 1) / 2
    weights = (1 - (place[:, None] - torch.arange(width)[:, None, None]).abs()).clamp(min=0)
    matrix = weights.reshape(-1, rows * columns).T.to_sparse()
    return Counted(A, tr.MatrixOperator(matrix, A.range_shape, A.domain_shape))
