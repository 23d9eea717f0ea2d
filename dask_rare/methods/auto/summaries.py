"""The estimates of the pilot and of importance sampling, and whether they are enough to stop on."""

import math
from dataclasses import replace
from typing import Any

from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.adaptation import Adaptation, least_counted
from dask_rare.methods.auto.pilot import Pilot
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.sampling import planning
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.sampling.subset.levels import entries
from dask_rare.stats import allowances, genealogy
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws

_UNEXPLAINED = (
    "Some points in the event lie outside every mode that was fitted, so the value may be "
    "too low. The interval's top was raised for that; a larger max_calls may lower it."
)
_WEAK = (
    "The search for failure modes was too short for this error bar: it had only a {:.0%} chance "
    "to hit a flat mode that holds a tenth of the value. Raise max_calls."
)
_UNEXPLORED = (
    "The budget ended before any search for further failure modes, so the value may be too low. "
    "The interval's top was raised for that. Raise max_calls."
)
_DISAGREE = (
    "A pilot run of splitting gave {:.3g}, more than the errors of the two explain. The value may "
    "lack a failure mode. Raise max_calls, or compare with Splitting."
)


def exceeds(one: Estimate, other: Estimate) -> bool:
    """Whether two stages disagree beyond their noise, with ``one`` the higher."""
    return one.interval(tuning.DISAGREEMENT)[0] > other.interval(tuning.DISAGREEMENT)[1]


def of_pilot(run: Run, pilot: Pilot | None, search: ModeSearch) -> Summary:
    if pilot is None:
        details: dict[str, Any] = {
            "chosen": "importance sampling",
            "reason": "The search for modes is under way.",
        }
        return Summary(Bound(), False, details=details, log_guess=search.log_mass)
    subsets, found = pilot.subsets, pilot.subsets.estimate()
    details = {
        "chosen": "splitting",
        "reason": "Only the pilot has a usable estimate.",
        "exploration_value": found.point(),
        "exploration_interval": found.interval(0.95),
    }
    parts = (
        entries(subsets.levels, run.subject),
        subsets.sample,
        genealogy.diagnoses(found),
        details,
    )
    return Summary(
        found, False, *parts, both_ways=subsets.both_ways(found), log_guess=search.log_mass
    )


def of_draws(
    run: Run, adapted: Adaptation, search: ModeSearch, pilot: Summary, is_searching: bool
) -> Summary:
    draws = adapted.draws
    found = draws.probability()
    worse = pilot.estimate.relative_error() < tuning.CLEARLY_SMALLER * found.relative_error()
    larger = found.log_point() > pilot.estimate.log_point() + math.log(tuning.MISSED_MOST)
    too_few = draws.ess < tuning.LEAST_EFFECTIVE and worse and not larger
    is_futile = draws.ess < tuning.LEAST_EFFECTIVE and draws.count > planning.patience(run) / 3
    obstacle = "a few weights dominate however many are drawn" * (
        is_futile and not run.goal.max_calls
    )
    if too_few or not isinstance(found, LogStudent):
        return replace(pilot, settled=bool(obstacle), obstacle=obstacle)
    controlled = adapted.control and adapted.control.estimate(adapted.counted)
    if controlled and controlled.rel_error < found.rel_error:
        found = controlled
    missing = missing_mass(adapted, search)
    warnings = doubts(draws, search, missing if search.is_waiting else adapted.lost)
    if pilot.estimate.seen() and exceeds(pilot.estimate, found):
        warnings += (_DISAGREE.format(pilot.estimate.point()),)
    details = {
        "chosen": "importance sampling",
        "reason": "The fitted mixture needs fewer calls than splitting or Monte Carlo would.",
        "parts": len(adapted.modes),
        "counted_draws": adapted.counted.count,
        "search_power": search.power(found.log_value),
        "narrow_modes_sought": search.called >= tuning.NARROW_DRAWS,
        "control_variate": found is controlled,
        **draws.details(),
    }
    is_enough = adapted.counted.count >= least_counted(run, adapted) or not run.remaining
    settled = adapted.estimating and is_enough and not is_searching and bool(run.goal.rel_error)
    parts = (), adapted.sample or pilot.sample, warnings, details
    raised = allowances.open_above(found, missing)
    tail, event = adapted.tail if adapted.counted.count else None, run.subject
    return Summary(
        raised,
        settled or bool(obstacle),
        *parts,
        curve=tail.curve(event.sign, event.target, math.log1p(missing)) if tail else None,
        obstacle=obstacle,
        both_ways=draws.both_ways(),
    )


def missing_mass(adapted: Adaptation, search: ModeSearch) -> float:
    """What modes outside the mixture may add, as a multiple of the value."""
    return max(adapted.lost, search.unsearched)


def doubts(draws: Draws, search: ModeSearch, missing: float) -> tuple[str | Diagnosis, ...]:
    """Warnings about draws of a mixture whose missing modes may add ``missing`` times the value."""
    found = draws.probability()
    power, error = search.power(found.log_point()), found.relative_error()
    is_weak = power < tuning.LEAST_POWER and error < tuning.WEAK_ERROR and search.searches > 0
    is_weak &= found.point() < tuning.COMMON
    is_lacking = missing > tuning.NOTABLE_ALLOWANCE * error
    is_unexplored = search.unsearched > 0 and not search.called and found.point() < tuning.COMMON
    return (
        *draws.diagnoses(defended=True),
        *[_UNEXPLAINED] * bool(is_lacking),
        *[_WEAK.format(power)] * bool(is_weak),
        *[_UNEXPLORED] * bool(is_unexplored and not (is_lacking or is_weak)),
    )
