"""Stop a deep image prior on views that it has not seen.

A network that is fitted to one scan first draws the object and then the noise. It has no trace to
speak of, and its residual is far from white at the start, which misleads NCP.
"""

import torch
from torch import nn

import torchrecon as tr
from torchrecon import simulate


def generator(channels: int = 24) -> nn.Module:
    """Return a network from a fixed code to an image twice as wide."""
    layers: list[nn.Module] = []
    for scale in (1, 2):
        layers += [nn.Upsample(scale_factor=scale), nn.Conv2d(channels, channels, 3, padding=1)]
        layers += [nn.GroupNorm(8, channels), nn.GELU()]
    return nn.Sequential(*layers, nn.Conv2d(channels, 1, 1))


def main(size: int = 64, views: int = 60, noise: float = 0.15, limit: int = 1200):
    torch.manual_seed(0)
    A = tr.Projector(tr.Volume((size, size)), tr.ParallelBeam(views, round(1.42 * size)))
    truth, clean = simulate.measure(simulate.shepp_logan, A)
    b = simulate.gaussian_noise(clean, noise)

    network, code = generator(), torch.randn(1, 24, size // 2, size // 2)
    optimiser = torch.optim.Adam(network.parameters(), lr=5e-3)
    rule, ncp = tr.HeldOut(patience=50), tr.NCP()
    fitted, errors = rule.training_mask(A.range_shape), []
    for _ in range(limit):  # in earnest, keep the best image and leave when rule.done
        x = network(code)[0, 0]
        residual = b - A(x)
        rule.update(residual)
        ncp.update(residual, mask=fitted)
        errors.append(float((x.detach() - truth).norm() / truth.norm()))
        optimiser.zero_grad()
        residual[fitted].square().mean().backward()
        optimiser.step()

    ks = {"HeldOut": rule.iterations, "NCP": ncp.iterations, "best": errors.index(min(errors))}
    for name, k in (ks | {"no stop": limit - 1}).items():
        print(f"{name}: k = {int(k)}, error {errors[k]:.3f}")
    return errors[rule.iterations], min(errors), errors[-1]


if __name__ == "__main__":
    main()
