"""What `Auto` runs for a quantile: find it roughly by splitting, and finish by importance sampling.

Splitting does it all where the inputs, the probability or the budget leave no room for a mixture,
and takes over where the mixture proves poor.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.quantile_draws import QuantileDraws
from dask_rare.methods.auto.summaries import doubts
from dask_rare.methods.splitting import Splitting, SplittingState
from dask_rare.models.events import Comparison
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.sampling import quantiles
from dask_rare.sampling.subset import simulation
from dask_rare.sampling.subset.levels import entries
from dask_rare.sampling.subset.simulation import SubsetState
from dask_rare.stats import curves


@record("quantile_search")
@dataclass(frozen=True)
class QuantileState:
    """The stage under way is the last that is not None. ``reason`` says why it is splitting.

    ``curve`` is the best that the earlier stages left.
    """

    pilot: SubsetState
    curve: TailCurve | None = None
    fits: int = 0
    weighted: QuantileDraws | None = None
    split: SplittingState | None = None
    reason: str = ""


@dataclass(frozen=True)
class QuantileSearch(Method):
    @classmethod
    def fits(cls, question: Question) -> bool:
        return question.kind == "quantile" and isinstance(question.subject, Comparison)

    def start(self, run: Run) -> QuantileState:
        return QuantileState(SubsetState())

    def step(self, run: Run, state: QuantileState) -> QuantileState:
        if not (state.pilot.n or state.split) and (reason := _reason_to_split(run)):
            state = _splitting(run, state, reason)
        if state.split:
            return replace(state, split=Splitting(None).step(run, state.split))
        if state.weighted is None:
            return _piloted(run, state)
        return _reviewed(run, replace(state, weighted=state.weighted.advance(run)))

    def summarise(self, run: Run, state: QuantileState) -> Summary:
        found = quantiles.of(run, _curve(run, state))
        levels = entries(state.pilot.levels, run.subject)
        details = {"chosen": "splitting", "reason": state.reason or "The search has only begun."}
        summary = Summary(found, False, levels, details=details, curve=found.curve)
        if state.split:
            split = Splitting(None).summarise(run, state.split)
            if split.settled or split.estimate.seen() or not found.seen():
                summary = replace(split, details=details | split.details)
        elif state.weighted and state.weighted.sizes:
            summary = _summary_of_draws(run, state.weighted, summary)
        return replace(summary, obstacle=quantiles.obstacle(run, summary.estimate))


def _probability(run: Run) -> float:
    assert run.question.probability is not None
    return run.question.probability


def _reason_to_split(run: Run) -> str:
    if _probability(run) >= tuning.COMMON_TAIL:
        return "The probability is not small."
    if not run.subject.inputs.standard:
        return "The inputs have no map to standard normals."
    if run.remaining < -tuning.CALLS_PER_DECADE * math.log10(_probability(run)):
        return "The budget is too small to learn a mixture."
    return ""


def _splitting(run: Run, state: QuantileState, reason: str) -> QuantileState:
    split = Splitting(None).start(run)
    return replace(state, curve=_curve(run, state), weighted=None, split=split, reason=reason)


def _curve(run: Run, state: QuantileState) -> TailCurve | None:
    """The weighted draws' curve, continued towards common scores by the earlier one."""
    drawn = state.weighted.curve if state.weighted else None
    if drawn is None or state.curve is None:
        return drawn or state.curve
    below = state.curve.take(
        (state.curve.scores < drawn.scores[0]) & (state.curve.logs > drawn.logs[0])
    )
    whole = curves.joined(below, drawn, below.scores.max(initial=-math.inf))
    return curves.thinned(whole, run.question, math.inf)


