"""Finished rounds of unequal size, pooled, and the size of the next."""

import math
from dataclasses import dataclass
from typing import Any

from dask_rare.engine.run import Run
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Estimate
from dask_rare.results.sample import Sample, pooled
from dask_rare.stats import curves

#: A budget counts as spent once less than this share of it is left.
_LEFTOVER = 0.25
_MOST_GROWTH = 15.0


@record("curve_tally")
@dataclass(frozen=True)
class Tally:
    """The mean ``curve`` of rounds with these ``sizes``, and what a particle costs in calls."""

    curve: TailCurve | None = None
    sizes: tuple[int, ...] = ()
    cost: float = 0.0
    sample: Sample | None = None

    def add(
        self, run: Run, curve: TailCurve | None, sample: Sample | None, n: int, calls: float
    ) -> "Tally":
        sizes = (*self.sizes, n)
        if self.curve and curve:
            curve = curves.mixed(self.curve, curve, n / sum(sizes))
        if sample:
            sample = sample.weighing(math.log(n))
        return Tally(curve, sizes, calls / n, pooled([self.sample, sample], run.rng()))

    def records(self) -> tuple[dict[str, Any], ...]:
        """A record for each round after the first, whose levels stand for it."""
        return tuple({"round": i, "particles": n} for i, n in enumerate(self.sizes) if i)

    def has_spent(self, run: Run, least: int) -> bool:
        """False while ``max_calls`` or ``max_time`` is the only goal, and allows another round."""
        goal = run.goal
        if goal.rel_error or not (goal.max_calls or goal.max_time):
            return True
        return run.remaining < max(_LEFTOVER * (goal.max_calls or 0), least * self.cost)

    def next_size(self, run: Run, found: Estimate, least: int, most: int) -> int:
        """The particles that would meet the goal, as far as the budget and caution allow."""
        goal, done = run.goal, sum(self.sizes)
        wanted = math.inf
        if goal.rel_error:
            excess = min(found.relative_error() / goal.rel_error, 100.0) ** 2 - 1
            wanted = min(max(1.1 * excess, 0.1), _MOST_GROWTH) * done
        if goal.max_time:  # a round that time cuts short is lost
            wanted = min(wanted, done / 2)
        return int(max(min(wanted, run.remaining / max(self.cost, 1.0), most), least))
