"""Conjugate gradients for the least-squares problem."""

from collections.abc import Callable, Iterator
from typing import Unpack

import torch
from torch import Tensor

from torchrecon._operators import LinearOperator
from torchrecon._space import Space, ratio
from torchrecon.solvers.base import Options, Solver
from torchrecon.solvers.run import Problem

# The earliest gradients are kept, in blocks, up to this number or these elements per sample.
_BLOCK = 8
_MOST_KEPT = 96
_MOST_ELEMENTS = 2**26


class CGLS(Solver):
    """Minimises ‖A x − b‖ over a growing Krylov space. docs/solvers.md lists its keywords.

    Its iterates are not linear in b, so the trace is the divergence of b → A xₖ.
    """

    def __init__(self, A: LinearOperator, **options: Unpack[Options]) -> None:
        if unknown := set(options) & {"bounds", "relaxation"}:
            raise TypeError(f"CGLS has no {unknown.pop()}: use a stationary method such as SIRT")
        super().__init__(A, **options)
        self._build()

    def _iterates(self, problem: Problem, samples: int) -> Iterator[tuple[Tensor, Tensor]]:
        A, b, x, used = self.A, problem.b, problem.x0, problem.rays.used
        data, images = _Dual(problem.rays.space, samples), _Dual(A._space(data=False), samples)
        residual = b if x is None else b - used * A(x)
        x = b.new_zeros(len(b), *A.domain_shape) if x is None else x.clone()
        yield x, residual

        earlier = _Earlier(images)
        direction, previous = torch.zeros_like(x), x.new_zeros(len(x), dtype=torch.float64)
        while True:
            gradient = earlier.removed_from(A.T(residual))
            square = images.dot(gradient, gradient)
            earlier.add(gradient, square)
            direction = gradient + images.scale(images.ratio(square, previous), direction)
            projected = used * A(direction)
            # An exact line search, so the residual falls even if A.T is only near the transpose.
            length = data.ratio(data.dot(residual, projected), data.dot(projected, projected))
            x = x + images.scale(length, direction)
            residual, previous = residual - data.scale(length, projected), square
            yield x, residual


class _Dual:
    """Arithmetic on a batch of `samples` values followed by their tangents, by the product rule."""

    def __init__(self, space: Space, samples: int) -> None:
        self.space, self._samples = space, samples

    def dot(self, a: Tensor, b: Tensor) -> Tensor:
        return self.bilinear(self.space.dot, a, b)

    def scale(self, numbers: Tensor, vectors: Tensor) -> Tensor:
        return self.bilinear(torch.mul, self.space.spread(numbers, vectors), vectors)

    def ratio(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = (t.unflatten(0, (-1, self._samples)) for t in (a, b))
        value = ratio(a[:1], b[:1])
        return torch.cat([value, ratio(a[1:] - value * b[1:], b[:1])]).flatten()

    def sqrt(self, squares: Tensor) -> Tensor:
        squares = squares.unflatten(0, (-1, self._samples))
        root = torch.where(
            squares[:1] > 0, squares[:1], 1
        ).sqrt()  # 1 leaves a zero vector as it is
        return torch.cat([root, squares[1:] / (2 * root)]).flatten()

    def bilinear(self, product: Callable[[Tensor, Tensor], Tensor], a: Tensor, b: Tensor) -> Tensor:
        if len(a) == self._samples:
            return product(a, b)
        a, b = (t.unflatten(0, (-1, self._samples)) for t in (a, b))
        tangents = product(a[1:], b[:1]) + product(a[:1], b[1:])
        return torch.cat([product(a[:1], b[:1]), tangents]).flatten(0, 1)


class _Earlier:
    """The gradients so far, to which each new one is orthogonal in exact arithmetic.

    Rounding brings converged modes back. That delays the iteration and, in float32, puts errors
    of several per cent into its gradient and its trace, unless the orthogonality is restored.
    """

    def __init__(self, images: _Dual) -> None:
        self._images, self._room = images, min(_MOST_KEPT, _MOST_ELEMENTS // images.space.share)
        self._blocks: list[Tensor] = []

    def add(self, gradient: Tensor, square: Tensor) -> None:
        if self._room:
            images, self._room = self._images, self._room - 1
            unit = images.scale(images.ratio(images.sqrt(square), square), gradient).flatten(1)[
                :, None
            ]
            if self._blocks and self._blocks[-1].shape[1] < _BLOCK:
                unit = torch.cat([self._blocks.pop(), unit], dim=1)
            self._blocks.append(unit)

    def removed_from(self, gradient: Tensor) -> Tensor:
        images, flat = self._images, gradient.flatten(1)[:, None]
        for block in self._blocks:
            overlaps = images.space.total(images.bilinear(torch.matmul, flat, block.mT))
            flat = flat - images.bilinear(torch.matmul, overlaps, block)
        return flat.reshape(gradient.shape)
