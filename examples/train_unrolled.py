"""Train an unrolled network on sparse-view scans, and compare it with FBP and SIRT."""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import torch
from torch import nn
from tqdm import trange

import torchrecon as tr

BATCH = 4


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


def simulate(A, seeds):
    """Return phantoms and their data, which are made on a finer grid and get 3 % of noise."""
    images, data = [], []
    for seed in seeds:
        image, b = tr.simulate.measure(partial(tr.simulate.random_ellipses, seed=seed), A)
        images.append(image)
        data.append(tr.simulate.gaussian_noise(b, 0.03, seed=seed))
    return torch.stack(images), torch.stack(data)


def psnr(x, truth):
    """The phantoms run from 0 to 1."""
    return -10 * (x - truth).square().mean((-2, -1)).log10()


def train(network, images, data, steps):
    optimiser = torch.optim.Adam(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, steps, pct_start=0.1)
    for _ in trange(steps, desc="training", leave=False, disable=None):
        batch = torch.randint(len(images), (BATCH,))
        optimiser.zero_grad()
        (-psnr(network(data[batch]), images[batch]).mean()).backward()
        optimiser.step()
        schedule.step()


def best(candidates, truth):
    """Pick the best candidate for each sample, which takes the truth."""
    candidates = torch.stack(candidates)
    return candidates[psnr(candidates, truth).argmax(0), range(len(truth))]


def best_sirt(A, b, truth, **options):
    iterates = []
    tr.SIRT(A, stop=None, callback=lambda now: iterates.append(now.x), **options)(b)
    return best(iterates, truth)


def draw(images, truth, path):
    panels = {"Phantom": truth} | {
        f"{name}\n{psnr(x, truth):.1f} dB": x for name, x in images.items()
    }
    figure, axes = plt.subplots(1, len(panels), figsize=(9, 2.3), layout="constrained")
    for ax, (title, x) in zip(axes, panels.items(), strict=True):
        ax.imshow(x, cmap="gray", vmin=0, vmax=1)
        ax.set_title(title, fontsize=10)
        ax.set_axis_off()
    figure.savefig(path)
    plt.close(figure)


def main(size=64, views=20, steps=2000, phantoms=512, picture="unrolled.png"):
    torch.manual_seed(0)
    A = tr.Projector(tr.Volume((size, size)), tr.ParallelBeam(views, round(1.42 * size)))
    solver = tr.OSSART(A, subsets=2)
    network = tr.nn.Unrolled(solver, Denoiser(), depth=6, start=partial(tr.fbp, A, filter="hann"))
    train(network, *simulate(A, range(phantoms)), steps)

    truth, b = simulate(A, range(phantoms, phantoms + max(phantoms // 16, 2)))  # never trained on
    with torch.no_grad():
        images = {
            "FBP": best([tr.fbp(A, b, name) for name in ("ramp", "cosine", "hann")], truth),
            "SIRT": best_sirt(A, b, truth, max_iterations=8 * size),
            "SIRT, x ≥ 0": best_sirt(A, b, truth, max_iterations=8 * size, bounds=(0, None)),
            "Unrolled": network(b),
        }
    scores = {name: float(psnr(x, truth).mean()) for name, x in images.items()}
    print(f"Mean PSNR on {len(b)} unseen phantoms, with the best filter and the best stop for each")
    for name, score in scores.items():
        print(f"{name:12} {score:5.1f} dB")
    draw({name: x[0] for name, x in images.items()}, truth[0], picture)
    return scores


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=2000, help="training steps")
    parser.add_argument("--picture", default="unrolled.png", help="where to save the comparison")
    main(**vars(parser.parse_args()))
