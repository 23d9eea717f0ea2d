"""What the exploration and the weighted draws show, and whether that is enough to stop on."""

import math
from dataclasses import replace

from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto.adaptation import Adaptation, least_counted
from dask_rare.methods.auto.exploration import Exploration
from dask_rare.results.estimates import LogStudent
from dask_rare.stats import genealogy
from dask_rare.stats.weighted_mean import Draws

#: Fewer effective draws than this say nothing reliable, even about their own error.
LEAST_EFFECTIVE = 8
#: A run does not stop for ``rel_error`` on fewer effective draws than this.
ENOUGH_EFFECTIVE = 100
#: Nor on fewer than this, while their weights have a heavy tail.
MANY_EFFECTIVE = 1000
#: With no budget, draws that are still worth only a few after this many are given up.
MOST_FUTILE = 3_000_000


def of_exploration(run: Run, explored: Exploration) -> Summary:
    subsets = explored.subsets
    found = subsets.estimate()
    return Summary(
        found,
        settled=False,
        levels=tuple(level.entry(index, run.subject) for index, level in enumerate(subsets.levels)),
        sample=subsets.sample,
        warnings=genealogy.warnings(found) if isinstance(found, LogStudent) else (),
        details={"chosen": "splitting", "reason": "Only the exploration has a usable estimate."},
    )


def of_adaptation(run: Run, adapted: Adaptation, explored: Summary) -> Summary:
    draws = adapted.draws
    found = draws.probability()
    # The error of a few effective draws is itself unreliable, so it must be clearly the smaller.
    worse = explored.estimate.relative_error() < 1.7 * found.relative_error()
    larger = found.log_point() > explored.estimate.log_point() + math.log(10)
    too_few = draws.ess < LEAST_EFFECTIVE and worse and not larger
    futile = run.goal.max_calls is None and _is_futile(run, adapted)
    if too_few or not isinstance(found, LogStudent):
        return replace(explored, settled=futile, final=futile)
    warnings = _doubts(draws)
    if adapted.unexplained > found.rel_error / 2:
        warnings += (
            "Some points in the event lie outside every mode that was fitted, so the value may be "
            "too low. The error bar was widened for that; a larger max_calls may narrow it.",
        )
    # A few effective draws tend to miss the heaviest weights, and so understate their own error.
    error = math.hypot(found.rel_error, min(3 / draws.ess, 1.0), adapted.unexplained)
    found = replace(found, rel_error=error)
    details = {
        "chosen": "importance sampling",
        "reason": "The fitted mixture needs fewer calls than splitting or Monte Carlo would.",
        "parts": len(adapted.modes),
        "counted_draws": adapted.counted.count,
        "narrow_modes_sought": bool(adapted.multistart.second_pass),
        **draws.details(),
    }
    sample = adapted.sample or explored.sample
    settled = futile or _is_settled(run, adapted)
    return Summary(found, settled, (), sample, warnings, details, final=futile)


def _doubts(draws: Draws) -> tuple[str, ...]:
    """Among many effective draws, a long tail matters only if one weight dominates the error."""
    return () if draws.ess > MANY_EFFECTIVE and draws.squares > 2 else draws.warnings()


def _is_futile(run: Run, adapted: Adaptation) -> bool:
    """Whether more draws cannot bring the error down to the target. The result then warns."""
    counted = adapted.counted
    if counted.ess < LEAST_EFFECTIVE:
        return counted.count > MOST_FUTILE
    floor = max(run.goal.rel_error or 0.0, 10 * counted.probability().relative_error())
    return adapted.unexplained > 0.9 * floor


def _is_settled(run: Run, adapted: Adaptation) -> bool:
    counted, target = adapted.counted, run.goal.rel_error
    if not adapted.estimating or adapted.multistart.searches or target is None:
        return False
    # An error that rests on a handful of weights has to beat the target by a margin.
    steady = counted.df >= 10 or counted.probability().relative_error() <= 0.7 * target
    enough = counted.ess >= (MANY_EFFECTIVE if _doubts(counted) else ENOUGH_EFFECTIVE)
    return (
        steady
        and enough
        and counted.count >= min(least_counted(run, adapted), counted.count + run.remaining)
    )
