"""What the paths of one question have brought so far, and the error bar that it supports."""

import math
from dataclasses import dataclass, field, replace

from dask_rare.engine.run import Run
from dask_rare.methods.zero_variance.chains.guide import Guide
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent, OpenAbove, Student
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws

_LEAST_DOUBT, _MOST_DOUBT = 0.02, 0.5
_LOG_LARGEST = 709.0
_UNGUIDED = (
    "The chain has too many states to survey, and unguided paths can miss a rare route, so the "
    "value may be far too low. Give ZeroVariance a guess."
)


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

    def warnings(self, run: Run) -> tuple[str | Diagnosis, ...]:
        draws = self.draws
        if self.is_nothing:
            is_event = run.question.kind == "probability"
            return ("No path of the chain leads to the target.",) if is_event else ()
        if not draws.hits:
            return (
                f"None of {draws.count:,} paths reached the target or paid a cost, so the value 0 "
                "says nothing. Give ZeroVariance a guess that leads there.",
            )
        return (*draws.diagnoses(defended=True), *[_UNGUIDED] * self.is_unguided)

    def mean(self) -> LogStudent:
        """The mean of the paths, of which some have brought something. It may be above 1."""
        found = self.draws.log_mean()
        if self.guide.is_solved:
            return LogStudent(found.log_value, max(self.guide.error, 1e-15 * abs(found.log_value)))
        return found

    def probability(self) -> Estimate:
        bound = LogStudent(float(self.guide.log_bound), 0.0)
        if not self.draws.hits:
            return Bound(bound)
        if self.is_unguided:
            count = self.draws.count
            missing = Bound(Student(count * math.exp(min(self._log_unseen, 0.0)), 0.0), count)
            return OpenAbove(**vars(self.mean()), missing=missing, ceiling=bound.point())
        return self.mean()


def expectation(cost: PathSums, per: PathSums | None = None) -> Estimate:
    """A mean cost, or its ratio to an independent probability."""
    if not cost.draws.hits or (per and not per.draws.hits):
        return Student(0.0, 0.0 if cost.is_nothing else math.inf)
    top, bottom = cost.mean(), per.mean() if per else LogStudent(0.0, 0.0)
    value = math.exp(min(top.log_value - bottom.log_value, _LOG_LARGEST))
    error = math.hypot(top.rel_error, bottom.rel_error)
    weak = sum((part.rel_error / error) ** 4 / max(part.df, 1.0) for part in (top, bottom))
    share = sum(part.allowance_share * (part.rel_error / error) ** 2 for part in (top, bottom))
    return Student(value, value * error, 1 / weak if weak else math.inf, min(share, 1.0))
