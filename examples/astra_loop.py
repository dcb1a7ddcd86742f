"""Stop a loop of ASTRA's own SIRT with torchrecon's NCP. The lines marked # + are all it takes."""

import astra
import numpy as np

import torchrecon as tr


def main(size=96, views=90, noise=0.08, limit=300):
    angles = np.linspace(0, np.pi, views, endpoint=False)
    volume, scan = astra.create_vol_geom(size), astra.create_proj_geom("parallel", 1, size, angles)
    truth, b = tr.simulate.measure(tr.simulate.shepp_logan, tr.from_astra(volume, scan))
    truth, b = truth.numpy(), tr.simulate.gaussian_noise(b, noise).numpy()

    projector = astra.create_projector("linear", scan, volume)
    image, data = astra.data2d.create("-vol", volume, 0), astra.data2d.create("-sino", scan, b)
    settings = {"ProjectorId": projector, "ProjectionDataId": data, "ReconstructionDataId": image}
    sirt = astra.algorithm.create(astra.astra_dict("SIRT") | settings)
    W = astra.OpTomo(projector)

    rule, iterates = tr.NCP(), []  # +
    for _ in range(limit):
        iterates.append(astra.data2d.get(image))
        if rule.update(b - W.FP(iterates[-1])):  # +
            break  # +
        astra.algorithm.run(sirt, 1)
    stop = int(rule.iterations)  # +

    # The truth shows how good that stop was.
    while len(iterates) <= limit:
        astra.algorithm.run(sirt, 1)
        iterates.append(astra.data2d.get(image))
    astra.algorithm.delete(sirt)
    astra.data2d.delete([image, data])
    astra.projector.delete(projector)
    errors = [np.linalg.norm(x - truth) / np.linalg.norm(truth) for x in iterates]
    best = errors.index(min(errors))
    for name, k in (("NCP", stop), ("best iterate", best), ("no stop", limit)):
        print(f"{name:12}  k = {k:3}  relative error {errors[k]:.3f}")
    return errors[stop], errors[best], errors[limit]


if __name__ == "__main__":
    main()
