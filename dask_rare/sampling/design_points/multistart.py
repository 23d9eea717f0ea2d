"""The search for all the failure modes: wide exploration, and design-point searches from its clues.

1. A search from the origin finds the mode that the score points to.
2. A round of exploration draws from the inputs' law with its deviation scaled up (Sun, Li, Liu,
   Luo and Gu, 2015), which makes a distant half-space common among any number of inputs. Draws in
   known modes are dropped uncalled, so every hit is a clue.
3. Half of a round is held still in the known modes' directions. Those modes then give all its
   points one score, and a higher score is a clue, hit or not.
4. Searches start from the clues, until some in a row find nothing new. Then comes a larger round.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.engine.run import Run
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.half_spaces import HalfSpaces
from dask_rare.proposals.refining import Mode, log_total, masses_of, mixture_of
from dask_rare.proposals.shells import Shell
from dask_rare.proposals.tuning import NEGLIGIBLE
from dask_rare.records import record
from dask_rare.sampling.design_points import images, shapes, tuning
from dask_rare.sampling.design_points.limit_state import Gradients, nearest_point
from dask_rare.sampling.design_points.lockstep import Asking, in_lockstep, margins_at
from dask_rare.sampling.design_points.search import Outcome, Search
from dask_rare.stats.geometry import log_sum, reliability_index, squared_norms, unit_rows


@record("mode_search")
@dataclass(frozen=True)
class ModeSearch:
    """What is known so far. Each field of rows has a column for each input.

    ``modes`` are first components, and ``design_points`` theirs. All beyond the tangent plane at
    one of the ``explained`` points is taken to be known. ``span`` holds all gradients. ``starts``
    and their ``margins`` wait for a search. ``draws`` lists scales with how many draws each had.
    ``strays`` are hits that no search has explained, with the ``log_weights`` of those draws.
    """

    design_points: Floats
    explained: Floats
    span: Floats
    starts: Floats
    strays: Floats
    margins: Floats = field(default_factory=lambda: np.empty(0))
    log_weights: Floats = field(default_factory=lambda: np.empty(0))
    modes: tuple[Mode, ...] = ()
    draws: tuple[tuple[float, int], ...] = ()
    called: int = 0  # draws of the exploration
    size: int = 0  # of its last round; 0 once a mode has been found since
    reach: float = tuning.FIRST_REACH
    searches: int = 0
    repeats: int = 0  # searches in a row that found nothing new, from the present starts
    in_vain: int = 0  # the same, from any
    log_known: float = -math.inf  # of modes that the caller knows by other means
    is_imaged: bool = False
    is_rough: bool = False  # whether some mode had no gradient

    @classmethod
    def begin(cls, dim: int) -> "ModeSearch":
        none = np.empty((0, dim))
        return cls(none, none, none, none, none)

    @property
    def images(self) -> Floats:
        """The design points that were found by symmetry."""
        found = [x.component.points for x in self.modes if isinstance(x.component, HalfSpaces)]
        return found[0] if found else self.design_points[:0]

    @property
    def log_mass(self) -> float:
        """About the event's log-probability."""
        return float(np.logaddexp.reduce([log_total(self.modes), self.log_strays, self.log_known]))

    @property
    def log_strays(self) -> float:
        """The log-probability that the strays stand for, leaving out the heaviest as luck."""
        return float(np.logaddexp.reduce(np.sort(self.log_weights)[:-1], initial=-np.inf))

    @property
    def beta(self) -> float:
        """The reliability index of a mode of average probability, within the reach."""
        each = self.log_mass - math.log(max(len(self.modes) + len(self.images), 1))
        return min(max(reliability_index(each), 2.0), self.reach)

    @property
    def scales(self) -> Floats:
        return np.maximum(self.beta * np.array(tuning.SCALES), 1.0)

    @property
    def limit(self) -> float:
        return self.beta + tuning.MARGIN

    @property
    def has_work(self) -> bool:
        """Whether starts wait, and the last searches were not all in vain."""
        return len(self.starts) > 0 and self.repeats < self.patience

    @property
    def patience(self) -> int:
        if self.in_vain >= tuning.IN_VAIN or len(self.images) > tuning.MANY**2:
            return 1
        return tuning.PATIENCE * (1 + (len(self.modes) > tuning.MANY))

    @property
    def is_waiting(self) -> bool:
        """Whether some of the starts that wait are hits."""
        return self.has_work and bool((self.margins >= 0).any())

    @property
    def unsearched(self) -> float:
        """What a search that was cut short may have left, as a multiple of the value.

        One mode is allowed for if no round has come up empty since the last was found, and one if
        hits still wait. A wide draw hardly tells a mode's size, so each is as large as the largest.
        """
        if not self.modes:
            return 0.0
        single = [not isinstance(mode.component, HalfSpaces) for mode in self.modes]
        largest = float(masses_of(self.modes)[single].max())
        return (int(not self.size or self.has_work) + int(self.is_waiting)) * largest

    def explains(self, points: Floats, slack: float = 0.5) -> Array:
        """Whether each point lies within ``slack`` of a known mode's half-space, or its shell."""
        tangents = np.vstack([self.explained, self.images])
        betas = np.sqrt(squared_norms(tangents))
        known = (points @ tangents.T >= betas * (betas - slack)).any(axis=1)
        for mode in self.modes:
            if isinstance(shell := mode.component, Shell):
                known |= squared_norms(points @ shell.basis.T) > (shell.radius - slack) ** 2
        return np.asarray(known)

    def power(self, log_value: float) -> float:
        """The chance that a half-space with a tenth of the value would have been hit.

        A draw of scale s falls in a half-space at distance b with chance Phi(-b / s), whichever
        way it faces.
        """
        beta = reliability_index(log_value + math.log(tuning.SOUGHT_SHARE))
        return -math.expm1(sum(n * special.log_ndtr(beta / scale) for scale, n in self.draws))

    def with_starts(self, points: Floats, margins: Floats) -> "ModeSearch":
        most = tuning.MOST_VALUES // 32 // points.shape[1]
        starts, margins = np.vstack([points, self.starts]), np.append(margins, self.margins)
        return replace(self, starts=starts[:most], margins=margins[:most], repeats=0)

    def with_only(self, point: Floats, margin: Floats) -> "ModeSearch":
        return replace(self, starts=point, margins=margin, repeats=0)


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
    if size < tuning.FIRST_DRAWS / 2:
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


