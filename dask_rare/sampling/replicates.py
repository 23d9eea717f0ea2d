"""Pool independent rounds of a particle method into one estimate."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_rare.records import record
from dask_rare.results.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample, pooled

#: With more rounds than this, their own spread is a check on the errors that they claim.
_FEW_ROUNDS = 4


@record("rounds")
@dataclass(frozen=True)
class Rounds:
    """The estimates of finished rounds of equal size, and a sample of the event from them all."""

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
        return pooled_estimate(self.estimates, [1] * len(self))

    @cached_property
    def _records(self) -> tuple[dict[str, Any], ...]:
        return tuple(
            {"round": index, **one.figures()}
            for index, one in enumerate(self.estimates[1:], start=1)
        )


def ancestors(found: Estimate) -> float:
    """The effective number of independent particles behind an estimate."""
    if isinstance(found, LogStudent):
        return min(found.df, 1e9) + 1
    return found.hits if isinstance(found, Binomial) else 0


def pooled_estimate(
    found: Sequence[Estimate], sizes: Sequence[int], kind: type[LogStudent] = LogStudent
) -> Estimate:
    """The mean in proportion to ``sizes``. A round that missed counts as 0, as it must."""
    plain = [one for one in found if isinstance(one, Binomial)]
    if plain and len(plain) == len(found):
        return Binomial(sum(one.hits for one in plain), sum(one.trials for one in plain))
    if len(found) == 1 or not any(one.seen() for one in found):
        return found[-1] if found else Bound()
    due = np.divide(sizes, sum(sizes))
    logs = np.array([one.log_point() for one in found]) + np.log(due)
    log_value = float(np.logaddexp.reduce(logs))
    shares = np.exp(logs - log_value)
    errors = np.array([one.relative_error() if one.seen() else 0.0 for one in found])
    variance = float(((shares * errors) ** 2).sum())
    if (effective := 1 / (due**2).sum()) > _FEW_ROUNDS:
        variance = max(variance, float(((shares - due) ** 2).sum() * effective / (effective - 1)))
    counts = np.array([max(ancestors(one), 1) for one in found])
    return kind(log_value, math.sqrt(variance), float(1 / (shares**2 / counts).sum() - 1))
