"""Matrix-free projectors on the CPU: Joseph's method, with an exactly matched adjoint."""

import torch
from torch import Tensor

from torchrecon._geometry import VectorBeam, Volume
from torchrecon._operators.backends.cpu.grid import GridRays
from torchrecon._operators.backends.cpu.parallel import ParallelSlices
from torchrecon._operators.backends.cpu.rays import AnyRays
from torchrecon._operators.backends.cpu.upright import UprightRays


class CpuBackend:
    """Picks the fastest kernels that fit the geometry. They all compute the same matrix."""

    def __init__(self, volume: Volume, scan: VectorBeam) -> None:
        self.rays = GridRays(volume, scan)
        self._kernels: ParallelSlices | UprightRays | AnyRays
        if ParallelSlices.fits(self.rays):
            self._kernels = ParallelSlices(self.rays)
        elif UprightRays.fits(self.rays):
            self._kernels = UprightRays(self.rays)
        else:
            self._kernels = AnyRays(self.rays)

    def apply(self, batch: Tensor, adjoint: bool) -> Tensor:
        """Project or back-project a float32 or float64 tensor with one leading batch axis."""
        rays = self.rays
        shape = rays.volume.shape if adjoint else rays.scan.sinogram_shape
        result = torch.zeros(len(batch), *shape, dtype=batch.dtype, device="cpu")
        given = batch.contiguous().numpy(force=True)
        volumes, sinograms = (result.numpy(), given) if adjoint else (given, result.numpy())
        self._kernels.apply(
            volumes.reshape(-1, *rays.shape), sinograms.reshape(-1, *rays.data_shape), adjoint
        )
        return result.to(batch.device)
