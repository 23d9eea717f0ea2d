"""Splitting or plain Monte Carlo, sized to what is left of the budget."""

import math
from dataclasses import dataclass, replace
from typing import Any

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.summaries import exceeds
from dask_rare.methods.auto.tuning import KEEP
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.methods.splitting import Splitting
from dask_rare.records import record

_LOST = (
    "Splitting found much less of the event than the weighted draws before it, so it has lost a "
    "mode. The earlier estimate is given, whatever its error."
)


@record("auto_fallback")
@dataclass(frozen=True)
class Fallback:
    """The state of splitting with ``n`` particles, or of Monte Carlo where ``n`` is None."""

    n: int | None
    state: Any
    reason: str

    @property
    def method(self) -> Method:
        return MonteCarlo() if self.n is None else Splitting(self.n, KEEP)

    def step(self, run: Run) -> "Fallback":
        return replace(self, state=self.method.step(run, self.state))

    def summarise(self, run: Run, before: Summary) -> Summary:
        """This method's summary; or the one from ``before``, for as long as that is the better."""
        summary = self.method.summarise(run, self.state)
        found, settled = summary.estimate, summary.settled
        if self.n and settled and run.goal.rel_error is None and found.seen():
            settled = run.remaining < self.n * (KEEP + (1 - KEEP) * len(self.state.first.levels))
        if before.estimate.seen() and not found.seen():
            return replace(before, settled=False)
        # Weighted draws can miss a mode but cannot invent one, so the larger value is believed.
        if self.n and settled and exceeds(before.estimate, found):
            warnings, obstacle = (*before.warnings, _LOST), "splitting has lost a mode"
            return replace(before, settled=True, warnings=warnings, obstacle=obstacle)
        is_better = (
            before.estimate.relative_error() < found.relative_error() and not before.warnings
        )
        if is_better and not exceeds(found, before.estimate):
            return replace(before, settled=settled)
        chosen = "Monte Carlo" if self.n is None else "splitting"
        details = {"chosen": chosen, "reason": self.reason, **summary.details}
        return replace(summary, settled=settled, details=details)


def _levels(log_value: float) -> float:
    return max(log_value / math.log(KEEP), 1.0)


def _prefers_monte_carlo(log_value: float) -> bool:
    return -log_value < math.log(tuning.WORK_PER_LEVEL * _levels(log_value) ** 2)


def least_work(log_value: float) -> float:
    """Calls times squared relative error for the better of the two methods, roughly."""
    if _prefers_monte_carlo(log_value):
        return math.expm1(-log_value)
    return tuning.WORK_PER_LEVEL * _levels(log_value) ** 2


def begin(run: Run, log_value: float, passed: int, reason: str) -> Fallback:
    """Start the better method for this log-probability. The pilot took ``passed`` levels."""
    if _prefers_monte_carlo(log_value):
        return Fallback(None, MonteCarlo().start(run), reason)
    # A round must fit the budget even if it takes a level more than expected.
    n = run.remaining / (2 + (1 - KEEP) * max(_levels(log_value), passed - 0.5))
    if run.goal.rel_error:
        needed = tuning.WORK_PER_LEVEL * _levels(log_value) / run.goal.rel_error**2
        n = min(n, max(min(needed / tuning.ROUNDS, run.calls), tuning.LEAST_ROUND))
    n = min(n, tuning.MOST_PARTICLES, tuning.MOST_VALUES / run.subject.inputs.dim)
    n = int(max(n, tuning.FEWEST_PARTICLES))
    return Fallback(n, Splitting(n, KEEP).start(run), reason)
