"""Paired timings with peak memory, saved as JSON and a plot.

Contenders take turns within each round, so that a change in the machine's load hits them alike.
"""

import argparse
import ctypes
import json
import platform
import re
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

LIBRARIES = [
    "torchrecon",
    "torch",
    "numba",
    "numpy",
    "astra-toolbox",
    "torchtomo",
    "mbirtorch",
    "itk-rtk",
    "finufft",
]
SECONDS_PER_COMPARISON = 4


@dataclass(frozen=True)
class Contender:
    """A call to time. Its time is divided by `units`, such as the slices that it handles."""

    run: Callable[[], object]
    units: float = 1
    note: str = ""


def parser(description: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--device", type=torch.device, default="cpu")
    options.add_argument("--quick", action="store_true", help="tiny sizes, to check the script")
    options.add_argument("--only", default="", help="run the cases whose title matches this regex")
    options.add_argument("--output", type=Path, default="build/benchmarks", help="a folder")
    return options


class Suite:
    def __init__(self, name: str, options: argparse.Namespace) -> None:
        self.name, self.device, self.quick = name, options.device, options.quick
        self._only, self._folder = options.only, options.output
        self._report = {"machine": machine(self.device), "cases": {}, "figures": {}}
        print(", ".join(f"{key} {value}" for key, value in self._report["machine"].items()))

    def wants(self, title: str) -> bool:
        return bool(re.search(self._only, title))

    def time(self, run: Callable[[], object]) -> float:
        self._synchronise()
        start = time.perf_counter()
        run()
        self._synchronise()
        return time.perf_counter() - start

    def _synchronise(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def time_and_memory(self, run: Callable[[], object]) -> tuple[float, float | None]:
        """Return the seconds, and the most MiB in use beyond those in use before, if known."""
        if self.device.type == "cuda":  # torch's allocator only: ASTRA's own copies are not seen
            torch.cuda.reset_peak_memory_stats(self.device)
            before, seconds = torch.cuda.memory_allocated(self.device), self.time(run)
            return seconds, (torch.cuda.max_memory_allocated(self.device) - before) / 2**20
        try:
            ctypes.CDLL("libc.so.6").malloc_trim(0)
            Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
        except OSError:
            return self.time(run), None
        before = resident_mib("VmRSS")
        return self.time(run), resident_mib("VmHWM") - before

    def compare(self, title: str, contenders: dict[str, Contender]) -> dict[str, dict]:
        """Time the contenders, and give each one's time over the first one's."""
        for contender in contenders.values():
            contender.run()  # compiles, and fills caches
        first_runs = [self.time_and_memory(contender.run) for contender in contenders.values()]
        affordable = SECONDS_PER_COMPARISON / sum(seconds for seconds, _ in first_runs)
        rounds = 1 if self.quick else int(np.clip(affordable, 3, 25))
        times = np.array(
            [
                [
                    self._steady_time(c, first)
                    for c, (first, _) in zip(contenders.values(), first_runs, strict=True)
                ]
                for _ in range(rounds)
            ]
        )
        print(f"\n{title} ({rounds} rounds)")
        case = self._report["cases"][title] = {}
        for (name, contender), own, (_, memory) in zip(
            contenders.items(), times.T, first_runs, strict=True
        ):
            low, median, high = np.quantile(own, [0.25, 0.5, 0.75])
            ratio = float(np.median(own / times[:, 0]))
            case[name] = {"seconds": median, "quartiles": [low, high], "ratio": ratio}
            case[name] |= {"peak_mib": memory, "note": contender.note}
            held = "" if memory is None else f"{memory:7.0f} MiB"
            held += f"  {contender.note}"
            spread = f"({1e3 * low:.4g} to {1e3 * high:.4g})"
            print(
                f"  {name:30}{1e3 * median:10.2f} ms {spread:24}{ratio:8.2f}x {held}",
                flush=True,
            )
        return case

    def _steady_time(self, contender: Contender, estimate: float) -> float:
        """Repeat a short call, whose first run finds the caches full of its rival's data."""
        repeats = 1 if self.quick else int(np.clip(0.1 / estimate, 1, 9))
        return (
            float(np.median([self.time(contender.run) for _ in range(repeats)])) / contender.units
        )

    def record(self, name: str, value: float | None) -> None:
        self._report["figures"][name] = value
        print(f"  {name}: {value if value is None else format(value, '.4g')}", flush=True)

    def save(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        path = self._folder / f"{self.name}.json"
        path.write_text(json.dumps(self._report, indent=1))
        if self._report["cases"]:
            self._plot().savefig(path.with_suffix(".png"), dpi=110)
        print(f"\nSaved in {self._folder}")

    def _plot(self) -> Figure:
        cases = self._report["cases"]
        heights = [len(case) + 2 for case in cases.values()]
        figure = Figure((9, 0.6 + 0.24 * sum(heights)), layout="constrained")
        panels = figure.subplots(len(cases), sharex=True, squeeze=False, height_ratios=heights)[
            :, 0
        ]
        for panel, (title, case) in zip(panels, cases.items(), strict=True):
            medians = np.array([entry["seconds"] for entry in case.values()])
            spread = abs(np.array([entry["quartiles"] for entry in case.values()]).T - medians)
            colours = ["tab:blue"] + ["silver"] * (len(case) - 1)
            bars = panel.barh(list(case), medians, xerr=spread, color=colours, log=True)
            panel.bar_label(bars, [f" {entry['ratio']:.3g}x" for entry in case.values()])
            panel.set_title(title, loc="left", fontsize=10)
            panel.invert_yaxis()
            panel.margins(x=0.12)
        panels[-1].set_xlabel("seconds: median and quartiles")
        figure.suptitle("{processor}, {threads} threads".format(**self._report["machine"]))
        return figure


def resident_mib(field: str) -> float:
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def machine(device: torch.device) -> dict[str, object]:
    import numba

    processor = platform.processor()
    with suppress(OSError, TypeError):
        processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    facts = {
        "processor": torch.cuda.get_device_name(device) if device.type == "cuda" else processor,
        "threads": torch.get_num_threads(),
        "kernels for": numba.config.CPU_NAME or torch.backends.cpu.get_cpu_capability(),
        "python": platform.python_version(),
    }
    for library in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            facts[library] = metadata.version(library)
    return facts
