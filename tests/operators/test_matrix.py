import pytest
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


@pytest.mark.parametrize(
    "register",
    [
        lambda A, name: A.register_buffer(name, torch.tensor(2.0)),
        lambda A, name: setattr(A, name, torch.nn.Parameter(torch.tensor(2.0))),
        lambda A, name: setattr(A, name, torch.nn.Identity()),
    ],
)
@pytest.mark.parametrize("name", ["norm", "views"])
def test_an_operator_may_hold_something_named_like_a_method(register, name):
    A = tr.MatrixOperator(torch.eye(2))
    register(A, name)
    assert isinstance(getattr(A, name), torch.Tensor | torch.nn.Module)
    assert tr.OSSART(A, 2, stop=None, max_iterations=1)(torch.ones(2)).tolist() == [1, 1]
