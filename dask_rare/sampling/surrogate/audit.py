"""Look for failure modes that the surrogate does not suspect, with calls that it never learns from.

They are the wide draws of the shared search for modes. One that the surrogate is sure of, and wrong
about, starts a design-point search on the real model.
"""

import math
from dataclasses import replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.run import Run
from dask_rare.models.events import Combination
from dask_rare.models.scale import Scale
from dask_rare.proposals.refining import log_total
from dask_rare.sampling.design_points import exploration, multistart
from dask_rare.sampling.design_points.lockstep import margins_at
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.sampling.surrogate import tuning
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.sampling.surrogate.state import SurrogateState
from dask_rare.stats.geometry import squared_norms

MISSED = "it had missed a failure mode"


def draws(run: Run, state: SurrogateState, emulator: Emulator, n: int) -> tuple[ModeSearch, Floats]:
    """The search with a round of ``n`` wide draws on its record, and those worth a call."""
    search = replace(state.search, log_known=state.log_guess)
    search, points = exploration.wide_draws(search, n, run.rng())
    return search, points[emulator.mean(points) < 0]


def judged(state: SurrogateState, emulator: Emulator, doubt: float) -> SurrogateState:
    """The state with a fit's ``doubt``. Given enough calls it must be small, or falling."""
    taught, misfit = len(state.taught), ""
    is_stalled = doubt > max(tuning.MOST_DOUBT, state.doubt / tuning.LEAST_FALL)
    if not emulator.has_slope:
        misfit = "the score took too few values"
    elif is_stalled and taught >= tuning.LEAST_TRIAL:
        misfit = "it stayed unsure where the event lies"
    return replace(
        state, doubt=doubt, misfit=state.misfit if state.search.modes and state.misfit else misfit
    )


def for_another_method(view: Run, state: SurrogateState) -> ModeSearch:
    """The search so far. It goes on from near the origin, and then from the hits that it holds."""
    calls = state.taught + state.held
    points = calls.points[calls.scores >= view.subject.target]
    points = points[np.argsort(squared_norms(points), kind="stable")]
    held = state.held.points[state.held.scores >= view.subject.target]
    starts = np.vstack([points[:1], held[: tuning.MOST_STARTS]])
    search = replace(state.search, log_known=-math.inf, searches=len(state.search.modes))
    starts = starts[~search.explains(starts)]
    return search.with_only(starts, margins_at(view, starts))


def scales(run: Run, state: SurrogateState) -> tuple[Scale, ...]:
    """For a combined event, each comparison's score in units of its own spread."""
    found = []
    for scores, level in zip(state.taught.parts.T, state.levels, strict=True):
        gaps = np.abs(scores[np.abs(scores) < 1e300] - level)
        below = level - float(np.median(gaps)) if len(gaps) else level
        found.append(Scale((below, float(level)), (-1.0, 0.0)) if below < level else Scale())
    return tuple(found)


def viewed(run: Run, state: SurrogateState) -> Run:
    """The run on an event whose score a search can follow."""
    if isinstance(run.subject, Combination):
        return run.viewing(scales(run, state))
    return run.viewing(float(state.levels[0])) if run.question.probability else run


def surprises(run: Run, state: SurrogateState, emulator: Emulator) -> Array:
    """The rows of held-out calls that the surrogate cannot explain, hits and the nearest first."""
    held = state.held
    if not len(held):
        return np.empty(0, int)
    is_hit = held.scores >= (state.levels[0] if run.question.probability else run.subject.target)
    excess = emulator.excess(held.points, held.parts)
    is_odd = excess > np.where(is_hit, tuning.SURPRISE, tuning.MISSED_SURPRISE)
    is_odd &= (emulator.mean(held.points) < 0) & ~state.search.explains(held.points)
    rows = np.lexsort([squared_norms(held.points), ~is_hit])
    return rows[is_odd[rows]]


def followed_up(
    run: Run, state: SurrogateState, emulator: Emulator, calls: float
) -> SurrogateState | None:
    """The state after searches from the first surprises. A mode that matters is a misfit.

    None if there is nothing to search from, or too few ``calls`` to do it.
    """
    dim = run.subject.inputs.dim
    may_search = (
        state.search.repeats < tuning.PATIENCE and dim > tuning.FEW_INPUTS and not state.misfit
    )
    if not (may_search and len(rows := surprises(run, state, emulator))):
        return None
    if calls < multistart.search_cost(dim) / 2:
        return None

    def is_foreseen(point: Floats) -> bool:
        return bool((emulator.mean(np.outer(tuning.BEYOND, point)) >= 0).any())

    view, first = viewed(run, state), rows[: tuning.SEARCHES]
    starts = state.held.points[first]
    search = replace(state.search, log_known=state.log_guess)
    search = replace(search.with_only(starts, margins_at(view, starts)), repeats=search.repeats)
    search = multistart.searched(view, search, len(starts), calls - len(starts), is_foreseen)
    held = state.held[np.delete(np.arange(len(state.held)), first)]
    if log_total(search.modes) > state.log_guess + math.log(tuning.MISSED_SHARE):
        state = replace(state, misfit=MISSED)
    return replace(state, search=search, held=held)
