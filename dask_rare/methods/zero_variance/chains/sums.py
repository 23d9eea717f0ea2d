"""What the paths of one question have brought so far, and the error bar that it supports."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.engine.run import Run
from dask_rare.methods.zero_variance.chains.guide import Guide
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent, Student
from dask_rare.sampling import planning
from dask_rare.stats.weighted_mean import Draws

_LEAST_DOUBT, _MOST_DOUBT = 0.02, 0.5
#: While no path brings this many times the mean, the shape of the weights' tail does not matter.
_EVEN = 8.0
_UNSEEN_MISSES = 4
_LOG_LARGEST = 709.0
_UNGUIDED = (
    "The chain has too many states to survey, and unguided paths can miss a rare route, so the "
    "value may be far too low. Give ZeroVariance a guess."
)


@record("chain_open_above")
@dataclass(frozen=True)
class OpenAbove(Estimate):
    """A probability that may lack routes that no path took. One path would bring ``unseen``."""

    inner: LogStudent
    unseen: float
    bound: float

    def point(self) -> float:
        return self.inner.point()

    def log_point(self) -> float:
        return self.inner.log_point()

    def error(self) -> float:
        return self.inner.error()

    def relative_error(self) -> float:
        return self.inner.relative_error()

    def interval(self, level: float) -> tuple[float, float]:
        low, high = self.inner.interval(level)
        return low, max(high, min(high - self.unseen * math.log((1 - level) / 2), self.bound))


@record("chain_sums")
@dataclass(frozen=True)
class PathSums:
    """A question's guide, whether a guess extends it, and the sums of the paths that it steered."""

    guide: Guide
    is_guessed: bool
    draws: Draws = field(default_factory=Draws)

    @property
    def is_nothing(self) -> bool:
        """Whether it is proved that no path brings anything."""
        return self.guide.log_start == -math.inf

    @property
    def is_unguided(self) -> bool:
        """Whether, with no guess, too few paths left the region to vouch for what lies outside."""
        if self.is_guessed or self.guide.is_solved or not self.draws.hits:
            return False
        mean = self.mean()
        return bool(self._log_unseen > mean.log_value + math.log(2 * mean.rel_error))

    @property
    def _log_unseen(self) -> float:
        """What one path could add by leaving the region."""
        guide = self.guide
        return guide.log_ceiling - guide.log_unknown + guide.log_start - math.log(self.draws.count)

    @property
    def doubt(self) -> float:
        """The share of the next paths that doubt the guide. It adds at most that much variance."""
        draws = self.draws
        if not draws.hits:
            return _MOST_DOUBT if draws.count else _LEAST_DOUBT
        variance = draws.deviations * draws.count / draws.total**2
        return min(max(variance / 2, _LEAST_DOUBT), _MOST_DOUBT)

    def merge(self, other: "PathSums") -> "PathSums":
        return replace(self, draws=self.draws.merge(other.draws))

    def warnings(self, run: Run, found: Estimate) -> tuple[str, ...]:
        draws = self.draws
        if self.is_nothing:
            is_event = run.question.kind == "probability"
            return ("No path of the chain leads to the target.",) if is_event else ()
        if not draws.hits:
            return (
                f"None of {draws.count:,} paths reached the target or paid a cost, so the value 0 "
                "says nothing. Give ZeroVariance a guess that leads there.",
            )
        harmless = draws.warnings() if _EVEN * draws.total > draws.count else ()
        messages = tuple(x for x in planning.warnings(run, draws, found, True) if x not in harmless)
        return (*messages, _UNGUIDED) if self.is_unguided else messages

    def mean(self) -> LogStudent:
        """The mean of the paths, of which some have brought something. It may be above 1."""
        draws = self.draws
        mean = draws.total / draws.count
        log_mean = draws.log_scale + math.log(mean)
        if self.guide.is_solved:
            return LogStudent(log_mean, max(self.guide.error, 1e-15 * abs(log_mean)))
        # Few paths may carry the variance, and a run that saw too few is both off and sure. So the
        # largest counts twice, a few more paths bring nothing, and the freedom follows their count.
        excesses = np.maximum(np.exp(draws.largest - draws.log_scale) - mean, 0.0)
        excesses = np.append(excesses, excesses[-1])
        spread = draws.deviations + excesses[-1] ** 2 + _UNSEEN_MISSES * mean**2
        fourths = (excesses**4).sum() + mean**2 * (spread - (excesses**2).sum())
        df = min(2 * spread**2 / fourths, draws.count)
        return LogStudent(log_mean, math.sqrt(spread) / draws.total, df)

    def probability(self) -> Estimate:
        bound = LogStudent(float(self.guide.log_bound), 0.0)
        if not self.draws.hits:
            return Bound(bound)
        if self.is_unguided:
            return OpenAbove(self.mean(), math.exp(min(self._log_unseen, 0.0)), bound.point())
        return self.mean()


def expectation(cost: PathSums, per: PathSums | None = None) -> Estimate:
    """A mean cost, or its ratio to an independent probability."""
    if not cost.draws.hits or (per and not per.draws.hits):
        return Student(0.0, 0.0 if cost.is_nothing else math.inf)
    top, bottom = cost.mean(), per.mean() if per else LogStudent(0.0, 0.0)
    value = math.exp(min(top.log_value - bottom.log_value, _LOG_LARGEST))
    error = math.hypot(top.rel_error, bottom.rel_error)
    weak = sum((part.rel_error / error) ** 4 / part.df for part in (top, bottom))
    return Student(value, value * error, 1 / weak if weak else math.inf)
