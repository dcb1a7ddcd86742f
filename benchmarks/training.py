"""Time one training step of an unrolled network, on our projector and on torchtomo's."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from harness import Contender, Suite, parser
from peers import torchtomo_projector
from torch import Tensor, nn

import torchrecon as tr

Projection = Callable[[Tensor], Tensor]


class Timed(tr.LinearOperator):
    """Adds up the time of each projection, in the forward and in the backward pass."""

    def __init__(
        self, suite: Suite, like: tr.Projector, forward: Projection, back: Projection
    ) -> None:
        super().__init__(like.domain_shape, like.range_shape)
        self._suite, self._pair, self.seconds = suite, (forward, back), 0.0

    def project(self, x: Tensor) -> Tensor:
        return self._timed(self._pair[0], x)

    def backproject(self, y: Tensor) -> Tensor:
        return self._timed(self._pair[1], y)

    def _timed(self, function: Projection, given: Tensor) -> Tensor:
        results = []
        self.seconds += self._suite.time(lambda: results.append(function(given[:, None])))
        return results[0][:, 0]


def training_step(A: Timed, truth: Tensor, projection_times: list[float]) -> Contender:
    torch.manual_seed(0)
    layers = [nn.Conv2d(1, 16, 3, padding=1), nn.ReLU(), nn.Conv2d(16, 1, 3, padding=1)]
    network = tr.nn.Unrolled(tr.SIRT(A), nn.Sequential(*layers), depth=5).to(truth.device)
    optimiser, b = torch.optim.Adam(network.parameters()), A(truth)

    def step() -> None:
        A.seconds = 0.0
        optimiser.zero_grad()
        nn.functional.mse_loss(network(b), truth).backward()
        optimiser.step()
        projection_times.append(A.seconds)

    return Contender(step)


def main() -> None:
    suite = Suite("training", parser(__doc__).parse_args())
    size, views = (16, 8) if suite.quick else (128, 60)
    ours = tr.Projector(tr.Volume((size, size)), tr.ParallelBeam(views, size))
    operators = {"torchrecon": partial(Timed, suite, ours, ours, ours.T)}
    with suppress(ImportError):
        peer = torchtomo_projector(ours).to(suite.device)
        operators["torchtomo"] = partial(Timed, suite, ours, peer.forward, peer.adjoint)
    for batch in (4, 16):
        if not suite.wants(title := f"5 layers at {size}², {views} views, batch {batch}"):
            continue
        truth, times = (
            torch.rand(batch, size, size, device=suite.device),
            {n: [] for n in operators},
        )
        suite.compare(
            title, {n: training_step(make(), truth, times[n]) for n, make in operators.items()}
        )
        for name, seconds in times.items():
            suite.record(f"{title}: seconds in {name}'s projector", np.median(seconds[1:]))
    suite.save()


if __name__ == "__main__":
    main()
