"""The same launches, made by a tomosipo operator."""

from typing import Any

import numpy as np

from torchrecon._geometry import VectorBeam, Volume
from torchrecon._operators.backends.astra.cuda import AstraCuda, Launch, run_or_raise
from torchrecon._operators.backends.astra.library import require

# Each size of a folded batch needs an operator of its own.
_MOST_OPERATORS = 16


class Tomosipo(AstraCuda):
    def __init__(self, volume: Volume, scan: VectorBeam) -> None:
        super().__init__(volume, scan)
        self._operators: dict[tuple[object, ...], Any] = {}

    def _run(self, launch: Launch) -> None:
        operator = self._operator(launch)
        # It gets a projector for this call: tomosipo cannot ask for the weighting of a 2D fan.
        with self._new_projector(launch.volume_geometry, launch.scan_geometry) as projector:
            operator.astra_projector = projector
            if launch.adjoint:
                result = operator.T(launch.data, out=launch.volume)
            else:
                result = operator(launch.volume, out=launch.data)
            if not result.any():  # which is also how tomosipo's route answers a failure
                run_or_raise(projector, launch)

    def _operator(self, launch: Launch) -> Any:
        vectors = launch.scan_geometry["Vectors"]
        key = launch.volume.device, launch.volume.shape, vectors
        operator = self._operators.get(key)
        if operator is None:
            ts, numbers = require("tomosipo"), np.array(vectors.split(","), dtype=np.float64)
            scan = launch.scan_geometry | {"Vectors": numbers.reshape(-1, 12)}
            operator = ts.operator(ts.from_astra(launch.volume_geometry), ts.from_astra(scan))
            require("astra").projector3d.delete(operator.astra_projector)  # tomosipo never does
            if len(self._operators) >= _MOST_OPERATORS:
                self._operators.clear()
            self._operators[key] = operator
        return operator
