"""Projectors from the geometries and operators that users of ASTRA and tomosipo already have."""

from collections.abc import Mapping
from typing import Any

from torchrecon._operators.backends.astra.borrowed import BorrowedSettings
from torchrecon._operators.backends.astra.geometry import read_scan, read_volume
from torchrecon._operators.projector import Projector


def from_astra(
    vol_geom: Mapping[str, Any], proj_geom: Mapping[str, Any], backend: str = "auto"
) -> Projector:
    """Return the projector for two ASTRA geometries. It takes and gives ASTRA's own arrays.

    Args:
        vol_geom: From `astra.create_vol_geom`, 2D or 3D.
        proj_geom: From `astra.create_proj_geom`: parallel, fanflat, parallel3d, cone, or the
            `_vec` form of one of them.
        backend: As for `Projector`.
    """
    return Projector(read_volume(vol_geom), read_scan(proj_geom), backend)


def from_tomosipo(operator: Any) -> Projector:
    """Return the projector for a `tomosipo.operator`. It takes and gives the same arrays.

    CUDA tensors are projected with the operator's own settings, such as supersampling. CPU
    tensors go to torchrecon's kernels, which need no GPU and do not supersample.
    """
    if not hasattr(operator, "astra_compat_vg"):
        is_transpose = hasattr(getattr(operator, "parent", None), "astra_compat_vg")
        raise TypeError(
            f"from_tomosipo takes the result of tomosipo.operator, got {type(operator).__name__}"
            + (": for a transpose, use from_tomosipo(A).T" if is_transpose else "")
        )
    projector = from_astra(operator.astra_compat_vg.to_astra(), operator.astra_compat_pg.to_astra())
    projector._borrowed = BorrowedSettings(operator.astra_projector)
    return projector
