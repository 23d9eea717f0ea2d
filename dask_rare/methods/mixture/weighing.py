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
from dask_rare.methods import batches
from dask_rare.methods.geometry import depth_of, limit_for
from dask_rare.methods.mixture import evidence
from dask_rare.methods.mixture import search as searching
from dask_rare.methods.mixture.exploring import (
    SCOUTS_MARGIN,
    Exploration,
    narrowest_first,
    scale_of,
    scout,
)
from dask_rare.methods.mixture.proposal import Mixture
from dask_rare.methods.mixture.refining import (
    FEW_INPUTS,
    NEGLIGIBLE,
    Mode,
    first_modes,
    is_undirected,
    log_total,
    mixture_of,
    mode_around,
    refine,
    with_reserves,
)
from dask_rare.methods.mixture.sampling import Batch, probe, weigh
from dask_rare.methods.mixture.search import Search
from dask_rare.methods.weights import Draws
from dask_rare.records import record
from dask_rare.sample import Sample, pooled

#: The share of the calls left after exploring that searching and learning may take.
LEARNING_SHARE = 0.55
#: Where splitting did not reach the event, the depths at which scouts look for it.
BLIND_DEPTHS = (5.0, 10.0)
SWEEP_SHARE = 0.1
ROUNDS_PER_BATCH = 4
MOST_ALARMS = 6
MOST_FITTED_VALUES = 2**22


@record("auto_weighing")
@dataclass(frozen=True)
class Weighing:
    """The ``counted`` draws make the estimate; the ``last`` batch shows how good the mixture is."""

    modes: tuple[Mode, ...]
    search: Search
    depth: float  # at which scouts last looked
    started: int  # the calls before this stage
    rounds: int = ROUNDS_PER_BATCH  # of the search, since the last batch
    alarms: int = 0  # heavy weights that were followed up
    last: Draws = field(default_factory=Draws)
    counting: bool = False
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
    return draws.count / draws.effective_size - 1 if draws.hits else math.inf


def learning_calls(run: Run, state: Weighing) -> float:
    """The calls left for searching and learning."""
    budget, dim = run.calls + run.remaining, run.subject.inputs.dim
    most = max(100_000 + 300 * dim, scale_of(run) / 20)
    return state.started + min(LEARNING_SHARE * (budget - state.started), most) - run.calls


