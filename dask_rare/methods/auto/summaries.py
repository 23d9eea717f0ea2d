"""What the exploration and the weighted draws show, and whether that is enough to stop on."""

import math
from dataclasses import replace

from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto.adaptation import Adaptation, least_counted
from dask_rare.methods.auto.exploration import Exploration
from dask_rare.results.estimates import LogStudent
from dask_rare.sampling.subset.levels import entries
from dask_rare.stats import genealogy
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws

#: Fewer effective draws than this say nothing reliable, even about their own error.
LEAST_EFFECTIVE = 8
#: With no budget, draws that are still worth only a few after this many are given up.
MOST_FUTILE = 3_000_000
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
    )


def of_adaptation(run: Run, adapted: Adaptation, explored: Summary) -> Summary:
    draws = adapted.draws
    found = draws.probability()
    # The error of a few effective draws is itself unreliable, so it must be clearly the smaller.
    worse = explored.estimate.relative_error() < 1.7 * found.relative_error()
    larger = found.log_point() > explored.estimate.log_point() + math.log(10)
    too_few = draws.ess < LEAST_EFFECTIVE and worse and not larger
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
    return Summary(
        found.widened(adapted.unexplained),
        settled,
        (),
        sample,
        warnings,
        details,
        obstacle=obstacle,
    )


def doubts(draws: Draws, unexplained: float) -> tuple[str | Diagnosis, ...]:
    """Warnings about draws of a mixture whose missing modes may add ``unexplained``."""
    is_lacking = unexplained > draws.probability().relative_error() / 2
    return (*draws.diagnoses(defended=True), *[_UNEXPLAINED] * is_lacking)


def _obstacle(run: Run, adapted: Adaptation) -> str:
    """Why more draws cannot bring the error down to the target, if they cannot."""
    counted = adapted.counted
    if counted.ess < LEAST_EFFECTIVE:
        return "a few weights dominate however many are drawn" * (counted.count > MOST_FUTILE)
    floor = max(run.goal.rel_error or 0.0, 10 * counted.probability().relative_error())
    return "the mixture lacks some of the event's modes" * (adapted.unexplained > 0.9 * floor)


def _is_settled(run: Run, adapted: Adaptation) -> bool:
    if not adapted.estimating or adapted.multistart.searches or run.goal.rel_error is None:
        return False
    return adapted.counted.count >= least_counted(run, adapted) or not run.remaining
