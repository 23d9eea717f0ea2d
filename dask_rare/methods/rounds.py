"""Pool independent rounds of a particle method into one estimate."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_rare.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.records import record
from dask_rare.sample import Sample, pooled

#: From this many rounds on, their own spread is a check on the errors that they claim.
_ENOUGH_TO_COMPARE = 5


@record("rounds")
@dataclass(frozen=True)
class Rounds:
    """The estimates of finished rounds of equal size, and a sample of the event from all of them.

    A round that missed the event counts as 0, which keeps the mean unbiased.
    """

    estimates: tuple[Estimate, ...] = ()
    sample: Sample | None = None

    def __len__(self) -> int:
        return len(self.estimates)

    def add(self, found: Estimate, sample: Sample | None, rng: np.random.Generator) -> "Rounds":
        if sample:
            sample = sample.weighing(found.log_point())
        return Rounds((*self.estimates, found), pooled([self.sample, sample], rng))

    def estimate(self) -> Estimate:
        return self._estimate

    def records(self) -> tuple[dict[str, Any], ...]:
        """A record for each round after the first, whose levels stand for it."""
        return self._records

    # Both are asked for after every level, but change only with a round.
    @cached_property
    def _estimate(self) -> Estimate:
        found = self.estimates
        if not any(one.seen() for one in found):
            return min(found, key=lambda one: one.interval(0.95)[1], default=Bound())
        if len(found) == 1:
            return found[0]
        plain = [one for one in found if isinstance(one, Binomial)]
        if len(plain) == len(found):
            return Binomial(sum(one.hits for one in plain), sum(one.trials for one in plain))
        return _mean(found)

    @cached_property
    def _records(self) -> tuple[dict[str, Any], ...]:
        return tuple(
            {"round": index, "value": one.point(), "rel_error": one.relative_error()}
            for index, one in enumerate(self.estimates[1:], start=1)
        )


def _mean(found: tuple[Estimate, ...]) -> LogStudent:
    logs = np.array([one.log_point() for one in found])
    values, count = np.exp(logs - logs.max()), len(found)
    errors = np.array([one.relative_error() if one.seen() else 0.0 for one in found])
    ancestors = np.array([min(getattr(one, "freedom", math.inf), 1e9) + 1 for one in found])
    shares = values / values.sum()
    variance = float(((shares * errors) ** 2).sum())
    if count >= _ENOUGH_TO_COMPARE:
        variance = max(variance, float(shares.var(ddof=1)) * count)
    freedom = float(1 / (shares**2 / ancestors).sum() - 1)
    return LogStudent(float(logs.max() + math.log(values.mean())), math.sqrt(variance), freedom)
