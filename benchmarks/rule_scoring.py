"""Scores stopping rules against an error that they cannot see, all in one run."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

import torchrecon as tr


class Oracle(tr.StoppingRule):
    """Records the norm of `miss(x)` along a run."""

    smooth = True

    def __init__(self, miss: Callable[[Tensor], Tensor]) -> None:
        super().__init__(patience=2**31)
        self.miss = miss

    def score(self, iterate: tr.Iterate) -> Tensor:
        return self.miss(iterate.x).flatten(1).norm(dim=1)


def error_ratios(result: tr.Result) -> dict[str, np.ndarray]:
    """Return each rule's error over the least of any iterate, for each sample of a batch.

    A rule that never chose is charged the last iterate. Under fast-forward the error is known
    at steps of 10 % in k, and is interpolated between them.
    """
    ks, errors = result.history.k.numpy(), result.history.scores["Oracle"].numpy().T
    ratios = {}
    for name, choice in result.choices.items():
        chosen = np.where(choice < 0, ks[-1], choice)
        ratios[name] = np.array(
            [np.interp(k, ks, e) / e.min() for k, e in zip(chosen, errors, strict=True)]
        )
    return ratios


def print_table(rows: list[list[str]]) -> None:
    """Print a Markdown table whose first row is its head."""
    for row in (rows[0], ["---"] * len(rows[0]), *rows[1:]):
        print("|", " | ".join(row), "|")
    print(flush=True)
