"""A round's estimate, and the pooling of rounds in proportion to their particles."""

import math
from dataclasses import astuple, dataclass

import numpy as np

from dask_rare.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.methods import genealogy
from dask_rare.records import record


@record("lopsided")
@dataclass(frozen=True)
class Lopsided(LogStudent):
    """An estimate that is skewed even on a log scale, so that its interval reaches further up.

    A run that lacks one of the rare large families is both too low and too sure of itself. As in
    the Cornish-Fisher expansion of a Studentised mean, the remedy is of the order of the variance.
    """

    def interval(self, level: float) -> tuple[float, float]:
        raised = LogStudent(self.log_value + 2 * self.rel_error**2, self.rel_error, self.freedom)
        return super().interval(level)[0], raised.interval(level)[1]


def from_genealogy(log_value: float, censuses: list[genealogy.Census], n: int) -> Lopsided:
    return Lopsided(*astuple(genealogy.estimate(log_value, censuses, n)))


@record("process_round")
@dataclass(frozen=True)
class Round:
    """A finished round of ``n`` particles, and the ``calls`` that another like it would take."""

    n: int
    calls: int
    estimate: Estimate


def ancestors(found: Estimate) -> float:
    """The effective number of independent particles behind an estimate."""
    if isinstance(found, LogStudent):
        return found.freedom + 1
    return found.hits if isinstance(found, Binomial) else 0


def pool(rounds: tuple[Round, ...]) -> Estimate:
    """A round that missed the event counts as 0, which keeps the mean unbiased."""
    found = [one.estimate for one in rounds]
    plain = [one for one in found if isinstance(one, Binomial)]
    if plain and len(plain) == len(found):
        return Binomial(sum(one.hits for one in plain), sum(one.trials for one in plain))
    if not any(one.seen() for one in found):
        return found[-1] if found else Bound()
    return found[0] if len(found) == 1 else _mean(found, np.array([one.n for one in rounds]))


def _mean(found: list[Estimate], sizes: np.ndarray) -> LogStudent:
    due = sizes / sizes.sum()
    logs = np.array([one.log_point() for one in found]) + np.log(due)
    log_value = float(np.logaddexp.reduce(logs))
    shares = np.exp(logs - log_value)
    errors = np.array([one.relative_error() if one.seen() else 0.0 for one in found])
    variance = float(((shares * errors) ** 2).sum())
    if (effective := 1 / (due**2).sum()) > 4:  # enough rounds for their spread to be a check
        variance = max(variance, float(((shares - due) ** 2).sum() * effective / (effective - 1)))
    counts = np.array([max(ancestors(one), 1) for one in found])
    return Lopsided(log_value, math.sqrt(variance), float(1 / (shares**2 / counts).sum() - 1))
