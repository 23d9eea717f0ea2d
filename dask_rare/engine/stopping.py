"""When a run may stop, and the status that it then has."""

from collections.abc import Iterable
from dataclasses import replace

from scipy import special

from dask_rare.engine.method import Summary
from dask_rare.engine.run import Goal
from dask_rare.results.estimates import Estimate
from dask_rare.results.result import Status
from dask_rare.stats.diagnoses import Diagnosis

CONFIDENCE = 0.9  # that the true error meets the target, when a run stops for that reason
SANE_CALLS = {True: 20_000_000, False: 100_000}  # for an error that nobody asked for, by vectorized
SURPRISING = 100  # times the calls so far: a cost that the user should hear of at once
COSTLY = "At this rate, rel_error"


def shortfall(found: Estimate, target: float, warnings: Iterable[object] = ()) -> float:
    """The factor by which the work must grow before a run may stop at a relative error ``target``.

    This is the one guard against stopping on a lucky small error. An estimated error is lowest in
    just those runs that have yet to meet their large weights, so stopping as soon as it meets the
    target biases the value downwards. So the target must be met by an upper confidence limit of
    the error, from the chi-square law of a variance. A `Diagnosis` may ask for more work still.
    """
    nominal, share = min(found.relative_error() / target, 1e6) ** 2, found.allowance_share
    df = min(max(found.degrees_of_freedom(), 1.0) * max(nominal, 1.0), 1e9)  # after that work
    cautious = nominal * (share + (1 - share) * df / float(special.chdtri(df, CONFIDENCE)))
    return max([cautious, *(one.shortfall for one in warnings if isinstance(one, Diagnosis))])


def with_cost(summary: Summary, goal: Goal, calls: int, vectorized: bool) -> tuple[Summary, str]:
    """The summary, with an obstacle if a default goal costs too much; and a forecast to warn of."""
    found, target = summary.estimate, goal.rel_error
    if goal.has_budget or summary.obstacle or not (target and found.seen()):
        return summary, ""
    needed = calls * min(found.relative_error() / target, 1e6) ** 2
    cost = f"would take about {float(f'{needed:.2g}'):,.0f} calls"
    if goal.is_default and summary.settled and needed > max(SANE_CALLS[vectorized], 2 * calls):
        return replace(summary, obstacle=f"that {cost}. Give rel_error or max_calls to go on"), ""
    is_surprising = (
        summary.settled
        and not goal.is_default
        and needed > max(SURPRISING * calls, SANE_CALLS[vectorized] / 10)
    )
    forecast = f"{COSTLY}={target:g} {cost}, after {calls:,} so far. The run goes on."
    return summary, forecast * is_surprising


def verdict(summary: Summary, goal: Goal, spent: str = "") -> tuple[Status, str]:
    """The status, and why the run ends. ``spent`` names a budget that allows no further step."""
    found, target = summary.estimate, goal.rel_error
    if summary.settled and not found.seen():
        return "not_reached", "No draw reached what was asked about."
    if summary.settled and target is None:
        return "complete", "The method did the work that its size or the budget asks for."
    if summary.settled and target:
        # A run that cannot go on is not stopping selectively, so the plain error will do.
        is_forced = (spent or summary.obstacle) and found.relative_error() <= target
        if is_forced or shortfall(found, target, summary.warnings) <= 1:
            return "complete", f"rel_error={target:g} was met."
        if summary.obstacle:
            return "not_reached", f"rel_error={target:g} was not met: {summary.obstacle}."
    return ("budget", f"{spent} allowed no further step.") if spent else ("running", "")
