"""Importance sampling in steps: search for modes, learn the mixture, then count fresh draws.

Whether a batch counts is settled before it is drawn, and its weights are those of the mixture that
it was drawn from. So the fit decides how large the error is, and not what is estimated. The count
starts afresh when a mode is added, or the mixture becomes much better.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import special

from dask_rare.engine.run import Run
from dask_rare.methods.auto import evidence
from dask_rare.methods.auto import multistart as searching
from dask_rare.methods.auto.draws import Batch, probe, weigh
from dask_rare.methods.auto.exploration import (
    SCALED_SIGMA_MARGIN,
    Exploration,
    narrowest_first,
    scale_of,
    scaled_sigma_hits,
)
from dask_rare.methods.auto.multistart import MultiStart
from dask_rare.proposals.defences import with_defence
from dask_rare.proposals.gaussian import Mixture
from dask_rare.proposals.refining import (
    Mode,
    first_modes,
    is_undirected,
    log_total,
    mixture_of,
    mode_around,
    refine,
)
from dask_rare.proposals.tuning import FEW_INPUTS, NEGLIGIBLE
from dask_rare.records import record
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import planning
from dask_rare.stats.geometry import limit_for, reliability_index
from dask_rare.stats.weighted_mean import Draws

#: The share of the calls left after exploring that searching and learning may take.
LEARNING_SHARE = 0.55
#: Where splitting did not reach the event, the depths at which scouts look for it.
BLIND_BETAS = (5.0, 10.0)
SECOND_PASS_SHARE = 0.1
ROUNDS_PER_BATCH = 4
MOST_ALARMS = 6
MOST_FITTED_VALUES = 2**22


@record("auto_adaptation")
@dataclass(frozen=True)
class Adaptation:
    """The ``counted`` draws make the estimate; the ``last`` batch shows how good the mixture is."""

    modes: tuple[Mode, ...]
    multistart: MultiStart
    beta: float  # at which scouts last looked
    started: int  # the calls before this stage
    rounds: int = ROUNDS_PER_BATCH  # of the search, since the last batch
    alarms: int = 0  # heavy weights that were followed up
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
    """Draws times their squared relative error."""
    return draws.count / draws.ess - 1 if draws.hits else math.inf


def learning_calls(run: Run, state: Adaptation) -> float:
    """The calls left for searching and learning."""
    budget, dim = run.calls + run.remaining, run.subject.inputs.dim
    most = max(100_000 + 300 * dim, scale_of(run) / 20)
    return state.started + min(LEARNING_SHARE * (budget - state.started), most) - run.calls


def least_counted(run: Run, state: Adaptation) -> int:
    """The draws that give the defensive components a fair chance to find a missed mode."""
    return min(max(planning.LEAST_DRAWS, (run.calls - state.counted.count) // 3), 4000)


def begin(run: Run, explored: Exploration) -> Adaptation:
    """First guesses from the splitting run's points, and leads from those and from scouts."""
    started, points, seen = run.calls, explored.last.points, explored.subsets.estimate().seen()
    betas = [reliability_index(explored.subsets.log_reached)]
    if not seen:
        betas = [max(blind, min(1.2 * betas[0], 1.5 * blind)) for blind in BLIND_BETAS]
    for beta in betas:
        if len(wide_hits := scaled_sigma_hits(run, beta, blind=not seen)):
            break
    modes: tuple[Mode, ...] = ()
    if seen and len(points) > 1:
        modes = first_modes(points, max(len(points) / 5, 4.0), explored.subsets.log_reached)
    elif len(wide_hits) >= 4 and points.shape[1] <= FEW_INPUTS:
        nearest = wide_hits.points[: max(len(wide_hits) // 4, 4)]
        log_mass = float(special.log_ndtr(-np.linalg.norm(nearest[0])))
        modes = first_modes(nearest, 4.0, log_mass)
    multistart = MultiStart.of(wide_hits, explored.last, explored.earlier)
    return Adaptation(modes, multistart, beta if modes or len(wide_hits) else math.inf, started)


def step(run: Run, state: Adaptation, explored: Exploration) -> Adaptation | None:
    """The state after a round of the search or a batch; None if the event was not found."""
    calls = _search_calls(run, state)
    state = replace(
        state, multistart=searching.with_new_searches(state.multistart, calls, run.rng())
    )
    if _is_second_pass_due(run, state, calls):
        return _second_pass(run, state)
    if state.multistart.searches and (state.rounds < ROUNDS_PER_BATCH or not state.modes):
        return _search(run, state, searching.is_hurried(state.multistart, calls))
    if not state.modes:
        return None
    if state.multistart.wants_wide_hits and calls > scale_of(run) / 10:
        hits = scaled_sigma_hits(run, _beta_of_one(state))
        return replace(
            state,
            multistart=state.multistart.with_wide_hits(
                state.multistart.unexplained(hits), len(hits)
            ),
        )
    return _batch(run, state, explored)


def _beta_of_one(state: Adaptation) -> float:
    return reliability_index(log_total(state.modes) - math.log(len(state.modes)))


def _second_pass_size(run: Run) -> float:
    size = min(
        SECOND_PASS_SHARE * scale_of(run), 30_000, 2 * MOST_FITTED_VALUES / run.subject.inputs.dim
    )
    return size if size >= 1000 else 0


def _is_second_pass_due(run: Run, state: Adaptation, calls: float) -> bool:
    multistart = state.multistart
    if (
        multistart.second_pass
        or not state.last.hits
        or not 0 < 2.5 * _second_pass_size(run) < calls
    ):
        return False
    is_slow = run.calls - state.started > 2 * SECOND_PASS_SHARE * scale_of(run)
    return (is_slow or not multistart.searches) and not is_undirected(state.modes)


def _second_pass(run: Run, state: Adaptation) -> Adaptation:
    """Send many more scouts, now that the plain modes are known: few hit a narrow one."""
    hits = scaled_sigma_hits(run, _beta_of_one(state), _second_pass_size(run))
    starts = narrowest_first(run, state.multistart.unexplained(hits), _limit(run, state))
    return replace(state, multistart=state.multistart.with_second_pass(starts, len(hits)))


def _search_calls(run: Run, state: Adaptation) -> float:
    """The calls left for the search: more after an alarm, and while it keeps finding modes."""
    if not state.modes and not state.multistart.wide_hits:  # splitting may yet need the rest
        return min(learning_calls(run, state), run.remaining - 0.5 * scale_of(run))
    pressing = state.alarms or (state.multistart.found >= 2 and state.multistart.repeats < 2)
    return min(learning_calls(run, state) + (run.remaining / 3 if pressing else 0), run.remaining)


def _limit(run: Run, state: Adaptation) -> float:
    if not state.modes:
        return state.beta + 2 * SCALED_SIGMA_MARGIN
    return limit_for(log_total(state.modes), run.subject.inputs.dim)


def _search(run: Run, state: Adaptation, hurried: bool) -> Adaptation:
    drawn = probe(run, [one.laws() for one in state.multistart.searches], _limit(run, state))
    work = work_of(state.last) if state.last.hits else 0.0
    multistart, modes = searching.advance(
        state.multistart, state.modes, drawn, run.subject.target, work, hurried
    )
    estimating = state.estimating and len(modes) == len(state.modes)
    return replace(
        state, multistart=multistart, modes=modes, rounds=state.rounds + 1, estimating=estimating
    )


def mixture_for(state: Adaptation) -> Mixture:
    """The law of the next batch."""
    fitted = mixture_of(state.modes, 0.1 if state.estimating else 0.4)
    return with_defence(fitted, reliability_index(log_total(state.modes)))


def _batch(run: Run, state: Adaptation, explored: Exploration) -> Adaptation:
    if not state.estimating and learning_calls(run, state) < _batch_size(run, state) / 2:
        state = _start_estimating(run, state)
    size, mixture = _batch_size(run, state), mixture_for(state)
    # A mixture that has proved itself on many draws has nothing left to learn.
    learnt = state.estimating and state.last.ess > 1500 and work_of(state.last) < 3
    most_hits = 0 if learnt or size == run.remaining else _most_fitted(state)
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
    strays, lost = evidence.strays(explored, mixture_for(state), log_mass, scale_of(run))
    unexplained = max(lost, evidence.unfollowed(state.multistart, state.modes, explored))
    state = replace(state, unexplained=unexplained)
    if state.alarms >= MOST_ALARMS:
        return state
    if lost > 10 * NEGLIGIBLE and learning_calls(run, state) > 0:
        mode = mode_around(strays, state.modes, log_mass + math.log(min(lost, 1.0)))
        multistart, modes = state.multistart.with_start(strays[0]), (*state.modes, mode)
        return replace(
            state, modes=modes, multistart=multistart, alarms=state.alarms + 1, estimating=False
        )
    if batch.heaviest is not None and evidence.is_alarming(batch.draws):
        multistart = state.multistart.with_start(batch.heaviest)
        return replace(state, multistart=multistart, alarms=state.alarms + 1)
    return state


def _most_fitted(state: Adaptation) -> int:
    """The most hits that come to the driver for a refit."""
    dim = state.modes[0].component.dim
    return min(max(4000, 8 * dim, 150 * len(state.modes)), MOST_FITTED_VALUES // dim)


def _batch_size(run: Run, state: Adaptation) -> int:
    run.reserve(1)
    scale, dim, done = scale_of(run), run.subject.inputs.dim, state.counted.count
    least = max(min(max(300, (dim + 40) * len(state.modes)), scale / 16), 20)
    if not state.estimating:
        growth = 1.5 if state.last.hits < _most_fitted(state) else 1.0
        grown = 0 if state.multistart.searches else growth * state.last.count
        most = (run.calls + run.remaining) / 10
        return int(min(max(least, min(grown, most)), run.remaining))
    wanted = max(planning.next_size(run, None, done, state.counted.probability()), done / 5)
    wanted = max(wanted, least_counted(run, state) - done)
    size = min(wanted, max(least, 1.5 * state.last.count, 2 * done))
    return int(run.remaining if run.remaining < 1.3 * size else size)


def _should_start(run: Run, state: Adaptation, before: Draws) -> bool:
    """Whether to count from the next batch on, forgetting any draws counted so far."""
    work = work_of(state.last)
    if state.multistart.searches or state.last.ess < min(50, 10 + scale_of(run) / 400):
        return False
    ahead = min(run.remaining, work / run.goal.rel_error**2 if run.goal.rel_error else math.inf)
    if not state.estimating:
        stalled = state.last.count >= before.count > 0 and work > 0.7 * work_of(before)
        return work < 5 or stalled or ahead < 2 * state.last.count
    # Draws of a much poorer mixture would only add noise.
    done = state.counted.count
    pooled_variance = (work_of(state.counted) * done + work * ahead) / (done + ahead) ** 2
    return ahead > done and 1.2 * work / ahead < pooled_variance


def _start_estimating(run: Run, state: Adaptation) -> Adaptation:
    if run.remaining < state.counted.count / 10 or not run.remaining:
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
