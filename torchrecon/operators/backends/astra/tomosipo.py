"""The same launches, made by a tomosipo operator."""

from torchrecon.operators.backends.astra.cuda import AstraCuda, Launch, run_or_raise
from torchrecon.operators.backends.astra.library import owned, require


class Tomosipo(AstraCuda):
    def _run(self, launch: Launch) -> None:
        ts = require("tomosipo")
        operator = ts.operator(*map(ts.from_astra, (launch.volume_geometry, launch.scan_geometry)))
        # tomosipo never frees its projector, and cannot ask for the weighting of a 2D fan.
        with owned(operator.astra_projector), self._new_projector(launch) as projector:
            operator.astra_projector = projector
            if launch.adjoint:
                result = operator.T(launch.data, out=launch.volume)
            else:
                result = operator(launch.volume, out=launch.data)
            if not result.any():  # which is also how tomosipo's route answers a failure
                run_or_raise(projector, launch)
