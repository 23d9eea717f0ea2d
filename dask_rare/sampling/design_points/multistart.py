"""The search for all the failure modes: wide exploration, and design-point searches from its clues.

1. A search from the origin finds the mode that the score points to.
2. A round of exploration draws from the inputs' law with its deviation scaled up (Sun, Li, Liu,
   Luo and Gu, 2015), which makes a distant half-space common among any number of inputs. Draws in
   known modes are dropped uncalled, so every hit is a clue.
3. Part of a round is held still in the known modes' directions. Those modes then give all its
   points one score, and a higher score is a clue, hit or not.
4. Searches start from the clues, until some in a row find nothing new. Then comes a larger round.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.refining import Mode, log_total, mixture_of
from dask_rare.proposals.tuning import NEGLIGIBLE
from dask_rare.sampling.design_points import images, shapes, tuning
from dask_rare.sampling.design_points.exploration import explored
from dask_rare.sampling.design_points.limit_state import Gradients, nearest_point
from dask_rare.sampling.design_points.lockstep import Asking, in_lockstep, margins_at
from dask_rare.sampling.design_points.search import Outcome, Search
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.stats.geometry import squared_norms


def search_cost(dim: int) -> int:
    return tuning.SEARCH_CALLS + tuning.SEARCH_PER_INPUT * dim


def advance(run: Run, state: ModeSearch, calls: float, draws: float) -> ModeSearch | None:
    """Some searches, or else a round of exploration; None if there is no more to do.

    It spends at most ``calls``, and the exploration ends at about ``draws`` in all.
    """
    dim, calls = run.subject.inputs.dim, min(calls, run.remaining)
    cost = search_cost(dim)
    can_search = calls >= cost / 2 and dim**2 <= 4 * tuning.MOST_VALUES
    if can_search and not (state.searches or state.called or len(state.starts)):
        near = tuning.JITTER * run.rng().standard_normal((1, dim))
        state = state.with_starts(near, margins_at(run, near))
        calls -= 1
    if can_search and len(state.design_points) >= tuning.IMAGES_FROM and not state.is_imaged:
        return _imaged(run, state, calls)
    if can_search and state.has_work:
        width = tuning.WIDTH if calls > 8 * tuning.WIDTH * cost else 1
        width = max(width, 1 if run.subject.vectorized else tuning.SCALAR_WIDTH)
        return searched(run, state, min(width, len(state.starts), state.patience), calls)
    # The last round leaves calls to search from what it finds.
    size = max(tuning.DRAW_GROWTH * state.size, tuning.FIRST_DRAWS, draws / 32)
    size = min(size, max(draws - state.called, 0 if state.size else size), tuning.MOST_VALUES / dim)
    size = min(size, calls - (cost if can_search else 0))
    if size < tuning.FIRST_DRAWS / 2 or (state.size and state.called > tuning.NEARLY * draws):
        return None
    return explored(run, state, int(size))


def searched(
    run: Run,
    state: ModeSearch,
    count: int,
    calls: float,
    is_known: Callable[[Floats], bool] | None = None,
) -> ModeSearch:
    """The state after searches from ``count`` starts. They give up where ``is_known``."""
    gradients, floor = Gradients(state.span, run.rng()), state.log_mass + math.log(NEGLIGIBLE)
    reach = state.limit if floor > -math.inf else state.reach + tuning.MARGIN
    known = [state]

    def is_futile(point: Floats) -> bool:
        is_near = (
            squared_norms(np.vstack([known[0].design_points, state.images]) - point) < 1
        ).any()
        return bool(
            is_near
            or (is_known and is_known(point))
            or special.log_ndtr(-np.linalg.norm(point)) < floor
        )

    def one(start: Floats, margin: float) -> Asking[None]:
        search = Search(gradients, reach, is_futile)
        found = yield from search.run(start, margin)
        if found is None or not found.new or is_futile(found.hit):
            known[0] = _with_repeat(known[0], found)
            return
        known[0] = _with_design_point(known[0], found.hit)
        modes = yield from shapes.modes_at(search, found)
        known[0] = _with_modes(known[0], modes, is_rough=not found.step)

    in_lockstep(run, list(map(one, state.starts[:count], state.margins)), calls)
    after = replace(known[0], span=gradients.span, searches=state.searches + count)
    return _sifted(state, after, count)


def _imaged(run: Run, state: ModeSearch, calls: float) -> ModeSearch:
    """The state with any modes that are images of the likeliest one."""
    after = replace(state, is_imaged=True)
    point = state.design_points[squared_norms(state.design_points).argmin()]
    asking = images.of(run.subject.inputs, point, state.design_points, state.limit, run.rng())
    if point.any() and (mode := in_lockstep(run, [asking], calls).get(0)):
        after = replace(after, modes=(*state.modes, mode))
    return _sifted(state, after, 0)


def _sifted(state: ModeSearch, after: ModeSearch, used: int) -> ModeSearch:
    """``after``, without the starts that were ``used``, or anything that it now explains."""
    waiting = (np.arange(len(state.starts)) >= used) & ~after.explains(state.starts)
    if len(after.modes) > len(state.modes):  # a miss was a clue only to the modes known then
        waiting &= state.margins >= 0
    unknown = ~after.explains(state.strays)
    return replace(
        after,
        starts=state.starts[waiting],
        margins=state.margins[waiting],
        strays=state.strays[unknown],
        log_weights=state.log_weights[unknown],
    )


def _with_repeat(state: ModeSearch, found: Outcome | None) -> ModeSearch:
    """A search that led to nothing new explains all that lies beyond where it ended."""
    nearest = found and len(found.normals) and nearest_point(found.normals, found.offsets)
    explained = np.vstack([state.explained, nearest[0]]) if nearest else state.explained
    return replace(state, explained=explained, repeats=state.repeats + 1, in_vain=state.in_vain + 1)


def _with_design_point(state: ModeSearch, point: Floats) -> ModeSearch:
    points, explained = (np.vstack([x, point]) for x in (state.design_points, state.explained))
    return replace(state, design_points=points, explained=explained)


def _with_modes(state: ModeSearch, modes: tuple[Mode, ...], is_rough: bool) -> ModeSearch:
    """A mode renews the search if it matters, and the known ones would seldom draw there."""
    least = min(tuning.SIGNIFICANT * max(len(state.modes) + len(state.images), 1), tuning.MAJOR)
    is_new = log_total(modes) > state.log_mass + math.log(least)
    if state.modes and is_new and isinstance(modes[0].component, Gaussian):
        log_weight = mixture_of(state.modes, 0.0).log_weights(modes[0].component.centre[None])[0]
        is_new = log_weight > log_total(state.modes) + math.log(tuning.COVERED)
    if not is_new:
        return replace(
            state,
            modes=(*state.modes, *modes),
            repeats=state.repeats + 1,
            in_vain=state.in_vain + 1,
        )
    is_rough |= state.is_rough
    return replace(
        state, modes=(*state.modes, *modes), repeats=0, in_vain=0, size=0, is_rough=is_rough
    )
