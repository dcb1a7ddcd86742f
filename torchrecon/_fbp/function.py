"""Filtered back projection, which for a cone beam is Feldkamp, Davis and Kress's method."""

from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchrecon._checks import all_finite, batch_shape, one_of
from torchrecon._fbp.filters import WINDOWS
from torchrecon._fbp.inverse import Inverse
from torchrecon._modes import has_values
from torchrecon._operators import Projector, autograd
from torchrecon._public import public


@public
def fbp(A: Projector, b: Tensor, filter: str = "ramp") -> Tensor:
    """Reconstruct by filtered back projection, in attenuation per unit of length.

    Half turns, full turns, short scans, uneven angles and offset detectors are weighted as they
    need. The result is linear in `b`, and differentiable to any order.

    Args:
        A: The projector of a parallel, fan or cone beam that turns about an axis along z.
        b: Line integrals of shape (..., *A.range_shape).
        filter: From sharpest to smoothest "ramp", "shepp-logan", "cosine", "hamming" or "hann".
    """
    if not isinstance(A, Projector):
        raise TypeError(
            f"fbp needs a Projector, which knows the scan's geometry, got {type(A).__name__}: "
            f"for any other operator use an iterative solver such as SIRT or CGLS"
        )
    one_of("filter", filter, WINDOWS)
    batch = batch_shape("b", b, A.range_shape)
    if torch.compiler.is_compiling():
        flat = b.reshape(-1, *A.range_shape).to(torch.promote_types(b.dtype, torch.float32))
        images = _fbp_op(flat, A._handle, list(A.domain_shape), filter, False)
        return images.reshape(*batch, *A.domain_shape).to(b.dtype)
    if has_values(b):
        all_finite("b", b, "the filter would spread them over the image, so replace them")
    return _inverse(A, filter)(b)


_inverses: WeakKeyDictionary[Projector, dict[str, Inverse]] = WeakKeyDictionary()


def _inverse(A: Projector, window: str) -> Inverse:
    known = _inverses.setdefault(A, {})
    if window not in known:
        known[window] = Inverse(A.volume, A.scan.to_vectors(), window, A.backend == "fourier")
    return known[window]


# torch.compile cannot trace the making of an Inverse, so that happens inside an op.
@torch.library.custom_op("torchrecon::fbp", mutates_args=())
def _fbp_op(x: Tensor, handle: Tensor, shape: list[int], window: str, adjoint: bool) -> Tensor:
    projector: Any = autograd.find(handle)
    return autograd.fresh_result(_inverse(projector, window), x, adjoint)


autograd.register_linear(_fbp_op)
