"""The sums of the paths' estimates for one question, and their error bar."""

import math
from dataclasses import dataclass, field

from dask_rare.engine.run import Run
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.value_function import ValueFunction
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent, OpenAbove, Student
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws

_LOG_LARGEST = 709.0
_NO_GUESS = (
    "The chain has too many states to survey, and unguided paths can miss a rare route, so the "
    "value may be far too low. Give ZeroVariance a guess."
)


@record("chain_sums")
@dataclass(frozen=True)
class PathSums:
    """The value function ``guide``, whether a guess extends it, and the sums over the paths."""

    guide: ValueFunction
    is_guessed: bool
    draws: Draws = field(default_factory=Draws)

    @property
    def is_zero(self) -> bool:
        """Whether the value is proved to be 0."""
        return self.guide.log_start == -math.inf

    @property
    def may_miss_routes(self) -> bool:
        """Whether, with no guess, too few paths left the region to bound what lies outside."""
        if self.is_guessed or self.guide.is_solved or not self.draws.hits:
            return False
        mean = self.mean()
        log_margin = mean.log_value + math.log(tuning.UNSEEN_ERRORS * mean.rel_error)
        return bool(self._log_unseen > log_margin)

    @property
    def _log_unseen(self) -> float:
        """The log of what one path could add to the mean by leaving the region."""
        guide = self.guide
        return guide.log_ceiling - guide.log_unknown + guide.log_start - math.log(self.draws.count)

    @property
    def defensive(self) -> float:
        """The next paths' defensive share. It adds at most that much relative variance."""
        draws = self.draws
        if not draws.hits:
            return tuning.MAX_DEFENSIVE if draws.count else tuning.MIN_DEFENSIVE
        variance = draws.deviations * draws.count / draws.total**2
        share = variance * tuning.VARIANCE_SHARE
        return min(max(share, tuning.MIN_DEFENSIVE), tuning.MAX_DEFENSIVE)

    def warnings(self, run: Run) -> tuple[str | Diagnosis, ...]:
        draws = self.draws
        if self.is_zero:
            is_event = run.question.kind == "probability"
            return ("No path of the chain leads to the target.",) if is_event else ()
        if not draws.hits:
            return (
                f"None of {draws.count:,} paths reached the target or paid a cost, so the value 0 "
                "says nothing. Give ZeroVariance a guess that leads there.",
            )
        return (*draws.diagnoses(defended=True), *[_NO_GUESS] * self.may_miss_routes)

    def mean(self) -> LogStudent:
        """The mean over the paths, some of which are not 0. It may be above 1."""
        found = self.draws.log_mean()
        if self.guide.is_solved:
            return LogStudent(found.log_value, max(self.guide.error, 1e-15 * abs(found.log_value)))
        return found

    def probability(self) -> Estimate:
        bound = LogStudent(float(self.guide.log_bound), 0.0)
        if not self.draws.hits:
            return Bound(bound)
        if self.may_miss_routes:
            count = self.draws.count
            missing = Bound(Student(count * math.exp(min(self._log_unseen, 0.0)), 0.0), count)
            return OpenAbove(**vars(self.mean()), missing=missing, ceiling=bound.point())
        return self.mean()


def expectation(cost: PathSums, per: PathSums | None = None) -> Estimate:
    """A mean cost, or its ratio to an independent probability by the delta method.

    The degrees of freedom are Welch and Satterthwaite's.
    """
    if not cost.draws.hits or (per and not per.draws.hits):
        return Student(0.0, 0.0 if cost.is_zero else math.inf)
    top, bottom = cost.mean(), per.mean() if per else LogStudent(0.0, 0.0)
    value = math.exp(min(top.log_value - bottom.log_value, _LOG_LARGEST))
    error = math.hypot(top.rel_error, bottom.rel_error)
    weak = sum((part.rel_error / error) ** 4 / max(part.df, 1.0) for part in (top, bottom))
    share = sum(part.allowance_share * (part.rel_error / error) ** 2 for part in (top, bottom))
    return Student(value, value * error, 1 / weak if weak else math.inf, min(share, 1.0))
