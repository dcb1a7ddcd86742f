"""Time `torchrecon reconstruct` on a synchrotron-sized Data Exchange file, from disk to volume.

The file is generated: a porous cylinder with dense grains, in exact line integrals with Poisson
noise. Each run is a new process with its kernels already compiled. `--baseline` times another
checkout's SIRT as well, on fewer rows, and scales its time up by the rows. It is told our k, so
that it pays nothing for a rule and the gain is a lower bound.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from harness import Suite, parser

PHOTONS, DARK, AXIS_OFFSET = 20_000, 100, 6.3
CHECKOUT = Path(__file__).parents[1]

READ_AND_PREPARE = """
import json, sys, time
import torch
from torchrecon import io
times = [time.perf_counter()]
with io.open_scan(sys.argv[1]) as file:
    for row in range(0, file.shape[0], 8):
        file.read(range(row, min(row + 8, file.shape[0])))
    times.append(time.perf_counter())
    plan = io.plan_scan(file)
    times.append(time.perf_counter())
    for row in range(0, plan.slices, 8):
        plan.load(range(row, min(row + 8, plan.slices)))
    times.append(time.perf_counter())
print(json.dumps([b - a for a, b in zip(times, times[1:])]))
"""


def discs(height: float, columns: int) -> np.ndarray:
    """Return (x, y, radius, attenuation) of the sample's discs at a height, in pixels."""
    random, radius = np.random.default_rng(0), 0.44 * columns
    places = np.indices((25, 25)).reshape(2, -1).T / 12 - 1
    places = places[np.hypot(*places.T) < 0.93]
    sizes, heights = random.uniform(0.004, 0.028, len(places)), random.normal(0, 0.01, len(places))
    places += random.uniform(-0.012, 0.012, places.shape)
    cuts = np.sqrt(np.maximum(sizes**2 - (heights - height / radius) ** 2, 0))
    contrast = random.choice([-1, -1, 0.3, 1.5], len(places))
    balls = np.column_stack([places, cuts, contrast])[cuts > 0]
    return np.vstack([[0, 0, 1, 1], balls]) * [radius, radius, radius, 0.7 / radius]


def write_scan(path: Path, rows: int, views: int, columns: int) -> None:
    random, angles = np.random.default_rng(1), np.linspace(0, np.pi, views, endpoint=False)
    gain = PHOTONS * random.normal(1, 0.02, (rows, columns))
    with h5py.File(path, "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, columns), "u2")
        for row in range(rows):
            b = np.zeros((views, columns))
            for x, y, radius, attenuation in discs(row - rows // 2, columns):
                middle = x * np.cos(angles) + y * np.sin(angles) + (columns - 1) / 2 + AXIS_OFFSET
                near = (middle - radius).astype(int)[:, None] + np.arange(int(2 * radius) + 2)
                near = near.clip(0, columns - 1)
                chords = 2 * np.sqrt(np.maximum(radius**2 - (near - middle[:, None]) ** 2, 0))
                b[np.arange(views)[:, None], near] += attenuation * chords
            data[:, row] = DARK + random.poisson(gain[row] * np.exp(-b))
        file["exchange/data_white"] = DARK + random.poisson(gain, (20, rows, columns)).astype("u2")
        file["exchange/data_dark"] = np.full((10, rows, columns), DARK, "u2")
        file["exchange/theta"] = np.degrees(angles)


def image_error(path: Path, columns: int) -> float:
    """Return the middle slice's relative error, inside the sample."""
    volume = np.load(path, mmap_mode="r")
    image = volume if volume.ndim == 2 else volume[len(volume) // 2]
    axis = np.arange(len(image)) - (len(image) - 1) / 2
    truth, found = np.zeros(image.shape), discs(0, columns)
    for x, y, radius, attenuation in found:
        r, c = (np.flatnonzero(abs(offset) < radius + 1) for offset in (axis + y, axis - x))
        inside = radius + 0.5 - np.hypot(axis[r, None] + y, axis[c] - x)
        truth[np.ix_(r, c)] += attenuation * inside.clip(0, 1)
    sample = np.hypot(axis[:, None], axis) < found[0, 2]
    return float(np.linalg.norm((image - truth)[sample]) / np.linalg.norm(truth[sample]))


def python(code: Path, folder: Path, *arguments: object) -> tuple[str, float, float]:
    """Run Python on a checkout. Return its output, its seconds and its peak GiB."""
    environment, start = os.environ | {"PYTHONPATH": str(code.resolve())}, time.perf_counter()
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE) as process:
        output = process.stdout.read().decode()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"failed: {' '.join(command)}")
    return output, time.perf_counter() - start, usage.ru_maxrss / 2**20


def time_checkout(
    suite: Suite, name: str, code: Path, rows: int, methods: list[str], *flags: object
) -> dict[str, tuple[float, int]]:
    """Record the figures of one checkout, and return each method's seconds and k."""
    views, columns = (60, 64) if suite.quick else (1800, 2048)
    command = ("-m", "torchrecon", "reconstruct", "scan.h5", "-o", "volume.npy", "--force", "-q")
    print(f"\n{name}: {rows} rows x {views} views x {columns} columns")
    runs = {}
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if not suite.quick:  # a small scan compiles the kernels
            write_scan(folder / "scan.h5", rows, 90, 96)
            has_flag = "--backend" in python(code, folder, *command[:3], "--help")[0]
            for method in methods:
                python(
                    code, folder, *command, "--method", method, *["--backend=fourier"] * has_flag
                )
        write_scan(folder / "scan.h5", rows, views, columns)
        read, plan, load = json.loads(python(code, folder, "-c", READ_AND_PREPARE, "scan.h5")[0])
        suite.record(f"{name}: seconds to read", read)
        suite.record(f"{name}: seconds to prepare", plan + max(load - read, 0))
        for method in methods:
            output, seconds, peak = python(
                code, folder, *command, "--method", method, *flags, "--json"
            )
            summary, title = json.loads(output), f"{name}, {method}"
            suite.record(f"{title}: seconds in all", seconds)
            suite.record(f"{title}: peak GiB", peak)
            suite.record(f"{title}: k", summary["iterations"])
            suite.record(f"{title}: projections", summary["projections"])
            suite.record(f"{title}: image error", image_error(folder / "volume.npy", columns))
            runs[method] = seconds, summary["iterations"]
    return runs


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--rows", type=int, default=32)
    flags.add_argument("--methods", nargs="+", default=["sirt", "fbp", "tv"])
    flags.add_argument("--memory", type=float, default=7, help="GiB, for the command's own flag")
    flags.add_argument("--code", type=Path, default=CHECKOUT, help="the checkout to time")
    flags.add_argument("--baseline", type=Path, help="a checkout to compare SIRT with")
    flags.add_argument("--baseline-rows", type=int, default=8)
    options = flags.parse_args()
    if options.baseline and "sirt" not in options.methods:
        flags.error("--baseline needs sirt among --methods")
    suite, rows = Suite("whole_job", options), 2 if options.quick else options.rows
    memory = ("--memory", options.memory)
    runs = time_checkout(suite, "torchrecon", options.code, rows, options.methods, *memory)
    if options.baseline:
        few, (ours, k) = min(rows, options.baseline_rows), runs["sirt"]
        told = (*memory, "--stop", "none", "--max-iterations", k)
        theirs, _ = time_checkout(suite, "baseline", options.baseline, few, ["sirt"], *told)["sirt"]
        suite.record(f"baseline: seconds scaled up to {rows} rows", theirs * rows / few)
        suite.record("gain", theirs * rows / few / ours)
    suite.save()


if __name__ == "__main__":
    main()
