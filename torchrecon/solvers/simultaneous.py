"""The paper's general iteration x ← x + ω D Aᵀ M (b − A x), and its named cases."""

from functools import partial
from typing import Any, Unpack

import torch
from torch import Tensor

from torchrecon._modes import derivatives_are_on, is_tracked, plain_like
from torchrecon._operators import LinearOperator
from torchrecon._space import ratio
from torchrecon._stopping import Hutchinson
from torchrecon._stopping.iterate import Rays
from torchrecon.solvers import weights
from torchrecon.solvers.krylov import Recurrence, spectral_radius
from torchrecon.solvers.stationary import Correction, Stationary, StationaryOptions
from torchrecon.solvers.system import System


class WeightedBackProjector(LinearOperator):
    """D Aᵀ M, divided by the spectral radius of D Aᵀ M A if `normalise` is set.

    As an operator it is opaque to autograd and torch.compile, so it can compute its weights
    when it first meets a dtype and a device.
    """

    def __init__(self, system: System, weigh: weights.Weigh, normalise: bool = False) -> None:
        super().__init__(system.A.range_shape, system.A.domain_shape)
        self.A, self._system, self._weigh, self._normalise = system.A, system, weigh, normalise
        self._looked_up = _LookedUp(
            system, WeightedBackProjector(system, weigh) if normalise else None
        )

    def project(self, residual: Tensor) -> Tensor:
        D, M = self._factors(residual)
        return D * self.A._map(M * residual, adjoint=True)

    def backproject(self, image: Tensor) -> Tensor:
        D, M = self._factors(image)
        return M * self.A(D * image)

    def _factors(self, like: Tensor) -> tuple[Tensor, Tensor]:
        like = plain_like(like)
        if torch.compiler.is_compiling() and self._is_trainable():
            space = self.A._space(data=True)
            used = self._looked_up(like.new_ones(space.shape))
            return self._weigh(self.A, Rays(space, used, space.size))
        if self._is_trainable() and derivatives_are_on():
            D, M = self._weigh(self.A, self._system.rays(like))
        else:
            D, M = self.diagonals(like)
        return (D / self.radius(like) if self._normalise else D), M

    def _is_trainable(self) -> bool:
        given = self._weigh
        learned = isinstance(given, weights.Given) and (
            bool(given._parameters) or is_tracked(given.D) or is_tracked(given.M)
        )
        return learned or self.A._is_trainable()

    def diagonals(self, like: Tensor) -> tuple[Tensor, Tensor]:
        system = self._system
        return system.derived("weights", like, lambda: self._weigh(self.A, system.rays(like)))

    def radius(self, like: Tensor) -> float:
        if self._weigh is weights.sirt:  # D Aᵀ M A maps a constant image to itself
            return 1.0
        return self._system.derived("radius", like, lambda: self._estimate_radius(like))

    def _estimate_radius(self, like: Tensor) -> float:
        A, rays, (D, M) = self.A, self._system.rays(like), self.diagonals(like)
        is_exact = A.adjoint_is_exact(like.device)
        H = Recurrence(lambda r: D * A.T(M * r), A, rays.space, rays.used, M, is_exact)
        # Ones are near a projector's leading eigenvector, and noise has a share of any other's.
        noise = Hutchinson(distribution="gaussian")._draw(rays.space, like)
        return spectral_radius(H, (1 + noise) * ratio(1, M.sqrt())) or 1.0


class _LookedUp(LinearOperator):
    """Clears the rays that are not in use, and divides by the spectral radius of `K` if given.

    That is how a graph which learns the weights gets the two values that it cannot compute.
    """

    _immutable = True

    def __init__(self, system: System, K: WeightedBackProjector | None) -> None:
        super().__init__(system.A.range_shape, system.A.range_shape)
        self._system, self._K = system, K

    def project(self, data: Tensor) -> Tensor:
        return data * self._system.rays(data).used / (self._K.radius(data) if self._K else 1)

    def backproject(self, data: Tensor) -> Tensor:
        return self.project(data)


def relaxed(relaxation: float | Tensor | None, K: LinearOperator, vector: Tensor) -> Tensor:
    if isinstance(relaxation, Tensor):
        return relaxation.to(vector).reshape(()) * K(vector)
    return K(vector) if relaxation in (None, 1) else relaxation * K(vector)


