"""Adaptive importance sampling: refit a mixture to its own draws, and estimate on fresh ones.

Whether a batch enters the estimate is decided before it is drawn, and its weights are those of the
mixture that it was drawn from. So the fit decides how large the error is, and not what is
estimated. The estimation phase restarts when a mode is added, or the mixture becomes much better.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.control import Control
from dask_rare.methods.auto.draws import Batch, weigh
from dask_rare.methods.auto.pilot import scale_of
from dask_rare.proposals import refining
from dask_rare.proposals.defences import with_defence
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.proposals.refining import Mode, log_total, refine
from dask_rare.records import record
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import planning
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.sampling.surrogate.tuning import MOST_INPUTS
from dask_rare.stats.geometry import limit_for, reliability_index
from dask_rare.stats.weighted_mean import Draws
from dask_rare.stats.weighted_tail import WeightedTail


@record("auto_adaptation")
@dataclass(frozen=True)
class Adaptation:
    """The ``counted`` draws make the estimate; the ``last`` batch shows how good the mixture is."""

    modes: tuple[Mode, ...]
    started: int  # the calls before this stage
    last: Draws = field(default_factory=Draws)
    estimating: bool = False
    counted: Draws = field(default_factory=Draws)
    lost: float = 0.0  # the mass that the pilot shows outside the mixture, as a multiple of its own
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()
    control: Control | None = None
    tail: WeightedTail | None = None

    @property
    def draws(self) -> Draws:
        """The counted draws; or until there are some, the last batch."""
        return self.counted if self.counted.count else self.last


def work_of(draws: Draws) -> float:
    """The relative variance of one draw, ``n / ESS - 1``: draws times squared relative error."""
    return draws.count / draws.ess - 1 if draws.hits else math.inf


def least_counted(run: Run, state: Adaptation) -> int:
    """The draws that give the defensive components a fair chance to find a missed mode."""
    wanted = (run.calls - state.counted.count) // tuning.COUNTED_DIVISOR
    return min(max(planning.LEAST_DRAWS, wanted), tuning.MOST_LEAST_COUNTED)


def mixture_for(state: Adaptation) -> Mixture:
    """The proposal for the next batch."""
    evenness = tuning.EVEN_ESTIMATING if state.estimating else tuning.EVEN_FITTING
    fitted = refining.mixture_of(state.modes, evenness)
    return with_defence(fitted, reliability_index(log_total(state.modes)))


def advance(run: Run, state: Adaptation, search: ModeSearch) -> tuple[Adaptation, Floats | None]:
    """The state after a batch, and a hit whose weight suggests that it lies in an unknown mode."""
    if not state.estimating and _learning_calls(run, state) < max(
        _batch_size(run, state) / 2, tuning.LEAST_LEARNING
    ):
        state = _start_estimating(run, state)
    size, mixture = _batch_size(run, state), mixture_for(state)
    limit = limit_for(log_total(state.modes), run.subject.inputs.dim)
    # A first fit can be far too low, and so ask for too much. Draws that count get all they need.
    limit = limit if state.estimating else min(limit, search.limit + 1 + len(state.levels))
    if _wants_control(run, state, search):
        return replace(state, control=Control.tried(run, mixture, limit)), None
    control = (
        state.control if state.estimating and state.control and state.control.parameters else None
    )
    proven = state.last.ess > tuning.PROVEN_ESS and work_of(state.last) < tuning.PROVEN_WORK
    most_hits = 0 if (state.estimating and proven) or size == run.remaining else _most_fitted(state)
    tail = state.tail if state.counted.count else None
    batch = weigh(
        run,
        mixture,
        size,
        limit,
        most_hits,
        control.emulator(run) if control else None,
        tail,
        state.estimating,
    )
    after = replace(state, last=batch.draws, levels=(*state.levels, _entry(state, batch)))
    if state.estimating:
        sample = pooled([state.sample, batch.sample], run.rng())
        after = replace(after, counted=state.counted.merge(batch.draws), sample=sample)
        after = replace(after, tail=batch.tail)
    if control:
        differences = control.differences.merge(batch.differences)
        after = replace(after, control=replace(control, differences=differences))
    if len(batch.hits):
        log_mass = batch.draws.probability().log_point()
        after = replace(after, modes=refine(state.modes, mixture, batch.hits, log_mass, run.rng()))
    if not (batch.draws.hits or state.levels):  # the first fits were too narrow
        round_ones = (
            Mode(Gaussian.shifted(x), log_total(state.modes)) for x in search.design_points
        )
        after = replace(after, modes=(*state.modes, *round_ones))
    if _should_start(run, after, state.last):
        after = _start_estimating(run, after)
    return after, batch.heaviest if _is_alarming(batch.draws) else None


def _wants_control(run: Run, state: Adaptation, search: ModeSearch) -> bool:
    """Only for a budget that is to be spent: a goal for the error is met sooner without the fit."""
    least, most = tuning.CONTROL_BUDGETS
    is_due = state.estimating and not (state.control or state.counted.count or run.goal.rel_error)
    is_simple = (
        0 < len(search.modes) + len(search.images) <= tuning.CONTROL_MODES and not search.is_rough
    )
    is_event = run.question.kind == "probability" and run.subject.inputs.dim <= MOST_INPUTS
    return is_due and is_simple and is_event and least <= run.remaining <= most


def _is_alarming(draws: Draws) -> bool:
    """Whether one weight holds over a hundred times the mean, and most of the variance."""
    others = draws.squares - 1  # the sums are in units of the largest weight
    return draws.count > 100 * draws.total and others < 2.5 and (draws.total - 1) ** 2 > 20 * others


def _learning_calls(run: Run, state: Adaptation) -> float:
    """The calls left for batches that do not count."""
    budget, dim = run.calls + run.remaining, run.subject.inputs.dim
    most = tuning.LEARNING_CALLS + tuning.LEARNING_PER_INPUT * dim
    return state.started + min(tuning.LEARNING_SHARE * (budget - state.started), most) - run.calls


def _most_fitted(state: Adaptation) -> int:
    """The most hits that come to the driver for a refit."""
    dim = state.modes[0].component.dim
    wanted = max(tuning.HITS_PER_INPUT * dim, tuning.HITS_PER_MODE * len(state.modes))
    return min(max(tuning.FITTED_HITS, wanted), tuning.MOST_FITTED_VALUES // dim)


def _batch_size(run: Run, state: Adaptation) -> int:
    run.reserve(1)
    dim, done, last = run.subject.inputs.dim, state.counted.count, state.last
    each = sum(tuning.BATCH_PER_MODE + dim * (mode.basis is None) for mode in state.modes)
    least: float = max(tuning.LEAST_BATCH, each)
    least = max(min(least, scale_of(run) / tuning.FEWEST_BATCHES), tuning.SMALLEST_BATCH)
    if not state.estimating:
        growth = tuning.BATCH_GROWTH if last.hits < _most_fitted(state) else 1.0
        most = (run.calls + run.remaining) / tuning.BUDGET_DIVISOR
        return int(min(max(least, min(growth * last.count, most)), run.remaining))
    planned = planning.next_size(run, None, done, state.counted.probability())
    wanted = max(planned, done / tuning.LEAST_GROWTH_DIVISOR, least_counted(run, state) - done)
    size = min(wanted, max(least, tuning.BATCH_GROWTH * last.count, tuning.MOST_GROWTH * done))
    return int(run.remaining if run.remaining < tuning.LAST_BATCH * size else size)


def _should_start(run: Run, state: Adaptation, before: Draws) -> bool:
    """Whether to start the estimation phase with the next batch, discarding any earlier one."""
    last, work, done = state.last, work_of(state.last), state.counted.count
    needed = min(tuning.READY_ESS, tuning.LEAST_READY_ESS + scale_of(run) / tuning.CALLS_PER_ESS)
    if last.ess < needed:
        return False
    ahead = min(run.remaining, work / run.goal.rel_error**2 if run.goal.rel_error else math.inf)
    if not state.estimating:
        stalled = last.count >= before.count > 0 and work > tuning.STALLED * work_of(before)
        return work < tuning.GOOD_WORK or stalled or ahead < tuning.BATCHES_AHEAD * last.count
    # Draws of a much poorer mixture would only add noise.
    pooled_variance = (work_of(state.counted) * done + work * ahead) / (done + ahead) ** 2
    return ahead > done and tuning.RESTART_GAIN * work / ahead < pooled_variance


def _start_estimating(run: Run, state: Adaptation) -> Adaptation:
    if run.remaining < state.counted.count / tuning.RESTART_DIVISOR or not run.remaining:
        return replace(state, estimating=True)
    levels = tuple(entry | {"counted": False} for entry in state.levels)
    control = state.control and replace(state.control, differences=Draws())
    return replace(
        state, estimating=True, counted=Draws(), sample=None, levels=levels, control=control
    )


def _entry(state: Adaptation, batch: Batch) -> dict[str, Any]:
    return {
        "round": len(state.levels) + 1,
        "draws": batch.draws.count,
        **batch.draws.probability().figures(),
        "parts": len(state.modes),
        "counted": state.estimating,
    }
