"""What the networks share: a pass through all layers, and a solve that picks the depth."""

from collections.abc import Callable
from typing import Unpack

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from torchrecon._checks import batch_shape, whole_number
from torchrecon._modes import is_transformed
from torchrecon._operators import LinearOperator
from torchrecon.nn._checkpoints import Versioned
from torchrecon.nn._iteration import Iteration, State, checked_start, first_state, image_of
from torchrecon.solvers.base import Options, expanded_start
from torchrecon.solvers.result import Result


class Network(Versioned):
    """An iteration of `depth` layers. A subclass has `A` and `mask`, and defines `_advance`."""

    A: LinearOperator
    mask: Tensor | None

    # Whether all layers are one, so that a solve can go on past the depth.
    shared = False
    _layer_cost = 2

    def __init__(
        self, depth: int, start: Callable[[Tensor], Tensor] | None, checkpoint: bool
    ) -> None:
        super().__init__()
        self.depth, self.checkpoint = whole_number("depth", depth), checkpoint
        self.start = checked_start(start)

    def _state(self, x: Tensor, b: Tensor) -> State:
        """Return what the first layer gets, given the first image."""
        return x

    def _advance(self, k: int, state: State, b: Tensor) -> State:
        raise NotImplementedError

    def _begin(self, b: Tensor, x0: Tensor | None) -> State:
        return self._state(image_of(first_state(self.A, self.start, b)) if x0 is None else x0, b)

    def _masked(self, data: Tensor) -> Tensor:
        return data if self.mask is None else torch.where(self.mask.to(data.device), data, 0)

    def forward(self, b: Tensor, x0: Tensor | None = None) -> Tensor:
        """Return the image after all layers. It never waits for the device to check values."""
        batch = batch_shape("b", b, self.A.range_shape)
        data = self._masked(b).to(torch.promote_types(b.dtype, torch.float32))
        state = self._begin(data, expanded_start(self.A, x0, batch, data))
        # torch.func cannot recompute, and gives the same result without.
        recompute = self.checkpoint and (torch.compiler.is_compiling() or not is_transformed())
        for k in range(self.depth):
            if recompute:
                state = torch.utils.checkpoint.checkpoint(
                    self._advance, k, state, data, use_reentrant=False
                )
            else:
                state = self._advance(k, state, data)
        return image_of(state).to(b.dtype)

    def solve(self, b: Tensor, x0: Tensor | None = None, **options: Unpack[Options]) -> Result:
        """Let a rule pick the depth for each sample. docs/solvers.md lists its keywords.

        `max_iterations` is the depth by default. With shared weights it may be more.
        """
        options.setdefault("max_iterations", self.depth)
        if "mask" in options:
            raise TypeError("the layers need the mask too: give it when the network is made")
        options["mask"] = self.mask
        return _Layers(self, **options).solve(b, x0)


class _Layers(Iteration):
    def __init__(self, network: Network, **options: Unpack[Options]) -> None:
        super().__init__(network.A, network, start=network.start, **options)
        self.network, self._step_cost = network, network._layer_cost + 1
        if self.max_iterations > network.depth and not network.shared:
            raise ValueError(
                f"max_iterations={self.max_iterations} is more than the {network.depth} layers of "
                f"this network: only one with shared weights can go on"
            )

    def _begin(self, b: Tensor, x0: Tensor | None) -> State:
        return self.network._begin(b, x0)

    def _advance(self, k: int, state: State, b: Tensor) -> State:
        return self.network._advance(k, state, b)

    @property
    def _can_go_on(self) -> bool:
        return self.network.shared or self.max_iterations < self.network.depth


def in_own_precision(module: nn.Module, x: Tensor) -> Tensor:
    """Give `x` the dtype and device of the module's weights, if it has any."""
    weights = [weight for weight in module.parameters() if weight.is_floating_point()]
    return x.to(weights[0]) if weights else x
