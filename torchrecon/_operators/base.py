"""The interface that every operator shares, and what else the engine may ask of one."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon._checks import batch_shape, shape_tuple
from torchrecon._handles import new_handle
from torchrecon._modes import (
    derivatives_are_on,
    is_traced,
    is_tracked,
    is_transformed,
    is_wrapped,
    needs_derivative,
)
from torchrecon._operators.autograd import LinearMap, evaluate, result_shape
from torchrecon._operators.backends.cpu.rows import Rows
from torchrecon._public import public
from torchrecon._space import Space


class Traits:
    """All that solvers know of an operator beyond `A(x)` and `A.T(y)`. Get it from `traits(A)`.

    An operator that can say more names a subclass in its `_traits`.
    """

    def __init__(self, A: Any) -> None:
        self.A = A

    @property
    def is_fixed(self) -> bool:
        """Whether nothing can change the map, so that what is derived from it stays valid."""
        return self.A._immutable

    @property
    def handle(self) -> Tensor:
        return self.A._handle

    @property
    def data(self) -> Space:
        """How to sum over, and draw from, the data."""
        return Space(self.A.range_shape)

    @property
    def images(self) -> Space:
        return Space(self.A.domain_shape)

    def tensors(self) -> list[Tensor]:
        """Return those that the map is seen to depend on."""
        if self.is_fixed:
            return []
        held = [value for module in self.A.modules() for value in vars(module).values()]
        held = [*self.A.parameters(), *self.A.buffers(), *held]
        return [value for value in held if isinstance(value, Tensor)]

    def holds_learned(self) -> bool:
        """Whether one of `tensors` can carry a derivative."""
        if self.is_fixed:
            return False
        return bool(list(self.A.parameters())) or any(map(is_tracked, self.tensors()))

    def reads_learned(self) -> bool:
        """Whether the code, when it last ran, got such a tensor from elsewhere: a closure, say."""
        if torch.compiler.is_compiling() and not self.is_fixed:
            return _try_for_learned(self.A)
        return self.A._read_learned

    def magnitudes(self) -> "LinearOperator":
        """Return the operator with entries |aᵢⱼ|. That of a CT system is the operator itself."""
        return self.A

    def rows(self) -> Rows | None:
        """Return access to single rows of the matrix, if there is any."""
        return None

    def views(self, views: slice) -> "LinearOperator":
        """Return the operator for some of the views, or some rows of a matrix."""
        return _SomeViews(self.A, views)


def traits(A: "LinearOperator") -> Traits:
    return A._traits(A)


@public
class LinearOperator(nn.Module):
    """A linear map A from images to data: `A(x)` applies it, and `A.T(y)` its transpose.

    To bring your own, subclass this and define `project` and `backproject`. Each gets a float32
    or float64 tensor with one leading batch axis. They may call any library: the derivative of
    each is taken to be the other. If they use parameters, or tensors that require grad, autograd
    follows your code instead.

    Args:
        domain_shape: The shape of one image.
        range_shape: The shape of one image's data.
        exact_adjoint: False if `backproject` only approximates the transpose of `project`.
    """

    _traits: type[Traits] = Traits
    _immutable = False
    _read_learned = False

    def __init__(
        self, domain_shape: Sequence[int], range_shape: Sequence[int], *, exact_adjoint: bool = True
    ) -> None:
        super().__init__()
        self.domain_shape = shape_tuple("domain_shape", domain_shape)
        self.range_shape = shape_tuple("range_shape", range_shape)
        self._exact_adjoint = exact_adjoint
        self._handle = new_handle(self)

    def project(self, x: Tensor) -> Tensor:
        """Map (batch, *domain_shape) to (batch, *range_shape). Define it; call `A(x)`."""
        raise NotImplementedError(f"{type(self).__name__} must define project(x)")

    def backproject(self, y: Tensor) -> Tensor:
        """Map (batch, *range_shape) to (batch, *domain_shape). Define it; call `A.T(y)`."""
        raise NotImplementedError(f"{type(self).__name__} must define backproject(y)")

    def adjoint_is_exact(self, device: torch.device | str = "cpu") -> bool:
        """Whether `A.T` is the transpose of `A`, to rounding, for tensors on this device."""
        return self._exact_adjoint

    def forward(self, x: Tensor) -> Tensor:
        return self._map(x, adjoint=False)

    @property
    def T(self) -> "LinearOperator":
        """The transpose, as an operator."""
        return _Transpose(self)

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        given = result_shape(self, not adjoint)
        batch = batch_shape("the data" if adjoint else "the image", x, given)
        flat = x.reshape(-1, *given).to(torch.promote_types(x.dtype, torch.float32))
        linear = LinearMap(self, self._handle, self._immutable)
        result = linear(flat, adjoint) if self._immutable else self._map_any(linear, flat, adjoint)
        return result.reshape(*batch, *result.shape[1:]).to(x.dtype)

    def _map_any(self, linear: LinearMap, x: Tensor, adjoint: bool) -> Tensor:
        """Let autograd follow the code if that uses a tensor which needs a derivative."""
        if traits(self).holds_learned():
            return evaluate(self, x, adjoint)
        if torch.compiler.is_compiling():
            is_learned = traits(self).reads_learned()
            return evaluate(self, x, adjoint) if is_learned else linear(x, adjoint)
        if not derivatives_are_on() or x.is_meta or is_traced(x):
            return linear(x, adjoint)
        if is_transformed():
            self._read_learned = _gives_learned(self, x.detach(), adjoint)
            return evaluate(self, x, adjoint) if self._read_learned else linear(x, adjoint)
        result = evaluate(self, x.detach(), adjoint)
        if is_tracked(result) != self._read_learned:
            self._read_learned = is_tracked(result)
        if not is_tracked(result):
            return linear.attach(result, x, adjoint)
        return evaluate(self, x, adjoint) if is_tracked(x) else result

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "_handle"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._handle = new_handle(self)

    def extra_repr(self) -> str:
        return f"{self.domain_shape} -> {self.range_shape}"


def _gives_learned(A: LinearOperator, constant: Tensor, adjoint: bool) -> bool:
    """Try the code on no sample, which is free, or else on one."""
    for samples in (0, 1) if is_wrapped(constant) else (1,):
        with suppress(Exception):  # code that torch cannot follow passes on no derivative
            code = A.backproject if adjoint else A.project
            return needs_derivative(code(constant[:samples]))
    return False


@torch.compiler.assume_constant_result
def _try_for_learned(A: LinearOperator) -> bool:
    return _gives_learned(A, torch.ones(1, *A.domain_shape), adjoint=False)


def checked_operator(A: Any) -> LinearOperator:
    if not isinstance(A, LinearOperator):
        raise TypeError(
            f"A must be a torchrecon operator, got {type(A).__name__}: "
            f"use Projector, MatrixOperator or a subclass of LinearOperator"
        )
    return A


def view_index(shape: tuple[int, ...], views: slice) -> tuple[Any, ...]:
    """Return the index that picks these views from data that end in `shape`."""
    return (..., views, *([slice(None)] if len(shape) > 1 else []))


class _TransposeTraits(Traits):
    def reads_learned(self) -> bool:
        return traits(self.A.operator).reads_learned()

    def magnitudes(self) -> LinearOperator:
        return traits(self.A.operator).magnitudes().T


class _Transpose(LinearOperator):
    _traits = _TransposeTraits

    def __init__(self, operator: LinearOperator) -> None:
        # It needs no handle, and torch.compile could not trace the making of one.
        super(LinearOperator, self).__init__()
        self.operator = operator
        self.domain_shape, self.range_shape = operator.range_shape, operator.domain_shape

    @property
    def T(self) -> LinearOperator:
        return self.operator

    def project(self, x: Tensor) -> Tensor:
        return self.operator.backproject(x)

    def backproject(self, y: Tensor) -> Tensor:
        return self.operator.project(y)

    def adjoint_is_exact(self, device: torch.device | str = "cpu") -> bool:
        return self.operator.adjoint_is_exact(device)

    def _map(self, x: Tensor, adjoint: bool) -> Tensor:
        return self.operator._map(x, not adjoint)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.operator, "T")


class _SomeViewsTraits(Traits):
    def magnitudes(self) -> LinearOperator:
        return _SomeViews(traits(self.A.whole).magnitudes(), self.A.views)


class _SomeViews(LinearOperator):
    """Part of an operator that cannot compute less than the whole."""

    _traits = _SomeViewsTraits

    def __init__(self, whole: LinearOperator, views: slice) -> None:
        index = view_index(whole.range_shape, views)
        super().__init__(
            whole.domain_shape, torch.empty(whole.range_shape, device="meta")[index].shape
        )
        self.whole, self.views = whole, views

    def project(self, x: Tensor) -> Tensor:
        return self.whole(x)[view_index(self.range_shape, self.views)]

    def backproject(self, y: Tensor) -> Tensor:
        data = y.new_zeros(len(y), *self.whole.range_shape)
        data[view_index(self.range_shape, self.views)] = y
        return self.whole.T(data)

    def adjoint_is_exact(self, device: torch.device | str = "cpu") -> bool:
        return self.whole.adjoint_is_exact(device)
