"""What the networks share: a pass through all layers, and a solve that picks the depth."""

from collections.abc import Callable
from typing import Any, Unpack

import torch
import torch.utils.checkpoint
from torch import Tensor, nn

from torchrecon._checks import whole_number
from torchrecon._engine.inputs import expanded_start, working_data
from torchrecon._engine.loop.result import Result
from torchrecon._engine.method import Method
from torchrecon._engine.search import Control
from torchrecon._engine.solver import Options, Solver
from torchrecon._masks import combined_mask, masked
from torchrecon._modes import in_forward_mode, is_transformed
from torchrecon._settings import Settings
from torchrecon._space import Bounds
from torchrecon.nn._deepinv import check_physics, is_physics
from torchrecon.nn._iteration import check_evaluation_mode, checked_start, first_state
from torchrecon.nn._layer import Layer
from torchrecon.nn._steps import Carried, UserSteps, image_of


class Network(Layer):
    """An iteration of `depth` layers. A subclass has `A` and `mask`, and defines `_advance`."""

    # Whether all layers are one, so that a solve can go on past the depth.
    shared = False

    def __init__(
        self, depth: int, start: Callable[[Tensor], Tensor] | None, checkpoint: bool
    ) -> None:
        super().__init__()
        self.depth, self.checkpoint = whole_number("depth", depth), checkpoint
        self.start = checked_start(start)

    @property
    def _bounds(self) -> Bounds:
        return None

    def _carried(self, x: Tensor, b: Tensor) -> Carried:
        """Return what the first layer gets, given the first image."""
        return x

    def _advance(self, k: int, carried: Any, b: Tensor, mask: Tensor | None) -> Carried:
        raise NotImplementedError

    def _begin(self, b: Tensor, x0: Tensor | None, mask: Tensor | None) -> Carried:
        return self._carried(image_of(first_state(self.A, self.start, b)) if x0 is None else x0, b)

    def forward(self, b: Tensor, x0: Tensor | None = None, *, mask: Any = None) -> Tensor:
        """Return the image after all layers. It never waits for the device to check values.

        `mask` leaves out more rays than the network's own, and broadcasts to `b`. In place of `x0`,
        deepinv passes its physics, which is checked to be the network's own operator.
        """
        data, shape = working_data(self.A, b), self.A.range_shape
        mask = combined_mask(self.mask, mask, shape, data.shape[: -len(shape)])
        if is_physics(x0):
            check_physics(x0, self.A, data, mask)
            x0 = None
        mask = None if mask is None else mask.clone()  # the caller may redraw it in place
        data = masked(data, mask)
        carried, layer = self._begin(data, expanded_start(self.A, x0, data), mask), self._layer()
        for k in range(self.depth):
            carried = layer(k, carried, data, mask)
        return image_of(carried).to(b.dtype)

    def _layer(self) -> Callable[..., Carried]:
        is_compiling = torch.compiler.is_compiling()
        # torch.func and forward mode cannot recompute, and give the same result without.
        if not self.checkpoint or (not is_compiling and (is_transformed() or in_forward_mode())):
            return self._advance
        advance: Callable[..., Carried] = self._advance
        if not is_compiling:  # a graph has the settings built in
            advance = Settings(self).restored()(advance)
        return lambda *inputs: torch.utils.checkpoint.checkpoint(
            advance, *inputs, use_reentrant=False
        )

    def solve(self, b: Tensor, x0: Tensor | None = None, **options: Unpack[Options]) -> Result:
        """Let a rule pick the depth for each sample. docs/solvers.md lists its keywords.

        `max_iterations` is the depth by default. With shared weights it may be more. `mask` is as
        in a call.
        """
        given = options.pop("mask", None)
        if options.get("max_iterations") is None:
            options["max_iterations"] = self.depth
        return _Layers(self, **options).solve(b, x0, mask=given)


class _Layers(Solver):
    def __init__(self, network: Network, **options: Unpack[Options]) -> None:
        super().__init__(network.A, **options)
        self.network, self.mask = network, network.mask
        if self.max_iterations > network.depth and not network.shared:
            raise ValueError(
                f"max_iterations={self.max_iterations} is more than the {network.depth} layers "
                f"of this network: only one with shared weights can go on"
            )

    def _method(self) -> Method:
        check_evaluation_mode(network := self.network)
        costs = (int(network.start is not None), 2)
        return UserSteps(network._begin, network._advance, costs, network._bounds)

    def _control(self, method: Method) -> Control:
        can_go_on = self.network.shared or self.max_iterations < self.network.depth
        return super()._control(method)._replace(can_go_on=can_go_on)


def in_own_precision(module: nn.Module, x: Tensor) -> Tensor:
    """Give `x` the dtype and device of the module's weights, if it has any."""
    weights = [weight for weight in module.parameters() if weight.is_floating_point()]
    return x.to(weights[0]) if weights else x
