"""The mean of independent weighted draws, and the checks on whether its error bar can be trusted.

A block reduces its terms to one small `Draws`; the driver merges those in order. The tail check is
that of Vehtari, Simpson, Gelman, Yao and Gabry (2024), "Pareto smoothed importance sampling", with
the shape fitted after Zhang and Stephens (2009). The weights themselves are never smoothed.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent, Student
from dask_rare.stats import allowances
from dask_rare.stats.diagnoses import (
    FEW_EFFECTIVE,
    MANY_EFFECTIVE,
    Diagnosis,
    FewEffective,
    HeavyTail,
)

MOST_LARGEST = 256  # the terms that are kept for the fit of the tail
HEAVY_SHAPE = 0.5  # from here the variance is infinite; the usual 0.7 is for smoothed weights
DOMINANT = 0.04  # a heavy fitted tail matters only if one term holds this much of the variance
EVEN = 8.0  # bounded weights are even while none is this many times their mean


@record("draws")
@dataclass(frozen=True, eq=False)
class Draws:
    """Sums over ``count`` terms, ``hits`` of them not zero, in units of ``exp(log_scale)``.

    ``deviations`` is the sum of squared distances from the mean. ``largest`` holds the logarithms
    of the largest absolute terms, rising. Where some draws were failed calls, ``either_way`` holds
    the logarithm of the total with those counted out of the event, and with them counted in.
    """

    count: int = 0
    hits: int = 0
    log_scale: float = -math.inf
    total: float = 0.0
    absolute: float = 0.0
    deviations: float = 0.0
    fourths: float = 0.0
    largest: Floats = field(default_factory=lambda: np.empty(0))
    either_way: tuple[float, float] | None = None

    @classmethod
    def of(cls, count: int, log_terms: Floats, signs: Floats | None = None) -> "Draws":
        """``count`` draws whose terms are ``signs * exp(log_terms)``; those not listed are 0."""
        listed = log_terms > -np.inf
        if not listed.any():
            return cls(count)
        logs = log_terms[listed]
        scale = float(logs.max())
        sizes = np.exp(logs - scale)
        terms = sizes if signs is None else sizes * signs[listed]
        mean = terms.sum() / count
        deviations = ((terms - mean) ** 2).sum() + (count - len(terms)) * mean**2
        sums = terms.sum(), sizes.sum(), deviations, ((sizes * sizes) ** 2).sum()
        total, absolute, deviations, fourths = map(float, sums)
        largest = np.sort(logs)[-MOST_LARGEST:].copy()
        return cls(count, len(logs), scale, total, absolute, deviations, fourths, largest)

    @classmethod
    def of_log_sums(cls, count: int, logs: Floats) -> "Draws":
        """From the logarithms of the sums of positive terms' powers 1, 2 and 4, and the largest."""
        total, squares, fourths = np.exp(logs[:3] - logs[3] * np.array([1, 2, 4])).tolist()
        deviations = max(squares - total**2 / count, 0.0)
        return cls(count, 1, float(logs[3]), total, total, deviations, fourths)

    def with_failures(self, scores: Floats, log_weights: Floats, target: float) -> "Draws":
        """Note the draws with infinite ``scores``, given with all those that reach ``target``."""
        if not (failed := np.isinf(scores) & (log_weights > -np.inf)).any():
            return self
        sound = (scores >= target) & ~failed
        out, inside = (np.logaddexp.reduce(log_weights[x]) for x in (sound, sound | failed))
        return replace(self, either_way=(float(out), float(inside)))

    def both_ways(self) -> tuple[float, float] | None:
        """The mean with failed calls counted out and in, if some were drawn."""
        if not self.either_way:
            return None
        out, inside = (min(math.exp(log_total) / self.count, 1.0) for log_total in self.either_way)
        return out, inside

    def merge(self, other: "Draws") -> "Draws":
        if not (self.either_way or other.either_way):
            return self._added(other)
        a, b = (x.either_way or (x.log_scale + math.log(x.total or 1),) * 2 for x in (self, other))
        return replace(self._added(other), either_way=tuple(np.logaddexp(a, b).tolist()))

    def _added(self, other: "Draws") -> "Draws":
        count, scale = self.count + other.count, max(self.log_scale, other.log_scale)
        if scale == -math.inf:
            return Draws(count)
        mine, theirs = math.exp(self.log_scale - scale), math.exp(other.log_scale - scale)
        gap = mine * self.total / max(self.count, 1) - theirs * other.total / max(other.count, 1)
        between = gap**2 * self.count * other.count / count
        return Draws(
            count,
            self.hits + other.hits,
            scale,
            mine * self.total + theirs * other.total,
            mine * self.absolute + theirs * other.absolute,
            mine**2 * self.deviations + theirs**2 * other.deviations + between,
            mine**4 * self.fourths + theirs**4 * other.fourths,
            np.sort(np.concatenate([self.largest, other.largest]))[-MOST_LARGEST:].copy(),
        )

    @property
    def squares(self) -> float:
        return self.deviations + self.total**2 / max(self.count, 1)

    @property
    def ess(self) -> float:
        """How many equal terms would be as informative (Kish)."""
        return self.absolute**2 / self.squares if self.hits else 0.0

    @property
    def dominance(self) -> float:
        """The largest term's share of the variance."""
        return (1 - abs(self.total) / self.count) ** 2 / self.deviations if self.deviations else 0.0

    @property
    def sampling_error(self) -> float:
        """The standard error of the total, in units of ``exp(log_scale)``."""
        return math.sqrt(self.deviations / (1 - 1 / self.count)) if self.count > 1 else math.inf

    def _error_bar(self, may_miss: bool) -> tuple[float, float]:
        """The allowance, relative to the mean absolute term, and the degrees of freedom.

        Those are Satterthwaite's: the squared sum of squares over the sum of fourth powers. Taken
        about 0 that flatters nearly equal terms, so it is capped by its bound about the mean: twice
        the whole variance over the largest term's part.
        """
        deviation = 1 - abs(self.total) / self.count
        misses = may_miss * allowances.unseen_misses(self.count)
        df = self.squares**2 / self.fourths - 1
        if deviation > 0:
            df = min(df, 2 + 2 * (self.deviations + (misses * self.absolute) ** 2) / deviation**2)
        return math.hypot(allowances.next_largest(deviation, self.absolute), misses), df

    def log_mean(self, *, may_miss: bool = True) -> LogStudent:
        """The mean of positive terms, of which there are some. ``may_miss``: a draw can give 0."""
        allowance, df = self._error_bar(may_miss)
        log_value = self.log_scale + math.log(self.total / self.count)
        return LogStudent(log_value, self.sampling_error / self.total, df).widened(allowance)

    def probability(self) -> Estimate:
        """`log_mean`; or with no hits, a bound that says nothing."""
        return self.log_mean() if self.hits else Bound()

    def mean(self, *, may_miss: bool = False) -> Student:
        """The mean of terms of either sign. Zeros alone say nothing of what the others bring."""
        if not self.hits:
            return Student()
        unit = math.exp(self.log_scale) / self.count
        allowance, df = self._error_bar(may_miss or self.is_constant)
        found = Student(unit * self.total, unit * self.sampling_error, df)
        return found.widened(allowance * self.absolute / (abs(self.total) or 1.0))

    @property
    def is_constant(self) -> bool:
        """Whether the terms are equal but for rounding, and so show nothing of their variance."""
        return self.deviations <= self.count * 1e-28

    def tail_shape(self) -> float:
        """The generalised Pareto shape of the largest terms; the variance is finite below 0.5."""
        size = int(min(self.hits / 5, 3 * math.sqrt(self.hits), len(self.largest) - 1))
        if size < 10:
            return math.nan
        terms = np.exp(self.largest[-size - 1 :] - self.largest[-1])
        return _pareto_shape(terms[1:] - terms[0])

    def details(self) -> dict[str, Any]:
        return {"effective_sample_size": self.ess, "tail_shape": self.tail_shape()}

    def diagnoses(self, *, defended: bool = False) -> tuple[Diagnosis, ...]:
        """Why the error bar cannot be trusted, if the terms show a reason.

        A ``defended`` proposal bounds its weights (Hesterberg, 1995), so their fitted tail does no
        harm once they are even, or so many that the largest holds under half their sum of squares.
        """
        if self.hits and self.ess < (wanted := min(FEW_EFFECTIVE, self.count / 2)):
            return (FewEffective(self.ess, wanted),)
        is_ample = self.ess > MANY_EFFECTIVE and self.squares > 2
        if defended and (is_ample or self.count < EVEN * self.absolute):
            return ()
        if self.dominance > DOMINANT and (shape := self.tail_shape()) > HEAVY_SHAPE:
            return (HeavyTail(self.ess, MANY_EFFECTIVE, shape),)
        return ()


def merged(parts: Iterable[Draws]) -> Draws:
    """The parts as one, added in the order given."""
    return reduce(Draws.merge, parts, Draws())


def _pareto_shape(excesses: Floats) -> float:
    """The posterior mean of Zhang and Stephens, from rising excesses over a threshold."""
    excesses = excesses[excesses > 1e-12]  # discrete inputs tie with the threshold
    if (n := len(excesses)) < 5:
        return math.nan
    grid = np.arange(1, 31 + int(math.sqrt(n)))
    quartile = excesses[int(n / 4 + 0.5) - 1]
    rates = 1 / excesses[-1] + (1 - np.sqrt(len(grid) / (grid - 0.5))) / (3 * quartile)
    rates = rates[np.abs(rates) > 1e-12]
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    likelihood = n * (np.log(-rates / shapes) - shapes - 1)
    rate = (special.softmax(likelihood) * rates).sum()
    return float((n * np.log1p(-rate * excesses).mean() + 5) / (n + 10))