def _piloted(run: Run, state: QuantileState) -> QuantileState:
    """The state after one level of the pilot; after the last, with the next stage begun."""
    wanted = math.log(tuning.MARGIN * _probability(run))
    affordable = tuning.PILOT_SHARE * run.remaining / (1 + wanted / math.log(tuning.PILOT_KEEP))
    n = min(affordable, tuning.MOST_PILOT)
    pilot = simulation.pilot(run, state.pilot, n, tuning.PILOT_KEEP, traced=True)
    state = replace(state, pilot=pilot, curve=pilot.curve)
    if pilot.outcome is None and pilot.log_reached > wanted:
        return state
    state = replace(state, pilot=SubsetState(pilot.levels, n=pilot.n))
    if pilot.reason:
        return _splitting(run, state, "A small splitting run could not climb the score.")
    return _refitted(run, state)


def _threshold(run: Run, curve: TailCurve | None) -> float:
    """The threshold of the event that the mixture is fitted to, a little below the quantile."""
    return replace(quantiles.of(run, curve), probability=tuning.MARGIN * _probability(run)).signed()


def _refitted(run: Run, state: QuantileState) -> QuantileState:
    curve = _curve(run, state)
    weighted = QuantileDraws.at(run, _threshold(run, curve))
    return replace(state, curve=curve, fits=state.fits + 1, weighted=weighted)


def _reviewed(run: Run, state: QuantileState) -> QuantileState:
    """The state, or one that fits another mixture or turns to splitting, if that is better."""
    assert state.weighted is not None
    stage, rarity = state.weighted, -math.log(_probability(run))
    if stage.stages.fallen:
        return _splitting(run, state, stage.stages.fallen.reason)
    if stage.stages.stuck and not stage.stages.adapted:
        return _splitting(run, state, "No point in the tail was found to fit a mixture to.")
    if (curve := stage.curve) is None:
        return state
    found, draws = quantiles.of(run, curve), sum(stage.sizes)
    error = stage.beyond(found.signed()).log_mean().rel_error if found.seen() else math.inf
    can_refit = state.fits < tuning.MOST_FITS and run.remaining > tuning.REFIT_ROOM * run.calls
    if can_refit and not _serves(run, stage, curve):
        return _refitted(run, state)
    rival = tuning.SPLITTING_WORK * rarity**2
    can_split = run.remaining > max(tuning.SPLITTING_CALLS * rarity, draws)
    if can_split and (error > 1 or draws * error**2 > rival):
        return _splitting(run, state, "The weights vary too much for importance sampling to pay.")
    is_met = found.relative_error() <= (run.goal.rel_error or 0.0)
    is_lacking = stage.unexplained > tuning.LACKING_ERRORS * error
    if is_lacking and stage.unexplained**2 * run.remaining > rival and not is_met:
        return _splitting(run, state, "The mixture may lack some of the tail's modes.")
    return state


def _serves(run: Run, stage: QuantileDraws, curve: TailCurve) -> bool:
    """Whether the mixture was fitted near enough to the quantile, or to the atom that it is on."""
    gap = float(curve.at(stage.threshold)[0]) - math.log(_probability(run))
    return tuning.LEAST_GAP < gap < tuning.MOST_GAP or _threshold(run, curve) == stage.threshold


def _summary_of_draws(run: Run, stage: QuantileDraws, summary: Summary) -> Summary:
    found = quantiles.of(run, summary.curve)
    draws = stage.beyond(found.signed())
    share = draws.log_mean().widened(stage.unexplained).allowance_share
    details: dict[str, Any] = {
        "chosen": "importance sampling",
        "reason": "A mixture fitted near the quantile needs fewer calls than splitting would.",
        "counted_draws": draws.count,
    }
    batches = tuple({"round": i, "draws": n} for i, n in enumerate(stage.sizes, start=1))
    settled = found.seen() and (not run.remaining or run.goal.rel_error is not None)
    levels, warnings = (
        (*summary.levels, *batches),
        doubts(draws, stage.stages.search, stage.unexplained),
    )
    found = replace(found, allowance_share=share)
    return Summary(found, settled, levels, stage.sample, warnings, details, summary.curve)
