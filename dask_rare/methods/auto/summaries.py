"""The estimates of the pilot and of importance sampling, and whether they are enough to stop on."""

import math
from dataclasses import replace

from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.adaptation import Adaptation, least_counted
from dask_rare.methods.auto.exploration import Exploration
from dask_rare.results.estimates import LogStudent
from dask_rare.sampling.subset.levels import entries
from dask_rare.stats import genealogy
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws

_UNEXPLAINED = (
    "Some points in the event lie outside every mode that was fitted, so the value may be "
    "too low. The error bar was widened for that; a larger max_calls may narrow it."
)


def of_exploration(run: Run, explored: Exploration) -> Summary:
    subsets = explored.subsets
    found = subsets.estimate()
    return Summary(
        found,
        settled=False,
        levels=entries(subsets.levels, run.subject),
        sample=subsets.sample,
        warnings=genealogy.diagnoses(found),
        details={"chosen": "splitting", "reason": "Only the exploration has a usable estimate."},
        both_ways=subsets.both_ways(found),
    )


def of_adaptation(run: Run, adapted: Adaptation, explored: Summary) -> Summary:
    draws = adapted.draws
    found = draws.probability()
    worse = explored.estimate.relative_error() < tuning.CLEARLY_SMALLER * found.relative_error()
    larger = found.log_point() > explored.estimate.log_point() + math.log(tuning.MISSED_MOST)
    too_few = draws.ess < tuning.LEAST_EFFECTIVE and worse and not larger
    obstacle = "" if run.goal.max_calls else _obstacle(run, adapted)
    if too_few or not isinstance(found, LogStudent):
        return replace(explored, settled=bool(obstacle), obstacle=obstacle)
    warnings = doubts(draws, adapted.unexplained)
    details = {
        "chosen": "importance sampling",
        "reason": "The fitted mixture needs fewer calls than splitting or Monte Carlo would.",
        "parts": len(adapted.modes),
        "counted_draws": adapted.counted.count,
        "narrow_modes_sought": bool(adapted.multistart.second_pass),
        **draws.details(),
    }
    sample = adapted.sample or explored.sample
    settled = bool(obstacle) or _is_settled(run, adapted)
    widened = found.widened(adapted.unexplained)
    parts = (), sample, warnings, details
    return Summary(widened, settled, *parts, obstacle=obstacle, both_ways=draws.both_ways())


def doubts(draws: Draws, unexplained: float) -> tuple[str | Diagnosis, ...]:
    """Warnings about draws of a mixture whose missing modes may add ``unexplained``."""
    is_lacking = unexplained > tuning.NOTABLE_ALLOWANCE * draws.probability().relative_error()
    return (*draws.diagnoses(defended=True), *[_UNEXPLAINED] * is_lacking)


def _obstacle(run: Run, adapted: Adaptation) -> str:
    """Why more draws cannot bring the error down to the target, if they cannot."""
    counted = adapted.counted
    if counted.ess < tuning.LEAST_EFFECTIVE:
        is_futile = counted.count > tuning.MOST_FUTILE
        return "a few weights dominate however many are drawn" if is_futile else ""
    error = counted.probability().relative_error()
    floor = tuning.HOPELESS_SHARE * max(run.goal.rel_error or 0.0, tuning.HOPELESS_ERRORS * error)
    return "the mixture lacks some of the event's modes" if adapted.unexplained > floor else ""


def _is_settled(run: Run, adapted: Adaptation) -> bool:
    if not adapted.estimating or adapted.multistart.searches or run.goal.rel_error is None:
        return False
    return adapted.counted.count >= least_counted(run, adapted) or not run.remaining
