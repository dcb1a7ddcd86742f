"""Image error against time for each method with nothing set by hand, set-up included."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import torch
from harness import Contender, Suite, parser
from matplotlib.figure import Figure
from problems import projector
from torch import Tensor

import torchrecon as tr
from torchrecon import simulate

# (beam, size, views, slices, batch)
CASES = [
    ("parallel", 256, 48, None, 1),
    ("parallel", 256, 360, None, 1),
    ("parallel", 512, 90, None, 1),
    ("fan", 128, 60, None, 32),
    ("parallel", 192, 48, 48, 1),
]


def methods(A: tr.Projector) -> dict[str, Callable[[Tensor], Tensor]]:
    found = {
        "SIRT": lambda b: tr.SIRT(A)(b),
        "TV": lambda b: tr.TV(A)(b),
        "CGLS": lambda b: tr.CGLS(A)(b),
        "FBP": partial(tr.fbp, A),
        "FBP, auto": partial(tr.fbp, A, filter="auto"),
    }
    with suppress(ImportError):
        import svmbir

        if isinstance(A.scan, tr.ParallelBeam) and len(A.domain_shape) == 2:
            found["svmbir"] = partial(by_svmbir, svmbir, A)
    return found


def by_svmbir(svmbir, A: tr.Projector, b: Tensor) -> Tensor:
    """Its angles start a quarter turn from ours, and run the other way."""
    (rows, columns), angles = A.domain_shape, -np.pi / 2 - np.array(A.scan.angles)
    sinogram, threads = b[0, :, None].cpu().numpy(), torch.get_num_threads()
    x = svmbir.recon(
        sinogram, angles, num_rows=rows, num_cols=columns, num_threads=threads, verbose=0
    )
    return torch.from_numpy(x).to(b)


def main() -> None:
    options = parser(__doc__).parse_args()
    suite, figure = Suite("error_and_time", options), Figure((7, 4.5), layout="constrained")
    axes = figure.subplots()
    for beam, size, views, slices, batch in (
        [("parallel", 24, 12, None, 1)] if suite.quick else CASES
    ):
        title = f"{beam}, {batch} of {f'{slices} x ' if slices else ''}{size}², {views} views"
        if not suite.wants(title):
            continue
        A = projector(beam, size, views, slices)
        truth, clean = (t.to(suite.device) for t in simulate.measure(simulate.porous_rock, A))
        b = torch.stack([simulate.poisson_noise(clean, 0.02, seed=s, peak=2) for s in range(batch)])
        line = torch.linspace(-1, 1, size, device=b.device)
        inside, contenders, errors = torch.hypot(line[:, None], line) < 1, {}, []
        for name, method in methods(A).items():
            errors.append(float(((method(b) - truth) * inside).norm() / truth.norm()) / batch**0.5)
            contenders[name] = Contender(partial(method, b), note=f"error {errors[-1]:.3f}")
        seconds = [entry["seconds"] for entry in suite.compare(title, contenders).values()]
        suite.record(f"{title}: MiB in one batch of volumes", batch * truth.nbytes / 2**20)
        suite.record(f"{title}: MiB in its sinograms", b.nbytes / 2**20)
        axes.loglog(seconds, errors, "o", label=title)
        for point, name in zip(zip(seconds, errors, strict=True), contenders, strict=True):
            axes.annotate(f" {name}", point, fontsize=7)
    suite.save()
    axes.set(xlabel="seconds", ylabel="relative image error")
    axes.legend(fontsize=8)
    figure.savefig(options.output / "error_against_time.png", dpi=110)


if __name__ == "__main__":
    main()
