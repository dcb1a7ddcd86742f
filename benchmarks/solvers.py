"""Time whole solves: fast-forward beside the plain loop and CGLS, and each rule's overhead."""

from collections.abc import Callable
from functools import partial

import torch
from harness import Contender, Suite, parser
from problems import projector, rock_data
from torch import Tensor

import torchrecon as tr


def contender(solve: Callable[[], tr.Result]) -> Contender:
    result = solve()
    return Contender(
        solve, note=f"k = {int(result.iterations.max())}, {result.projections} projections"
    )


def fast_forward(suite: Suite, A: tr.Projector, b: Tensor, scan: str) -> None:
    for k in (20, 100) if suite.quick else (5, 20, 50, 200, 1000, 4000):
        if suite.wants(title := f"SIRT to k = {k}, {scan}"):
            fast, plain = (
                tr.SIRT(A, stop=None, max_iterations=k, fast_forward=f) for f in (True, False)
            )
            suite.compare(
                title,
                {
                    "fast-forward": contender(partial(fast.solve, b)),
                    "plain loop": contender(partial(plain.solve, b)),
                },
            )
            suite.record(
                f"{title}: relative error", float((fast(b) - (x := plain(b))).norm() / x.norm())
            )


def early_stops(suite: Suite, A: tr.Projector, b: Tensor, scan: str) -> None:
    """A rule can end a run that fast-forward has begun before it has gained anything."""
    norms = tr.SIRT(A, stop=None, max_iterations=12).solve(b).history.residual_norm
    for k in (3, 6, 12):
        if suite.wants(title := f"SIRT stopped by a rule at k = {k}, {scan}"):
            rays = int((A(b.new_ones(A.domain_shape)) > 0).sum())
            rule = tr.Discrepancy(norms[k].max() / rays**0.5, tau=1.001)
            solvers = {
                "fast-forward": tr.SIRT(A, stop=rule),
                "plain loop": tr.SIRT(A, stop=rule, fast_forward=False),
            }
            suite.compare(
                title, {name: contender(partial(s.solve, b)) for name, s in solvers.items()}
            )


def time_to_stop(suite: Suite, A: tr.Projector, b: Tensor, scan: str) -> None:
    if not suite.wants(title := f"To the default stop, set-up included, {scan}"):
        return
    solves = {
        "SIRT, fast-forward": lambda: tr.SIRT(A).solve(b),
        "SIRT, with a stored trace": partial(tr.SIRT(A).solve, b),
        "CGLS": lambda: tr.CGLS(A).solve(b),
        "SIRT, plain loop": lambda: tr.SIRT(A, fast_forward=False).solve(b),
    }
    solves["SIRT, with a stored trace"]()
    suite.compare(title, {name: contender(solve) for name, solve in solves.items()})


def rule_overhead(suite: Suite, A: tr.Projector, b: Tensor, std: float, scan: str) -> None:
    rules = [rule(std) for rule in (tr.Discrepancy, tr.MonotoneError, tr.FTNL, tr.UPRE)]
    rules += [tr.GCV(), tr.NCP(), tr.Consensus()]
    for loop, fast, k in (("plain loop", False, 30), ("fast-forward", True, 300)):
        if suite.wants(title := f"Each rule watching to k = {k}, {loop}, {scan}"):
            make = partial(tr.SIRT, A, stop=None, max_iterations=k, fast_forward=fast)
            records = {"no rule": []} | {type(rule).__name__: [rule] for rule in rules}
            solves = {
                name: lambda r=r, make=make: make(record=r).solve(b) for name, r in records.items()
            }
            suite.compare(title, {name: contender(solve) for name, solve in solves.items()})


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--size", type=int, default=256)
    options.add_argument("--views", type=int, default=360)
    options.add_argument("--batch", type=int, default=1)
    given = options.parse_args()
    suite = Suite("solvers", given)
    size, views = (16, 30) if suite.quick else (given.size, given.views)
    A, scan = projector("parallel", size, views), f"{given.batch} of {size}², {views} views"
    b, std = rock_data(A, suite.device, 0.1 if suite.quick else 0.01)
    batch = torch.stack([b] * given.batch)
    fast_forward(suite, A, batch, scan)
    early_stops(suite, A, batch, scan)
    time_to_stop(suite, A, batch, scan)
    rule_overhead(suite, A, batch, std, scan)
    suite.save()


if __name__ == "__main__":
    main()
