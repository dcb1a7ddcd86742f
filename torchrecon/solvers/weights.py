"""The diagonal matrices D and M that make the general iteration one method or another.

Each function takes the operator and the rays in use, and returns the two diagonals.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from torchrecon._checks import all_finite, fitting_tensor
from torchrecon._modes import is_tracked
from torchrecon._operators import LinearOperator
from torchrecon._operators.backends.cpu.rows import Rows
from torchrecon._space import ratio
from torchrecon._stopping.iterate import Rays
from torchrecon.solvers.system import above_rounding

Weigh = Callable[[LinearOperator, Rays], tuple[Tensor, Tensor]]


def landweber(A: LinearOperator, rays: Rays) -> tuple[Tensor, Tensor]:
    return rays.used.new_ones(A.domain_shape), rays.used


def sirt(A: LinearOperator, rays: Rays) -> tuple[Tensor, Tensor]:
    magnitudes = A._magnitudes()
    row_sums = magnitudes(rays.used.new_ones(A.domain_shape)) * rays.used
    column_sums = magnitudes.T(rays.used)
    can_check = not (A._immutable or torch.compiler.is_compiling())
    if can_check and (((row_sums <= 0) & (rays.used > 0)).any() or (column_sums < 0).any()):
        raise ValueError(
            f"SIRT's weights are sums of entries, and {type(A).__name__} has negative entries: "
            f"use Landweber or CGLS, or Simultaneous with weights of your own"
        )
    return ratio(1, column_sums * above_rounding(A, column_sums, data=False)), ratio(1, row_sums)


def cimmino(A: LinearOperator, rays: Rays) -> tuple[Tensor, Tensor]:
    norms = rows_of(A, "Cimmino").squared_norms()
    return rays.used.new_ones(A.domain_shape), _inverse(rays.count * norms, rays)


def cav(A: LinearOperator, rays: Rays) -> tuple[Tensor, Tensor]:
    rows = rows_of(A, "CAV")
    norms = rows.squared_norms(rows.column_counts(rays.used.cpu().numpy().ravel()))
    return rays.used.new_ones(A.domain_shape), _inverse(norms, rays)


def drop(A: LinearOperator, rays: Rays) -> tuple[Tensor, Tensor]:
    rows = rows_of(A, "DROP")
    counts = torch.from_numpy(rows.column_counts(rays.used.cpu().numpy().ravel()))
    return ratio(1, counts).to(rays.used).reshape(A.domain_shape), _inverse(
        rows.squared_norms(), rays
    )


def _inverse(per_ray: NDArray[np.float64], rays: Rays) -> Tensor:
    values = torch.from_numpy(per_ray).reshape(rays.used.shape) * rays.used.cpu()
    return ratio(1, values).to(rays.used)


def rows_of(A: LinearOperator, method: str) -> Rows:
    if any(map(is_tracked, A._tensors())):
        raise ValueError(
            f"{method}'s weights have no gradient for the operator's parameters: "
            f"detach them, or use SIRT, Landweber or CGLS"
        )
    rows = A._rows()
    if rows is None:
        raise ValueError(
            f"{method} needs single rows of the matrix, which {type(A).__name__} does not give: "
            f"use a Projector or a MatrixOperator, or a method such as SIRT or CGLS"
        )
    return rows


class Given(nn.Module):
    """Diagonals from the user. Either may be a parameter."""

    D: Tensor
    M: Tensor

    def __init__(self, A: LinearOperator, D: Any, M: Any) -> None:
        super().__init__()
        for name, value, shape in (("D", D, A.domain_shape), ("M", M, A.range_shape)):
            diagonal = fitting_tensor(
                f"the diagonal {name}", 1.0 if value is None else value, shape
            )
            all_finite(name, diagonal, "give a weight of 0 to what is to be left out")
            if (diagonal < 0).any() or not diagonal.any():
                raise ValueError(f"{name} must not be negative or all zero, got {diagonal.min():g}")
            if isinstance(diagonal, nn.Parameter):
                self.register_parameter(name, diagonal)
            else:
                self.register_buffer(name, diagonal, persistent=False)

    def forward(self, A: LinearOperator, rays: Rays) -> tuple[Tensor, Tensor]:
        return self.D.to(rays.used).expand(A.domain_shape).contiguous(), self.M.to(
            rays.used
        ) * rays.used