class _Weighted(Stationary):
    """The iteration for some choice of D and M."""

    _default_max_iterations = 5000
    _is_simultaneous = True

    _named_weights: weights.Weigh

    @property
    def _weigh(self) -> weights.Weigh:
        return self._named_weights

    def __init__(self, A: LinearOperator, **options: Unpack[StationaryOptions]) -> None:
        super().__init__(A, **options)
        self._build()

    def _build(self) -> None:
        super()._build()
        # Not child modules: they would list the operator's parameters a second time.
        self._back_projectors = [
            WeightedBackProjector(self._system, self._weigh, n) for n in (False, True)
        ]

    @property
    def _K(self) -> WeightedBackProjector:
        return self._back_projectors[1 if self.relaxation is None else 0]

    def _correction(self) -> Correction:
        K, relaxation = self._K, self.relaxation
        return Correction(partial(relaxed, relaxation, K), partial(relaxed, relaxation, K.T))

    def _radius(self, like: Tensor) -> float:
        return self._K.radius(like)

    def _weight(self, like: Tensor, data: bool) -> Tensor:
        D, M = self._K.diagonals(like)
        return M if data else ratio(1, D)

    def _learns(self) -> bool:
        return super()._learns() or self._K._is_trainable()

    def _prepare(self, like: Tensor) -> None:
        super()._prepare(like)
        self._K._factors(like)


class Simultaneous(_Weighted):
    """The general iteration x ← x + ω D Aᵀ M (b − A x). docs/solvers.md lists its keywords.

    The default ω is 1/ρ, where ρ is the estimated spectral radius of D Aᵀ M A.

    Args:
        D: The diagonal of D, which broadcasts to `A.domain_shape`. None is the identity.
        M: The diagonal of M, which broadcasts to `A.range_shape`. Rays of weight 0 are left out.
    """

    _structure = (*Stationary._structure, "weights")

    def __init__(
        self, A: LinearOperator, D: Any = None, M: Any = None, **options: Unpack[StationaryOptions]
    ) -> None:
        Stationary.__init__(self, A, **options)
        self.weights = weights.Given(A, D, M)
        self._build()

    @property
    def _weigh(self) -> weights.Weigh:
        return self.weights

    @property
    def D(self) -> Tensor:
        return self.weights.D

    @property
    def M(self) -> Tensor:
        return self.weights.M

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("D", "M"):
            name, value = (
                "weights",
                weights.Given(self.A, **{"D": self.D, "M": self.M, name: value}),
            )
        super().__setattr__(name, value)

    def _new_system(self, mask: Tensor | None) -> System:
        M = self.weights.M
        if not M.requires_grad and not M.all():
            weighted = (M > 0).expand(self.A.range_shape)
            mask = weighted if mask is None else mask & weighted.to(mask.device)
        return System(self.A, mask, watched=self.weights)


class Landweber(_Weighted):
    """Gradient descent on ‖A x − b‖²: D = M = I, and ω = 1/‖A‖² by default."""

    _named_weights = staticmethod(weights.landweber)


class SIRT(_Weighted):
    """D and M hold the inverse column and row sums of A, and ω = 1 by default."""

    _named_weights = staticmethod(weights.sirt)

    def __init__(self, A: LinearOperator, **options: Unpack[StationaryOptions]) -> None:
        if options.get("relaxation") is None:
            options["relaxation"] = 1.0
        super().__init__(A, **options)


class Cimmino(_Weighted):
    """Averages the projections onto all rays: D = I and Mᵢ = 1 / (m ‖aᵢ‖²)."""

    _named_weights = staticmethod(weights.cimmino)


class CAV(_Weighted):
    """Component averaging: D = I and Mᵢ = 1 / Σⱼ sⱼ aᵢⱼ², with sⱼ non-zeros in column j."""

    _named_weights = staticmethod(weights.cav)


class DROP(_Weighted):
    """Diagonally relaxed orthogonal projections: Dⱼ = 1 / sⱼ and Mᵢ = 1 / ‖aᵢ‖²."""

    _named_weights = staticmethod(weights.drop)
