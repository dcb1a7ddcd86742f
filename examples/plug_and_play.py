"""Stop a plug-and-play iteration near its best iterate, with no noise level and no truth."""

import torch
from torch.nn import functional

import torchrecon as tr


def denoise(x, strength=0.004):
    """Move an image a little towards its 3 × 3 median. Any denoiser will do here."""
    patches = functional.pad(x, (1, 1, 1, 1)).unfold(-2, 3, 1).unfold(-2, 3, 1)
    return x.lerp(patches.flatten(-2).median(-1).values, strength)


def main(size=96, views=90, noise=0.08, limit=400):
    A = tr.Projector(tr.Volume((size, size)), tr.ParallelBeam(views, round(1.42 * size)))
    truth, b = tr.simulate.measure(tr.simulate.shepp_logan, A)
    b = tr.simulate.gaussian_noise(b, noise)
    sirt = tr.SIRT(A)

    def step(x, b):
        return denoise(sirt.step(x, b))

    result = tr.nn.Iteration(A, step, max_iterations=limit).solve(b)

    # The truth shows how good that stop was.
    x, errors = torch.zeros_like(truth), []
    for _ in range(limit + 1):
        errors.append(float((x - truth).norm() / truth.norm()))
        x = step(x, b)
    stop, best = int(result.iterations), errors.index(min(errors))
    for name, k in ((result.reason, stop), ("best iterate", best), ("no stop", limit)):
        print(f"{name:12}  k = {k:3}  relative error {errors[k]:.3f}")
    return errors[stop], errors[best], errors[limit]


if __name__ == "__main__":
    main()
