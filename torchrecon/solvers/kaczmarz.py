"""Kaczmarz's method, which CT knows as ART."""

from typing import Unpack

import torch
from torch import Tensor

from torchrecon._operators import LinearOperator
from torchrecon._space import ratio
from torchrecon.solvers.stationary import Correction, Stationary, StationaryOptions
from torchrecon.solvers.system import System
from torchrecon.solvers.weights import rows_of


class _Sweep(LinearOperator):
    """The linear map from data to the image after one sweep from x = 0."""

    _immutable = True

    def __init__(self, system: System, relaxation: float) -> None:
        super().__init__(system.A.range_shape, system.A.domain_shape)
        self._system, self._relaxation = system, relaxation

    def project(self, data: Tensor) -> Tensor:
        images = data.new_zeros(len(data), *self.range_shape, device="cpu")
        self._run(images, data.cpu().contiguous(), data, adjoint=False)
        return images.to(data.device)

    def backproject(self, images: Tensor) -> Tensor:
        data = images.new_zeros(len(images), *self.domain_shape, device="cpu")
        self._run(images.cpu().contiguous().clone(), data, images, adjoint=True)
        return data.to(images.device)

    def _run(self, images: Tensor, data: Tensor, like: Tensor, adjoint: bool) -> None:
        system = self._system
        rows = system.derived("rows", like, lambda: rows_of(system.A, "Kaczmarz"))
        norms = system.derived("norms", like, lambda: torch.from_numpy(rows.squared_norms()))
        steps = ratio(self._relaxation, norms * system.rays(like).used.cpu().flatten())
        rows.sweep(steps.numpy(), images.flatten(1).numpy(), data.flatten(1).numpy(), adjoint)


class Kaczmarz(Stationary):
    """ART: x ← x + ω (bᵢ − aᵢ·x) aᵢ / ‖aᵢ‖² for each ray in order. One iteration is one sweep.

    docs/solvers.md lists its keywords. It has ω = 0.25 by default, and clamps after each sweep.
    A sweep is sequential and always runs on the CPU.
    """

    _K: _Sweep
    _step_cost = 3  # a sweep is worth a forward and a back projection; the residual is one more
    _structure = (*Stationary._structure, "relaxation")

    def __init__(self, A: LinearOperator, **options: Unpack[StationaryOptions]) -> None:
        super().__init__(A, **options)
        self._build()

    def _build(self) -> None:
        if self.relaxation is None:
            vars(self)["relaxation"] = 0.25
        super()._build()
        if self._learns():
            raise ValueError(
                "a Kaczmarz sweep is compiled, and has no gradient for its relaxation or its "
                "operator: detach them, or use OSSART"
            )
        vars(self)["_K"] = _Sweep(self._system, self._relaxation_number())

    def _correction(self) -> Correction:
        return Correction(self._K, self._K.T, cost=2)
