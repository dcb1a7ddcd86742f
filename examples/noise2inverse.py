"""Train a denoiser on one real scan, with no clean image: Noise2Inverse (Hendriksen et al., 2020).

Reconstructions from different views have independent noise. A network that learns to predict one
from the others can therefore learn only what they share, which is the object.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import nn
from tqdm import trange

import torchrecon as tr

SPLITS, BATCH, PATCH = 4, 8, 48
# One view in this many is kept from every method, to judge them by.
JUDGE = 9


class Denoiser(nn.Module):
    """A residual CNN whose dilated layers see 21 pixels across. It begins as the identity."""

    def __init__(self, channels=16):
        super().__init__()
        layers = [nn.Conv2d(1, channels, 3, padding=1), nn.ReLU()]
        for reach in (2, 4, 2):
            layers += [nn.Conv2d(channels, channels, 3, padding=reach, dilation=reach), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Conv2d(channels, 1, 3, padding=1))
        nn.init.zeros_(self.layers[-1].weight)

    def forward(self, x):
        return x + self.layers(x[:, None])[:, 0]


def load(path, angles, rows, binning):
    """Return a 2D projector, and the slices' sinograms as a batch."""
    with tr.io.open_scan(path, angles=angles) as file:
        problem = tr.io.plan_scan(file, rows=rows, binning=binning, axis_tilt=0).load()
    scan, volume = problem.scan, problem.volume
    if not isinstance(scan, tr.ParallelBeam):
        raise SystemExit("this example takes a parallel beam, whose slices are independent")
    beam = tr.ParallelBeam(
        scan.angles,
        scan.detector_shape[-1],
        detector_spacing=scan.detector_spacing[-1],
        axis_offset=scan.axis_offset,
    )
    A = tr.Projector(tr.Volume(volume.shape[-2:], volume.voxel_size[-2:]), beam)
    return A, problem.b.reshape(-1, *A.range_shape)


def noise2inverse(A, b, steps):
    subsets = [slice(first, None, SPLITS) for first in range(SPLITS)]
    targets = torch.stack([tr.fbp(A.views(views), b[:, views]) for views in subsets])
    scale = targets.mean(0).std()
    targets = targets / scale
    inputs = (targets.sum(0) - targets) / (SPLITS - 1)

    size = min(PATCH, *A.domain_shape)
    patches = torch.stack([inputs, targets]).flatten(1, 2).unfold(2, size, 1).unfold(3, size, 1)
    network = Denoiser()
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, steps, pct_start=0.1)
    for _ in trange(steps, desc="training", leave=False, disable=None):
        image, row, column = (torch.randint(count, (BATCH,)) for count in patches.shape[1:4])
        given, wanted = patches[:, image, row, column]
        optimiser.zero_grad()
        (network(given) - wanted).square().mean().backward()
        optimiser.step()
        schedule.step()
    with torch.no_grad():
        return scale * torch.stack([network(slices) for slices in inputs]).mean(0)


def draw(images, path):
    low, high = images["Noise2Inverse"][0].quantile(torch.tensor([0.005, 0.999])).tolist()
    figure, axes = plt.subplots(1, len(images), figsize=(12, 4.3), layout="constrained")
    for ax, (title, x) in zip(axes, images.items(), strict=True):
        ax.imshow(x[0].numpy(), cmap="gray", vmin=low, vmax=high)
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig(path)
    plt.close(figure)


def main(scan, angles=None, rows=None, binning=1, steps=1500, picture="noise2inverse.png"):
    torch.manual_seed(0)
    whole, data = load(scan, angles, rows and slice(*rows), binning)
    is_judge = torch.arange(whole.range_shape[0]) % JUDGE == JUDGE // 2
    A, b = whole.views(~is_judge), data[:, ~is_judge]
    images = {
        "FBP, ramp": tr.fbp(A, b),
        "FBP, Hann": tr.fbp(A, b, "hann"),
        "Noise2Inverse": noise2inverse(A, b, steps),
    }
    # Only the inscribed circle is seen in every view.
    line = torch.linspace(-1, 1, A.domain_shape[0])
    images = {name: x * (line.hypot(line[:, None]) < 1) for name, x in images.items()}
    judge, unseen = whole.views(is_judge), data[:, is_judge]
    errors = {name: float((judge(x) - unseen).square().mean().sqrt()) for name, x in images.items()}
    print(f"RMS error on {int(is_judge.sum())} unseen views, which includes their own noise")
    for name, error in errors.items():
        print(f"{name:14} {error:.4f}")
    draw(images, picture)
    return errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scan", help="a parallel-beam scan, as for `torchrecon reconstruct`")
    parser.add_argument("--angles", help="as for `torchrecon reconstruct`")
    parser.add_argument("--rows", type=int, nargs=2, help="the first row, and one past the last")
    parser.add_argument("--binning", type=int, default=1)
    parser.add_argument("--steps", type=int, default=1500, help="training steps")
    parser.add_argument("--picture", default="noise2inverse.png", help="where to save the images")
    main(**vars(parser.parse_args()))