def explored(run: Run, state: ModeSearch, size: int) -> ModeSearch:
    """The state after a round of exploration of about ``size`` calls, with its clues as starts."""
    rng, dim, span = run.rng(), run.subject.inputs.dim, state.span
    scales, is_open = state.scales, 0 < len(span) < dim
    held = _held(state, int(tuning.HELD_SHARE * size), rng) if state.modes and is_open else span[:0]
    tails = _tails(state, int(tuning.TAIL_SHARE * size))
    after, wide = wide_draws(state, size - len(held) - len(tails), rng, clips=False)
    each = after.draws[-1][1]
    points = np.vstack([held, tails, wide]).clip(-state.limit, state.limit)
    margins = margins_at(run, points)
    is_clue, rank = margins >= 0, np.arange(len(points), dtype=float)
    if len(held):  # the first of them is the anchor itself
        rises = np.where(is_clue[: len(held)], -np.inf, margins[: len(held)] - margins[0])
        best = np.argsort(-rises, kind="stable")[: tuning.CLUES]
        best = best[rises[best] > tuning.NEW_DIRECTION * abs(margins[0])]
        is_clue[best], rank[best] = True, len(held) + np.arange(len(best)) / len(points) - 0.5
    if len(span) > dim / 2:  # little can be held still, so take high scores in other directions
        cosines = unit_rows(wide) @ unit_rows(state.design_points).T
        aside = (
            len(points) - len(wide) + np.flatnonzero(cosines.max(axis=1, initial=0) < tuning.ASIDE)
        )
        best = aside[margins[aside] < 0]
        best = best[np.argsort(-margins[best], kind="stable")[:1]]
        is_clue[best], rank[best] = True, len(held) + len(tails) + 0.5
    clues = np.flatnonzero(is_clue)[np.argsort(rank[is_clue], kind="stable")]
    hits = wide[margins[len(held) + len(tails) :] >= 0]
    after = after.with_starts(points[clues], margins[clues])
    after = replace(after, called=state.called + len(points), size=size)
    if state.beta >= state.reach and (state.modes or not len(hits)):
        after = replace(after, reach=state.reach + tuning.REACH_GROWTH)
    if size >= state.size:
        densities = [-Gaussian.scaled(dim, scale).log_weights(hits) for scale in scales]
        log_weights = -log_sum(np.array(densities)) - math.log(each)
        kept = np.argsort(-log_weights, kind="stable")[: tuning.MOST_VALUES // 32 // dim]
        after = replace(after, strays=hits[kept], log_weights=log_weights[kept])
    return after


def wide_draws(
    state: ModeSearch, size: int, rng: np.random.Generator, clips: bool = True
) -> tuple[ModeSearch, Floats]:
    """The state with about ``size`` more draws; and those in no known mode, nearest first."""
    scales, each = state.scales, max(size // len(tuning.SCALES), 1)
    points = (
        rng.standard_normal((each * len(scales), state.span.shape[1]))
        * np.repeat(scales, each)[:, None]
    )
    points = points[~state.explains(points)]
    points = points[np.argsort(squared_norms(points), kind="stable")][:size]
    left = _clipped_deviations(scales, state.limit)
    state = replace(state, draws=(*state.draws, *((float(scale), each) for scale in left)))
    return state, points.clip(-state.limit, state.limit) if clips else points


def _clipped_deviations(scales: Floats, limit: float) -> Floats:
    """The standard deviations of centred normals once they are clipped to ``limit``."""
    c = limit / scales
    tails = 2 * special.ndtr(-c)
    return scales * np.sqrt(
        1 - tails * (1 - c**2) - c * np.exp(-(c**2) / 2) * math.sqrt(2 / math.pi)
    )


def _held(state: ModeSearch, size: int, rng: np.random.Generator) -> Floats:
    """An anchor that faces away from the known modes, and draws across their directions."""
    span, scales = state.span, rng.choice(tuning.SCALES[2:-1], (size, 1)) * state.beta
    directed = [x for x in state.modes if not isinstance(x.component, Shell)]
    anchor = -sum((x.component.centre for x in directed), np.zeros(span.shape[1])) @ span.T @ span
    anchor *= min(1.0, 2 * state.beta / max(float(np.linalg.norm(anchor)), 1e-9)) / 2
    while state.explains(2 * anchor[None])[0] and np.linalg.norm(anchor) > 0.1:
        anchor /= 2
    moves = scales * rng.standard_normal((size, span.shape[1]))
    moves -= moves @ span.T @ span
    moves[0] = 0
    for _ in range(3):  # bring them within the limit, without moving them in the span
        excess = anchor + moves - (anchor + moves).clip(-0.9 * state.limit, 0.9 * state.limit)
        moves -= excess - excess @ span.T @ span
    room = (state.limit - np.sign(moves) * anchor) / np.maximum(np.abs(moves), 1e-9)
    return anchor + moves * np.minimum(room.min(axis=1), 1.0)[:, None]


def _tails(state: ModeSearch, most: int) -> Floats:
    """Each input alone at either limit, where its rare values lie; others each round."""
    dim = state.span.shape[1]
    done = min(int(tuning.TAIL_SHARE * state.called), 2 * dim)
    rows = np.arange(done, min(done + most, 2 * dim))
    points = np.zeros((len(rows), dim))
    points[np.arange(len(rows)), rows % dim] = np.where(rows < dim, state.limit, -state.limit)
    return points[~state.explains(points)]
