"""The interface that every operator shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from torchrecon._checks import batch_shape, shape_tuple
from torchrecon._modes import is_tracked
from torchrecon._operators import autograd
from torchrecon._space import Space

if TYPE_CHECKING:
    from torchrecon._operators.backends.cpu.rows import Rows


class LinearOperator(nn.Module):
    """A linear map A from images to data: `A(x)` applies it, and `A.T(y)` its transpose.

    To bring your own, subclass this and define `project` and `backproject`. Each gets a float32
    or float64 tensor with one leading batch axis. They may call any library: the derivative of
    each is taken to be the other. If the operator holds parameters, or tensors that require
    grad, autograd follows your code instead.

    Args:
        domain_shape: The shape of one image.
        range_shape: The shape of one image's data.
        exact_adjoint: False if `backproject` only approximates the transpose of `project`.
    """

    # True where nothing can change the map, so that what solvers derive from it stays valid.
    _immutable = False

    def __init__(
        self, domain_shape: Sequence[int], range_shape: Sequence[int], *, exact_adjoint: bool = True
    ) -> None:
        super().__init__()
        self.domain_shape = shape_tuple("domain_shape", domain_shape)
        self.range_shape = shape_tuple("range_shape", range_shape)
        self._exact_adjoint = exact_adjoint
        self._handle = autograd.register(self)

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
        given, wanted = self._shapes(adjoint)
        batch = batch_shape("the data" if adjoint else "the image", x, given)
        flat = x.reshape(-1, *given).to(torch.promote_types(x.dtype, torch.float32))
        if self._is_trainable():
            result = self._evaluate(flat, adjoint)
        else:
            result = autograd.apply(self, flat, adjoint)
        return result.reshape(*batch, *wanted).to(x.dtype)

    def _evaluate(self, x: Tensor, adjoint: bool) -> Tensor:
        expected = (x.shape[0], *self._shapes(adjoint)[1])
        if x.shape[0] == 0:
            return x.reshape(expected)
        with full_precision(x):
            result = self.backproject(x) if adjoint else self.project(x)
        if not isinstance(result, Tensor) or result.shape != expected:
            found = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
            raise ValueError(
                f"{type(self).__name__}.{'backproject' if adjoint else 'project'} must return "
                f"a tensor of shape {expected}, batch axis first, but returned {found}"
            )
        return result.to(x.dtype)

    def _shapes(self, adjoint: bool) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the shapes of one input and of one output."""
        if adjoint:
            return self.range_shape, self.domain_shape
        return self.domain_shape, self.range_shape

    def _tensors(self) -> list[Tensor]:
        held = [value for module in self.modules() for value in vars(module).values()]
        return [*self.parameters(), *self.buffers(), *(v for v in held if isinstance(v, Tensor))]

    def _is_trainable(self) -> bool:
        if self._immutable:
            return False
        return bool(list(self.parameters())) or any(map(is_tracked, self._tensors()))

    def _space(self, data: bool) -> Space:
        """Return how to sum over, and draw from, the data or the images."""
        return Space(self.range_shape if data else self.domain_shape)

    def _magnitudes(self) -> "LinearOperator":
        """Return the operator with entries |aᵢⱼ|. That of a CT system is the operator itself."""
        return self

    def _rows(self) -> "Rows | None":
        """Return access to single rows of the matrix, if there is any."""
        return None

    def _views(self, first: int, step: int) -> "LinearOperator":
        """Return the operator for every `step`-th view, or row of a matrix, from `first` on."""
        return _SomeViews(self, first, step)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._handle = autograd.register(self)

    def extra_repr(self) -> str:
        return f"{self.domain_shape} -> {self.range_shape}"


def full_precision(like: Tensor) -> torch.autocast:
    """Turn autocast off: sums over thousands of voxels need more than half precision."""
    return torch.autocast("cuda" if like.is_cuda else "cpu", enabled=False)


def view_index(shape: tuple[int, ...], first: int, step: int) -> tuple[Any, ...]:
    """Return the index that picks every `step`-th view from data that end in `shape`."""
    return (..., slice(first, None, step), *([slice(None)] if len(shape) > 1 else []))


class _Transpose(LinearOperator):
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

    def _magnitudes(self) -> LinearOperator:
        return self.operator._magnitudes().T


class _SomeViews(LinearOperator):
    """Part of an operator that cannot compute less than the whole."""

    def __init__(self, whole: LinearOperator, first: int, step: int) -> None:
        index = view_index(whole.range_shape, first, step)
        super().__init__(
            whole.domain_shape, torch.empty(whole.range_shape, device="meta")[index].shape
        )
        self.whole, self._first_and_step = whole, (first, step)

    def project(self, x: Tensor) -> Tensor:
        return self.whole(x)[view_index(self.range_shape, *self._first_and_step)]

    def backproject(self, y: Tensor) -> Tensor:
        data = y.new_zeros(len(y), *self.whole.range_shape)
        data[view_index(self.range_shape, *self._first_and_step)] = y
        return self.whole.T(data)

    def adjoint_is_exact(self, device: torch.device | str = "cpu") -> bool:
        return self.whole.adjoint_is_exact(device)

    def _magnitudes(self) -> LinearOperator:
        return _SomeViews(self.whole._magnitudes(), *self._first_and_step)
