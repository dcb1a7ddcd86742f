"""Train an unrolled network with random views for each sample, beside FBP, SIRT and TV."""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch import nn
from tqdm import trange

import torchrecon as tr

BATCH = 4
NOISE = 0.03


class Denoiser(nn.Module):
    """A small residual CNN, which begins as the identity."""

    def __init__(self, channels=16):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, channels, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(channels, channels, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(channels, 1, 3, padding=1),
        )
        nn.init.zeros_(self.layers[-1].weight)
        nn.init.zeros_(self.layers[-1].bias)

    def forward(self, x):
        return x + self.layers(x)


def phantoms_and_data(A, seeds):
    """Return phantoms and their clean data, which are made on a finer grid."""
    phantoms = (partial(tr.simulate.random_ellipses, seed=seed) for seed in seeds)
    images, data = zip(*(tr.simulate.measure(phantom, A) for phantom in phantoms), strict=True)
    return torch.stack(images), torch.stack(data)


def acquire(clean, views):
    """Return noisy data, and a mask of `views` random views. Both are new in each call."""
    b = tr.simulate.gaussian_noise(clean, NOISE, seed=None, batch_dims=1)
    return b, torch.rand(*clean.shape[:2], 1).argsort(1) < views


def reconstruct(network, b, mask):
    start = tr.CGLS(network.A, stop=None, max_iterations=8)(b, mask=mask)
    return network(b, start, mask=mask)


def psnr(x, truth):
    """The phantoms run from 0 to 1."""
    return -10 * (x - truth).square().mean((-2, -1)).log10()


def train(network, images, clean, views, steps):
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, steps, pct_start=0.1)
    for _ in trange(steps, desc="training", leave=False, disable=None):
        batch = torch.randint(len(images), (BATCH,))
        optimiser.zero_grad()
        x = reconstruct(network, *acquire(clean[batch], views))
        (-psnr(x, images[batch]).mean()).backward()
        optimiser.step()
        schedule.step()


def draw(images, truth, path):
    panels = {"Phantom": truth} | {
        f"{name}\n{psnr(x, truth):.1f} dB": x for name, x in images.items()
    }
    figure, axes = plt.subplots(1, len(panels), figsize=(9, 2.3), layout="constrained")
    for ax, (title, x) in zip(axes, panels.items(), strict=True):
        ax.imshow(x.numpy(), cmap="gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    figure.savefig(path)
    plt.close(figure)


def main(size=64, views=20, steps=1500, phantoms=512, picture="unrolled.png"):
    torch.manual_seed(0)
    A = tr.Projector(tr.Volume((size, size)), tr.ParallelBeam(3 * views, round(1.42 * size)))
    network = tr.nn.Unrolled(tr.OSSART(A, subsets=2), Denoiser(), depth=6)
    train(network, *phantoms_and_data(A, range(phantoms)), views, steps)

    truth, clean = phantoms_and_data(A, range(phantoms, phantoms + max(phantoms // 16, 2)))
    b, mask = acquire(clean, views)
    with torch.no_grad():
        images = {
            "FBP": tr.fbp(A, b, "auto", mask=mask),
            "SIRT, x ≥ 0": tr.SIRT(A, bounds=(0, None))(b, mask=mask),
            "TV": tr.TV(A)(b, mask=mask),
            "Unrolled": reconstruct(network, b, mask),
        }
    scores = {name: float(psnr(x, truth).mean()) for name, x in images.items()}
    print(f"Mean PSNR on {len(b)} unseen phantoms, each with its own {views} views")
    for name, score in scores.items():
        print(f"{name:12} {score:5.1f} dB")
    draw({name: x[0] for name, x in images.items()}, truth[0], picture)
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=1500, help="training steps")
    parser.add_argument("--picture", default="unrolled.png", help="where to save the comparison")
    main(**vars(parser.parse_args()))
