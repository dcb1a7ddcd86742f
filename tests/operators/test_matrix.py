import torch

import torchrecon as tr
from tests.helpers import random, relative_error


def test_a_plain_matrix_carries_derivatives_in_both_modes():
    matrix, change, x = random(4, 3), random(4, 3, seed=1), random(3, seed=2)

    def normal(matrix):
        A = tr.MatrixOperator(matrix)
        return A.T(A(x))

    expected = (change.T @ matrix + matrix.T @ change) @ x
    assert relative_error(torch.func.jvp(normal, (matrix,), (change,))[1], expected) < 1e-14
    jacobian = torch.func.jacrev(normal)(matrix)
    assert relative_error((jacobian * change).sum((1, 2)), expected) < 1e-14
