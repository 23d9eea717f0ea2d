"""Splitting or plain Monte Carlo, sized to what is left of the budget."""

import math
from dataclasses import dataclass, replace
from typing import Any

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto.exploration import KEEP
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.methods.splitting import Splitting
from dask_rare.records import record

#: Splitting's work is about this times the square of its number of levels.
WORK_PER_LEVEL = 36.0
#: A fallback that cannot get its error below this is not worth giving up a mixture for.
USEFUL_ERROR = 0.6
MOST_PARTICLES = 1_000_000
MOST_VALUES = 2**24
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
        """What it shows; or what was known ``before``, until it has seen the event itself."""
        summary = self.method.summarise(run, self.state)
        settled = summary.settled
        if self.n and settled and run.goal.rel_error is None and summary.estimate.seen():
            settled = run.remaining < self.n * (KEEP + (1 - KEEP) * len(self.state.first.levels))
        if before.estimate.seen() and not summary.estimate.seen():
            return replace(before, settled=False)
        # Weighted draws can miss a mode but cannot invent one, so the larger value is believed.
        if (
            self.n
            and settled
            and before.estimate.interval(0.99)[0] > summary.estimate.interval(0.99)[1]
        ):
            warnings, obstacle = (*before.warnings, _LOST), "splitting has lost a mode"
            return replace(before, settled=True, warnings=warnings, obstacle=obstacle)
        chosen = "Monte Carlo" if self.n is None else "splitting"
        details = {"chosen": chosen, "reason": self.reason, **summary.details}
        return replace(summary, settled=settled, details=details)


def _levels(log_value: float) -> float:
    return max(log_value / math.log(KEEP), 1.0)


def _prefers_monte_carlo(log_value: float) -> bool:
    return -log_value < math.log(WORK_PER_LEVEL * _levels(log_value) ** 2)


def least_work(log_value: float) -> float:
    """The work to expect of the better of the two methods, at this log-probability."""
    if _prefers_monte_carlo(log_value):
        return math.expm1(-log_value)
    return WORK_PER_LEVEL * _levels(log_value) ** 2


def is_affordable(run: Run, log_value: float) -> bool:
    return least_work(log_value) < USEFUL_ERROR**2 * run.remaining


def begin(run: Run, log_value: float, passed: int, reason: str) -> Fallback:
    """Start the better method for an event of about ``log_value``, that took ``passed`` levels."""
    if _prefers_monte_carlo(log_value):
        return Fallback(None, MonteCarlo().start(run), reason)
    wanted = math.inf
    if run.goal.rel_error:  # in about four rounds, so that the last overshoots by little
        wanted = max(WORK_PER_LEVEL * _levels(log_value) / run.goal.rel_error**2 / 4, 5000)
    # A round must fit the budget even if it takes a level more than expected.
    affordable = run.remaining / (2 + (1 - KEEP) * max(_levels(log_value), passed - 0.5))
    n = int(max(min(wanted, affordable, MOST_PARTICLES, MOST_VALUES / run.subject.inputs.dim), 20))
    return Fallback(n, Splitting(n, KEEP).start(run), reason)
