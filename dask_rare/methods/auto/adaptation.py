"""Adaptive importance sampling: search for modes, fit a mixture, then estimate on fresh draws.

Whether a batch enters the estimate is decided before it is drawn, and its weights are those of the
mixture that it was drawn from. So the fit decides how large the error is, and not what is
estimated. The estimation phase restarts when a mode is added, or the mixture becomes much better.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from dask_rare.engine.run import Run
from dask_rare.methods.auto import evidence, exploration, tuning
from dask_rare.methods.auto import multistart as searching
from dask_rare.methods.auto.draws import Batch, probe, weigh
from dask_rare.methods.auto.exploration import Exploration, scale_of, scaled_sigma_hits
from dask_rare.methods.auto.multistart import MultiStart
from dask_rare.proposals import refining
from dask_rare.proposals.defences import with_defence
from dask_rare.proposals.gaussian import Mixture
from dask_rare.proposals.refining import Mode, log_total, mode_around, refine
from dask_rare.proposals.tuning import FEW_INPUTS
from dask_rare.records import record
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import planning
from dask_rare.stats.geometry import limit_for, reliability_index
from dask_rare.stats.weighted_mean import Draws


@record("auto_adaptation")
@dataclass(frozen=True)
class Adaptation:
    """The ``counted`` draws make the estimate; the ``last`` batch shows how good the mixture is."""

    modes: tuple[Mode, ...]
    multistart: MultiStart
    reach: float  # the bound on coordinates within which a blind search found the event
    started: int  # the calls before this stage
    rounds: int = tuning.ROUNDS_PER_BATCH  # of the search, since the last batch
    alarms: int = 0  # signs of a missing mode that were followed up
    last: Draws = field(default_factory=Draws)
    estimating: bool = False
    counted: Draws = field(default_factory=Draws)
    unexplained: float = 0.0  # the log of the factor by which missing modes may raise the value
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()

    @property
    def draws(self) -> Draws:
        """The counted draws; or until there are some, the last batch."""
        return self.counted if self.counted.count else self.last


def work_of(draws: Draws) -> float:
    """The relative variance of one draw, ``n / ESS - 1``: draws times squared relative error."""
    return draws.count / draws.ess - 1 if draws.hits else math.inf


def learning_calls(run: Run, state: Adaptation) -> float:
    """The calls left for searching and fitting."""
    budget, dim = run.calls + run.remaining, run.subject.inputs.dim
    most = tuning.LEARNING_CALLS + tuning.LEARNING_PER_INPUT * dim
    most = max(most, scale_of(run) / tuning.LEARNING_DIVISOR)
    return state.started + min(tuning.LEARNING_SHARE * (budget - state.started), most) - run.calls


def least_counted(run: Run, state: Adaptation) -> int:
    """The draws that give the defensive components a fair chance to find a missed mode."""
    wanted = (run.calls - state.counted.count) // tuning.COUNTED_DIVISOR
    return min(max(planning.LEAST_DRAWS, wanted), tuning.MOST_LEAST_COUNTED)


def begin(run: Run, explored: Exploration) -> Adaptation:
    """First fits to the pilot's points, and search starts from those and scaled-sigma sampling."""
    started, points, seen = run.calls, explored.last.points, explored.subsets.estimate().seen()
    log_mass = explored.subsets.log_reached
    beta, reach = reliability_index(log_mass), math.inf
    if seen:
        hits = scaled_sigma_hits(run, beta)
    else:
        hits, reach = exploration.blind_hits(run, beta)
    modes: tuple[Mode, ...] = ()
    if seen and len(points) > 1:
        ess = max(len(points) / tuning.CORRELATION, tuning.FEWEST_HITS)
        modes = refining.first_modes(points, ess, log_mass)
    elif len(hits) >= tuning.FEWEST_HITS and points.shape[1] <= FEW_INPUTS:
        nearest = hits.points[: max(len(hits) // tuning.NEAREST_DIVISOR, tuning.FEWEST_HITS)]
        log_mass = float(special.log_ndtr(-np.linalg.norm(nearest[0])))
        modes = refining.first_modes(nearest, tuning.FEWEST_HITS, log_mass)
    multistart = MultiStart.of(hits, explored.last, explored.earlier)
    return Adaptation(modes, multistart, reach, started)


def step(run: Run, state: Adaptation, explored: Exploration) -> Adaptation | None:
    """The state after a round of the search or a batch; None if the event was not found."""
    calls = _search_calls(run, state)
    multistart = searching.with_new_searches(state.multistart, calls, run.rng())
    state = replace(state, multistart=multistart)
    if _is_second_pass_due(run, state, calls):  # the main modes are known: look for narrow ones
        hits = scaled_sigma_hits(run, _beta_per_mode(state), _second_pass_size(run))
        starts = exploration.narrowest_first(run, multistart.unexplained(hits), _limit(run, state))
        return replace(state, multistart=multistart.with_second_pass(starts, len(hits)))
    if multistart.searches and (state.rounds < tuning.ROUNDS_PER_BATCH or not state.modes):
        return _search(run, state, searching.is_hurried(multistart, calls))
    if not state.modes:
        return None
    if multistart.wants_wide_hits and calls > scale_of(run) / tuning.REPEAT_DIVISOR:
        hits = scaled_sigma_hits(run, _beta_per_mode(state))
        multistart = multistart.with_wide_hits(multistart.unexplained(hits), len(hits))
        return replace(state, multistart=multistart)
    return _batch(run, state, explored)


def _beta_per_mode(state: Adaptation) -> float:
    """The reliability index of a mode of average probability."""
    return reliability_index(log_total(state.modes) - math.log(len(state.modes)))


def _second_pass_size(run: Run) -> float:
    """The draws for the second, larger pass of scaled-sigma sampling; 0 if too few to help."""
    least, most = tuning.SECOND_PASS_SIZES
    held = 2 * tuning.MOST_FITTED_VALUES / run.subject.inputs.dim
    size = min(tuning.SECOND_PASS_SHARE * scale_of(run), most, held)
    return size if size >= least else 0


def _is_second_pass_due(run: Run, state: Adaptation, calls: float) -> bool:
    is_affordable = 0 < tuning.SECOND_PASS_ROOM * _second_pass_size(run) < calls
    if state.multistart.second_pass or not state.last.hits or not is_affordable:
        return False
    wait = tuning.SECOND_PASS_WAIT * tuning.SECOND_PASS_SHARE * scale_of(run)
    is_ready = run.calls - state.started > wait or not state.multistart.searches
    return is_ready and not refining.is_undirected(state.modes)


def _search_calls(run: Run, state: Adaptation) -> float:
    """The calls left for the search: more after an alarm, and while it keeps finding modes."""
    calls, search = learning_calls(run, state), state.multistart
    if not state.modes and not search.wide_hits:
        return min(calls, run.remaining - tuning.SPLITTING_RESERVE * scale_of(run))
    productive = search.found >= tuning.PRESSING_MODES and search.repeats < tuning.PRESSING_MISSES
    extra = run.remaining / tuning.PRESSING_DIVISOR if state.alarms or productive else 0
    return min(calls + extra, run.remaining)


def _limit(run: Run, state: Adaptation) -> float:
    """The bound to which coordinates are clipped before the model sees them."""
    growing = state.reach + tuning.REACH_GROWTH * (1 + len(state.levels))
    if not state.modes:
        return growing
    needed = limit_for(log_total(state.modes), run.subject.inputs.dim)
    # A first fit can be far too low, and so ask for too much. Draws that count get all they need.
    return needed if state.estimating else min(needed, growing)


def _search(run: Run, state: Adaptation, hurried: bool) -> Adaptation:
    drawn = probe(run, [one.laws() for one in state.multistart.searches], _limit(run, state))
    work = work_of(state.last) if state.last.hits else 0.0
    target = run.subject.target
    search, modes = searching.advance(state.multistart, state.modes, drawn, target, work, hurried)
    estimating = state.estimating and len(modes) == len(state.modes)
    rounds = state.rounds + 1
    return replace(state, multistart=search, modes=modes, rounds=rounds, estimating=estimating)


def mixture_for(state: Adaptation) -> Mixture:
    """The proposal for the next batch."""
    evenness = tuning.EVEN_ESTIMATING if state.estimating else tuning.EVEN_FITTING
    fitted = refining.mixture_of(state.modes, evenness)
    return with_defence(fitted, reliability_index(log_total(state.modes)))


def _batch(run: Run, state: Adaptation, explored: Exploration) -> Adaptation:
    if not state.estimating and learning_calls(run, state) < _batch_size(run, state) / 2:
        state = _start_estimating(run, state)
    size, mixture = _batch_size(run, state), mixture_for(state)
    proven = state.last.ess > tuning.PROVEN_ESS and work_of(state.last) < tuning.PROVEN_WORK
    most_hits = 0 if (state.estimating and proven) or size == run.remaining else _most_fitted(state)
    batch = weigh(run, mixture, size, _limit(run, state), most_hits)
    after = replace(state, rounds=0, last=batch.draws, levels=(*state.levels, _entry(state, batch)))
    if state.estimating:
        sample = pooled([state.sample, batch.sample], run.rng())
        after = replace(after, counted=state.counted.merge(batch.draws), sample=sample)
    if not batch.draws.hits:
        return after
    if len(batch.hits):
        log_mass, normals = batch.draws.probability().log_point(), state.multistart.normals
        modes = refine(state.modes, mixture, batch.hits, log_mass, normals, run.rng())
        after = replace(after, modes=modes, multistart=searching.informed(state.multistart, modes))
    checked = _follow_up(run, after, batch, explored)
    ready = len(checked.modes) == len(after.modes) and _should_start(run, checked, state.last)
    return _start_estimating(run, checked) if ready else checked


def _follow_up(run: Run, state: Adaptation, batch: Batch, explored: Exploration) -> Adaptation:
    """Look into any sign of a missing mode, and record how much may still be missing."""
    multistart, modes = searching.recalled(state.multistart, state.modes, work_of(batch.draws))
    if len(modes) > len(state.modes):
        state = replace(state, multistart=multistart, modes=modes, estimating=False)
    log_mass = log_total(state.modes)
    points, lost = evidence.uncovered(explored, mixture_for(state), log_mass, scale_of(run))
    unexplained = max(lost, evidence.unsearched(state.multistart, state.modes, explored))
    state = replace(state, unexplained=unexplained)
    if state.alarms >= tuning.MOST_ALARMS:
        return state
    if lost > tuning.ALARM_SHARE and learning_calls(run, state) > 0:
        mode = mode_around(points, state.modes, log_mass + math.log(min(lost, 1.0)))
        state, start = replace(state, modes=(*state.modes, mode), estimating=False), points[0]
    elif batch.heaviest is not None and evidence.is_alarming(batch.draws):
        start = batch.heaviest
    else:
        return state
    return replace(state, multistart=state.multistart.with_start(start), alarms=state.alarms + 1)


def _most_fitted(state: Adaptation) -> int:
    """The most hits that come to the driver for a refit."""
    dim = state.modes[0].component.dim
    wanted = max(tuning.HITS_PER_INPUT * dim, tuning.HITS_PER_MODE * len(state.modes))
    return min(max(tuning.FITTED_HITS, wanted), tuning.MOST_FITTED_VALUES // dim)


def _batch_size(run: Run, state: Adaptation) -> int:
    run.reserve(1)
    dim, done, last = run.subject.inputs.dim, state.counted.count, state.last
    least: float = max(tuning.LEAST_BATCH, (dim + tuning.BATCH_PER_MODE) * len(state.modes))
    least = max(min(least, scale_of(run) / tuning.FEWEST_BATCHES), tuning.SMALLEST_BATCH)
    if not state.estimating:
        growth = tuning.BATCH_GROWTH if last.hits < _most_fitted(state) else 1.0
        grown = 0 if state.multistart.searches else growth * last.count
        most = (run.calls + run.remaining) / tuning.BUDGET_DIVISOR
        return int(min(max(least, min(grown, most)), run.remaining))
    planned = planning.next_size(run, None, done, state.counted.probability())
    wanted = max(planned, done / tuning.LEAST_GROWTH_DIVISOR, least_counted(run, state) - done)
    size = min(wanted, max(least, tuning.BATCH_GROWTH * last.count, tuning.MOST_GROWTH * done))
    return int(run.remaining if run.remaining < tuning.LAST_BATCH * size else size)


def _should_start(run: Run, state: Adaptation, before: Draws) -> bool:
    """Whether to start the estimation phase with the next batch, discarding any earlier one."""
    last, work, done = state.last, work_of(state.last), state.counted.count
    needed = min(tuning.READY_ESS, tuning.LEAST_READY_ESS + scale_of(run) / tuning.CALLS_PER_ESS)
    if state.multistart.searches or last.ess < needed:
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
    return replace(state, estimating=True, counted=Draws(), sample=None, levels=levels)


def _entry(state: Adaptation, batch: Batch) -> dict[str, Any]:
    return {
        "round": len(state.levels) + 1,
        "draws": batch.draws.count,
        **batch.draws.probability().figures(),
        "parts": len(state.modes),
        "counted": state.estimating,
    }
