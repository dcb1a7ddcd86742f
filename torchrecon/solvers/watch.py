"""The one loop that serves every solver and every rule."""

import copy
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchrecon._space import ratio
from torchrecon._stopping import Iterate, StoppingRule
from torchrecon._stopping.choice import differ_widely
from torchrecon.solvers.result import History, Result
from torchrecon.solvers.run import Problem, Run, Snapshot, unflatten

# A residual this many times larger than the data, and than the first residuals, has diverged.
_DIVERGED = 1e3

# Iterates that cost no projection are scored this many at a time before the host asks for news.
_UNCHECKED = 8


def rules_by_name(rules: Sequence[StoppingRule]) -> dict[str, StoppingRule]:
    """Name each rule after its class, and a repeated one "NCP 2", "NCP 3" and so on."""
    classes = [type(rule).__name__ for rule in rules]
    repeats = (classes[: place + 1].count(name) for place, name in enumerate(classes))
    names = (name if n == 1 else f"{name} {n}" for name, n in zip(classes, repeats, strict=True))
    return dict(zip(names, rules, strict=True))


class Watch:
    """Follows a run with some rules. `stop`, if there is one, ends it."""

    def __init__(
        self,
        stop: StoppingRule | None,
        record: Sequence[StoppingRule],
        callback: Callable[[Iterate], object] | None,
        problem: Problem,
    ) -> None:
        self._originals = [*([] if stop is None else [stop]), *record]
        # Copies hold the state, so that several threads can solve with one solver.
        self.rules = rules_by_name([copy.copy(rule) for rule in self._originals])
        for rule in self.rules.values():
            rule.reset()
        for rule in list(self.rules.values()):
            rule._join(self.rules, problem.rays, unflatten(problem.b, problem.batch))
        self.stop = None if stop is None else next(iter(self.rules.values()))
        self._callback, self._m = callback, problem.rays.count
        self._usual_norm = unflatten(problem.rays.space.norm(problem.b), problem.batch)
        self._latest = self._forgotten = 0
        self._has_skipped = False
        self._active: Tensor | None = None
        self._rows: dict[int, tuple[Tensor, Tensor | None, list[Tensor]]] = {}

    def follow(self, run: Run, limit: int, progress: bool) -> None:
        """Advance until every sample has stopped, or to `limit`."""
        with tqdm(desc="iteration", unit="", disable=not progress, leave=False) as bar:
            while True:
                self._observe(run)
                bar.update(run.k - bar.n)
                if run.k == limit:
                    for rule in self.rules.values():
                        rule._current_choice().conclude()
                is_due = run.k == limit or run.will_project or len(self._rows) % _UNCHECKED == 0
                if is_due and (self._is_finished() or run.k == limit):
                    return
                run.advance(before_forgetting=lambda: self.refine(run))

    def _observe(self, run: Run) -> None:
        iterate = run.look()
        active = None if self.stop is None or run.k == 0 else ~self.stop.done
        scores = [rule._observe(iterate, active) for rule in self.rules.values()]
        self._rows[run.k] = (iterate.residual_norm, iterate.trace, scores)
        self._has_skipped |= run.k > self._latest + 1
        self._latest, self._active = run.k, active
        if run.k <= 2:
            self._usual_norm = torch.fmax(self._usual_norm, iterate.residual_norm)
        if self.stop is not None:
            run.keep(self.stop.iterations)
        if self._callback is not None and run.k > 0:
            self._callback(iterate)

    def _is_finished(self) -> bool:
        """Ask the device, once, whether all samples have stopped and whether all is well."""
        norm, _, scores = self._rows[self._latest]
        faults = [~(norm.isfinite() & (norm <= _DIVERGED * self._usual_norm))]
        faults += [score.isnan() for score in scores]
        if self._active is not None:
            faults = [fault & self._active for fault in faults]
        running = (
            norm.new_ones(norm.shape, dtype=torch.bool) if self.stop is None else ~self.stop.done
        )
        running, diverged, *undefined = (
            torch.stack([running, *faults]).reshape(len(faults) + 1, -1).any(1).tolist()
        )
        if diverged:
            raise ValueError(
                f"the iteration diverged by k = {self._latest}, with a residual norm of "
                f"{float(norm.max()):.3g}: lower the relaxation, and check that A.T is the "
                f"transpose of A"
            )
        for name, is_undefined in zip(self.rules, undefined, strict=True):
            if is_undefined:
                raise ValueError(f"the score of {name} is NaN at k = {self._latest}")
        return not running

    def refine(self, run: Run) -> None:
        """Let the rules that skipped iterates look at those next to their choice."""
        if self._has_skipped:
            for rule in self.rules.values():
                rule._refine(run.look)
            if self.stop is not None:
                self._record_choice(run, self.stop.iterations)

    def _record_choice(self, run: Run, chosen: Tensor) -> None:
        run.keep(chosen)
        k = int(chosen.max())
        if k not in self._rows and k > self._forgotten:
            iterate = run.look(k)
            scores = [rule._checked_score(iterate) for rule in self.rules.values()]
            self._rows[k] = (iterate.residual_norm, iterate.trace, scores)
        self._forgotten = run.k

    @property
    def has_begun(self) -> bool:
        return bool(self._rows)

    def result(self, kept: Snapshot, projections: int, unmet_reason: str) -> Result:
        """Report on the run, and leave its state in the rules that the user gave."""
        for original, rule in zip(self._originals, self.rules.values(), strict=False):
            vars(original).update(vars(rule))
        done = np.zeros(kept.k.shape, bool) if self.stop is None else self.stop.done.cpu().numpy()
        choices = {name: rule._current_choice() for name, rule in self.rules.items()}
        history = self._history()
        return Result(
            x=kept.x,
            iterations=kept.k,
            reason=np.where(done, type(self.stop).__name__, unmet_reason).tolist(),
            residual_norm=kept.residual_norm,
            noise_std=self._noise_std(kept, history),
            choices={name: torch.where(c.found, c.k, -1) for name, c in choices.items()},
            rules_disagree=differ_widely(list(choices.values())) if choices else kept.k < 0,
            projections=projections,
            history=history,
        )

    def _noise_std(self, kept: Snapshot, history: History) -> Tensor | None:
        """Return ‖r‖ / √(m − t), which falls to the noise level as the signal leaves r."""
        if kept.trace is None or history.trace is None:
            return None
        estimate = ratio(kept.residual_norm, (self._m - kept.trace).clamp(min=0).sqrt())
        if "GCV" not in self.rules:
            return estimate
        # The best image leaves some signal in r. By GCV's stop it is gone, and later noise goes.
        last = self.rules["GCV"]._current_choice().last
        seen = (history.k.reshape(-1, *[1] * last.ndim) <= last) & (history.trace < self._m)
        estimates = history.residual_norm / (self._m - history.trace).sqrt()
        return torch.where(seen, estimates, torch.inf).amin(0)

    def _history(self) -> History:
        last = self._latest if self.stop is None else int(self.stop._current_choice().last.max())
        ks = sorted(k for k in self._rows if k <= last)
        norms, traces, scores = zip(*(self._rows[k] for k in ks), strict=True)
        return History(
            torch.tensor(ks, device=norms[0].device),
            torch.stack(norms),
            None if traces[0] is None else torch.stack(traces),
            dict(zip(self.rules, map(torch.stack, zip(*scores, strict=True)), strict=True)),
        )