def least_counted(run: Run, state: Weighing) -> int:
    """The fewest counted draws to stop on, whatever their error seems to be.

    Stopping at the first small error favours runs that have yet to draw their heavy weights.
    """
    return min(max(batches.LEAST_DRAWS, (run.calls - state.counted.count) // 3), 4000)


def begin(run: Run, explored: Exploration) -> Weighing:
    """First guesses from the splitting run's points, and leads from those and from scouts."""
    started, points, seen = run.calls, explored.last.points, explored.climb.estimate().seen()
    depths = [depth_of(explored.log_reached)]
    if not seen:
        depths = [max(blind, min(1.2 * depths[0], 1.5 * blind)) for blind in BLIND_DEPTHS]
    for depth in depths:
        if len(scouts := scout(run, depth, blind=not seen)):
            break
    modes: tuple[Mode, ...] = ()
    if seen and len(points) > 1:
        modes = first_modes(points, max(len(points) / 5, 4.0), explored.log_reached)
    elif len(scouts) >= 4 and points.shape[1] <= FEW_INPUTS:
        nearest = scouts.points[: max(len(scouts) // 4, 4)]
        log_mass = float(special.log_ndtr(-np.linalg.norm(nearest[0])))
        modes = first_modes(nearest, 4.0, log_mass)
    search = Search.of(scouts, explored.last, explored.earlier)
    return Weighing(modes, search, depth if modes or len(scouts) else math.inf, started)


def step(run: Run, state: Weighing, explored: Exploration) -> Weighing | None:
    """The state after a round of the search or a batch; None if the event was not found."""
    calls = _search_calls(run, state)
    state = replace(state, search=searching.staffed(state.search, calls, run.rng()))
    if _is_sweep_due(run, state, calls):
        return _sweep(run, state)
    if state.search.climbers and (state.rounds < ROUNDS_PER_BATCH or not state.modes):
        return _search(run, state, searching.is_hurried(state.search, calls))
    if not state.modes:
        return None
    if state.search.wants_scouts and calls > scale_of(run) / 10:
        hits = scout(run, _depth_of_one(state))
        return replace(
            state, search=state.search.with_scouts(state.search.unexplained(hits), len(hits))
        )
    return _batch(run, state, explored)


def _depth_of_one(state: Weighing) -> float:
    return depth_of(log_total(state.modes) - math.log(len(state.modes)))


def _sweep_size(run: Run) -> float:
    size = min(SWEEP_SHARE * scale_of(run), 30_000, 2 * MOST_FITTED_VALUES / run.subject.inputs.dim)
    return size if size >= 1000 else 0


def _is_sweep_due(run: Run, state: Weighing, calls: float) -> bool:
    search = state.search
    if search.swept or not state.last.hits or not 0 < 2.5 * _sweep_size(run) < calls:
        return False
    is_slow = run.calls - state.started > 2 * SWEEP_SHARE * scale_of(run)
    return (is_slow or not search.climbers) and not is_undirected(state.modes)


def _sweep(run: Run, state: Weighing) -> Weighing:
    """Send many more scouts, now that the plain modes are known: few hit a narrow one."""
    hits = scout(run, _depth_of_one(state), _sweep_size(run))
    leads = narrowest_first(run, state.search.unexplained(hits), _limit(run, state))
    return replace(state, search=state.search.with_sweep(leads, len(hits)))


def _search_calls(run: Run, state: Weighing) -> float:
    """The calls left for the search: more after an alarm, and while it keeps finding modes."""
    if not state.modes and not state.search.scouts:  # splitting may yet need the rest
        return min(learning_calls(run, state), run.remaining - 0.5 * scale_of(run))
    pressing = state.alarms or (state.search.found >= 2 and state.search.fruitless < 2)
    return min(learning_calls(run, state) + (run.remaining / 3 if pressing else 0), run.remaining)


def _limit(run: Run, state: Weighing) -> float:
    if not state.modes:
        return state.depth + 2 * SCOUTS_MARGIN
    return limit_for(log_total(state.modes), run.subject.inputs.dim)


def _search(run: Run, state: Weighing, hurried: bool) -> Weighing:
    drawn = probe(run, [one.laws() for one in state.search.climbers], _limit(run, state))
    work = work_of(state.last) if state.last.hits else 0.0
    search, modes = searching.advance(
        state.search, state.modes, drawn, run.subject.target, work, hurried
    )
    counting = state.counting and len(modes) == len(state.modes)
    return replace(state, search=search, modes=modes, rounds=state.rounds + 1, counting=counting)


def mixture_for(state: Weighing) -> Mixture:
    """The law of the next batch."""
    fitted = mixture_of(state.modes, 0.1 if state.counting else 0.4)
    return with_reserves(fitted, depth_of(log_total(state.modes)))


def _batch(run: Run, state: Weighing, explored: Exploration) -> Weighing:
    if not state.counting and learning_calls(run, state) < _batch_size(run, state) / 2:
        state = _start_counting(run, state)
    size, mixture = _batch_size(run, state), mixture_for(state)
    # A mixture that has proved itself on many draws has nothing left to learn.
    learnt = state.counting and state.last.effective_size > 1500 and work_of(state.last) < 3
    most_hits = 0 if learnt or size == run.remaining else _most_fitted(state)
    batch = weigh(run, mixture, size, _limit(run, state), most_hits)
    after = replace(state, rounds=0, last=batch.draws, levels=(*state.levels, _entry(state, batch)))
    if state.counting:
        sample = pooled([state.sample, batch.sample], run.rng())
        after = replace(after, counted=state.counted.merge(batch.draws), sample=sample)
    if not batch.draws.hits:
        return after
    if len(batch.hits):
        log_mass, normals = batch.draws.probability().log_point(), state.search.normals
        modes = refine(state.modes, mixture, batch.hits, log_mass, normals, run.rng())
        after = replace(after, modes=modes, search=searching.informed(state.search, modes))
    checked = _follow_up(run, after, batch, explored)
    ready = len(checked.modes) == len(after.modes) and _should_start(run, checked, state.last)
    return _start_counting(run, checked) if ready else checked


def _follow_up(run: Run, state: Weighing, batch: Batch, explored: Exploration) -> Weighing:
    """Look into any sign of a missing mode, and record how much may still be missing."""
    search, modes = searching.recalled(state.search, state.modes, work_of(batch.draws))
    if len(modes) > len(state.modes):
        state = replace(state, search=search, modes=modes, counting=False)
    log_mass = log_total(state.modes)
    strays, lost = evidence.strays(explored, mixture_for(state), log_mass, scale_of(run))
    unexplained = max(lost, evidence.unfollowed(state.search, state.modes, explored))
    state = replace(state, unexplained=unexplained)
    if state.alarms >= MOST_ALARMS:
        return state
    if lost > 10 * NEGLIGIBLE and learning_calls(run, state) > 0:
        mode = mode_around(strays, state.modes, log_mass + math.log(min(lost, 1.0)))
        search, modes = state.search.with_lead(strays[0]), (*state.modes, mode)
        return replace(state, modes=modes, search=search, alarms=state.alarms + 1, counting=False)
    if batch.heaviest is not None and evidence.is_alarming(batch.draws):
        search = state.search.with_lead(batch.heaviest)
        return replace(state, search=search, alarms=state.alarms + 1)
    return state


def _most_fitted(state: Weighing) -> int:
    """The most hits that come to the driver for a refit."""
    dim = state.modes[0].part.dim
    return min(max(4000, 8 * dim, 150 * len(state.modes)), MOST_FITTED_VALUES // dim)


def _batch_size(run: Run, state: Weighing) -> int:
    run.reserve(1)
    scale, dim, done = scale_of(run), run.subject.inputs.dim, state.counted.count
    least = max(min(max(300, (dim + 40) * len(state.modes)), scale / 16), 20)
    if not state.counting:
        growth = 1.5 if state.last.hits < _most_fitted(state) else 1.0
        grown = 0 if state.search.climbers else growth * state.last.count
        most = (run.calls + run.remaining) / 10
        return int(min(max(least, min(grown, most)), run.remaining))
    wanted = max(batches.next_size(run, None, done, state.counted.probability()), done / 5)
    wanted = max(wanted, least_counted(run, state) - done)
    size = min(wanted, max(least, 1.5 * state.last.count, 2 * done))
    return int(run.remaining if run.remaining < 1.3 * size else size)


def _should_start(run: Run, state: Weighing, before: Draws) -> bool:
    """Whether to count from the next batch on, forgetting any draws counted so far."""
    work = work_of(state.last)
    if state.search.climbers or state.last.effective_size < min(50, 10 + scale_of(run) / 400):
        return False
    ahead = min(run.remaining, work / run.goal.rel_error**2 if run.goal.rel_error else math.inf)
    if not state.counting:
        stalled = state.last.count >= before.count > 0 and work > 0.7 * work_of(before)
        return work < 5 or stalled or ahead < 2 * state.last.count
    # Draws of a much poorer mixture would only add noise.
    done = state.counted.count
    pooled_variance = (work_of(state.counted) * done + work * ahead) / (done + ahead) ** 2
    return ahead > done and 1.2 * work / ahead < pooled_variance


def _start_counting(run: Run, state: Weighing) -> Weighing:
    if run.remaining < state.counted.count / 10 or not run.remaining:
        return replace(state, counting=True)
    levels = tuple(entry | {"counted": False} for entry in state.levels)
    return replace(state, counting=True, counted=Draws(), sample=None, levels=levels)


def _entry(state: Weighing, batch: Batch) -> dict[str, Any]:
    return {
        "round": len(state.levels) + 1,
        "draws": batch.draws.count,
        **batch.draws.probability().figures(),
        "parts": len(state.modes),
        "counted": state.counting,
    }
