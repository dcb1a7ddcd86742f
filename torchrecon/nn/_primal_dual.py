"""Adler and Öktem's Learned Primal-Dual network (2018)."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchrecon._checks import positive_number, ray_mask, whole_number
from torchrecon._operators import LinearOperator
from torchrecon.nn._iteration import State
from torchrecon.nn._network import Network, in_own_precision
from torchrecon.solvers import Landweber
from torchrecon.solvers.base import checked_operator

_CONVOLUTIONS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}


class LearnedPrimalDual(Network):
    """Updates a stack of data h and a stack of images f in turn, and returns the first image.

        h ← h + Γₖ(h, A f₂, b)        f ← f + Λₖ(f, Aᵀ h₁)

    Each Γₖ and Λₖ is three convolutions, and A and b are divided by ‖A‖. Calling it runs all
    layers, and `solve` lets a rule pick the depth.

    Args:
        depth: The number of layers.
        channels: The width of the convolutions.
        memory: The height of each stack, at least 2.
        operator_norm: ‖A‖, which is otherwise estimated here with up to 80 projections.
        mask: False on the rays to leave out.
        start, checkpoint: As for `Unrolled`.
    """

    def __init__(
        self,
        A: LinearOperator,
        depth: int = 10,
        *,
        channels: int = 32,
        memory: int = 5,
        operator_norm: float | None = None,
        mask: Any = None,
        start: Callable[[Tensor], Tensor] | None = None,
        checkpoint: bool = False,
    ) -> None:
        super().__init__(depth, start, checkpoint)
        self.A, self.memory = checked_operator(A), whole_number("memory", memory, least=2)
        mask = None if mask is None else ray_mask(mask, A.range_shape)
        self.register_buffer("mask", mask, persistent=False)
        sizes = (self.memory, whole_number("channels", channels))
        self.dual = nn.ModuleList(_Update(A.range_shape, 2, *sizes) for _ in range(depth))
        self.primal = nn.ModuleList(_Update(A.domain_shape, 1, *sizes) for _ in range(depth))
        self.operator_norm = positive_number(
            "operator_norm", _norm(A) if operator_norm is None else operator_norm
        )

    def _state(self, x: Tensor, b: Tensor) -> State:
        images, data = x.reshape(-1, *self.A.domain_shape), b.reshape(-1, *self.A.range_shape)
        f, h = (torch.stack([t] * self.memory, dim=1) for t in (images, torch.zeros_like(data)))
        return x, f, h

    def _advance(self, k: int, state: Any, b: Tensor) -> State:
        (x, f, h), A, norm = state, self.A, self.operator_norm
        h = self.dual[k](h, self._masked(A(f[:, 1])) / norm, b.reshape(-1, *A.range_shape) / norm)
        f = self.primal[k](f, A.T(self._masked(h[:, 0])) / norm)
        return f[:, 0].reshape(x.shape).contiguous(), f, h


class _Update(nn.Module):
    """Adds to a stack what three convolutions make of it and of some `extra` channels."""

    def __init__(self, shape: tuple[int, ...], extra: int, memory: int, channels: int) -> None:
        super().__init__()
        if len(shape) not in _CONVOLUTIONS:
            raise ValueError(f"convolutions need images and data of one to three axes, got {shape}")
        convolution = _CONVOLUTIONS[len(shape)]
        self.layers = nn.Sequential(
            convolution(memory + extra, channels, 3, padding=1),
            nn.PReLU(channels),
            convolution(channels, channels, 3, padding=1),
            nn.PReLU(channels),
            convolution(channels, memory, 3, padding=1),
        )
        # With torch's own first values, the biases drown the data and training starts slowly.
        for name, value in self.layers[::2].named_parameters():
            (nn.init.zeros_ if name.endswith("bias") else nn.init.xavier_uniform_)(value)

    def forward(self, stack: Tensor, *extra: Tensor) -> Tensor:
        inputs = torch.cat([stack, torch.stack(extra, dim=1)], dim=1)
        return stack + self.layers(in_own_precision(self, inputs)).to(stack)


def _norm(A: LinearOperator) -> float:
    device = next((tensor.device for tensor in (*A.parameters(), *A.buffers())), None)
    return Landweber(A)._radius(torch.empty((), dtype=torch.float32, device=device)) ** 0.5
