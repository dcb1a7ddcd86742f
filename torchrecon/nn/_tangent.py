"""The change in a user's function when the data move along a probe."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchrecon._modes import in_forward_mode, is_transformed
from torchrecon._stopping.iterate import Rays

# Far above the rounding of float32, and below the noise of a scan.
_NUDGE = 1e-3

# Forward mode keeps its level in a global, so only one thread at a time can use it.
_forward_mode = threading.RLock()


def nudge_size(b: Tensor, rays: Rays) -> Tensor:
    """Return the factor that makes a probe small beside each sample of `b`."""
    typical = rays.space.norm(b.detach(), rays.used) / rays.count**0.5
    return rays.space.spread(_NUDGE * torch.where(typical > 0, typical, 1), b)


def respond(function: Callable[..., Any], inputs: tuple[Any, ...], nudges: tuple[Any, ...]) -> Any:
    """Return the function's value, and its derivative along small nudges of the inputs.

    Where torch cannot follow the function, as into NumPy, a difference takes the derivative's
    place. A fault in the function itself is raised from there.
    """
    tracks = torch.is_grad_enabled()
    with (
        suppress(RuntimeError),
        _forward_mode,
        torch.inference_mode(False),  # which would drop the tangents
        torch.set_grad_enabled(tracks),
    ):
        # A search runs outside a caller's transforms, where their tangents would pass for ours.
        if is_transformed() or not in_forward_mode():
            value, change = torch.func.jvp(function, *tree_map(torch.clone, (inputs, nudges)))[:2]
            if tree_leaves(change)[0].any():  # all zeros is what a detached result gives
                return value, change
    value, nudged = function(*inputs), function(*tree_map(torch.add, inputs, nudges))
    return value, tree_map(torch.sub, nudged, value)
