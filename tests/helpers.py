"""Independent answers and small problems that several test files share."""

import math

import torch

import torchrecon as tr


def random(*shape, seed=0, dtype=torch.float64):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def relative_error(found, expected):
    found, expected = (torch.as_tensor(value).detach().double() for value in (found, expected))
    assert found.shape == expected.shape
    return float((found - expected).norm() / expected.norm())


def dense(A):
    """Return the operator's matrix in float64."""
    n = math.prod(A.domain_shape)
    return A(torch.eye(n, dtype=torch.float64).reshape(n, *A.domain_shape)).reshape(n, -1).T


def two_by_two():
    """Return a projector and an image whose sinogram is [[4, 6], [7, 3]]."""
    A = tr.Projector(tr.Volume((2, 2)), tr.ParallelBeam([0, math.pi / 2], 2))
    return A, torch.tensor([[1.0, 2.0], [3.0, 4.0]], dtype=torch.float64)
