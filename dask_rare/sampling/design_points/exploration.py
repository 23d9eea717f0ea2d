"""A round of wide exploration, whose hits and unexplained scores are clues to failure modes."""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.shells import Shell
from dask_rare.sampling.design_points import tuning
from dask_rare.sampling.design_points.lockstep import margins_at
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.stats.geometry import log_sum, squared_norms, unit_rows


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
        kept = np.argsort(-log_weights, kind="stable")[: tuning.MOST_KEPT // dim]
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
    span, scales = state.span, rng.choice(tuning.HELD_SCALES, (size, 1)) * state.beta
    directed = [x for x in state.modes if not isinstance(x.component, Shell)]
    anchor = -sum((x.component.centre for x in directed), np.zeros(span.shape[1])) @ span.T @ span
    anchor *= min(1.0, 2 * state.beta / max(float(np.linalg.norm(anchor)), 1e-9)) / 2
    while state.explains(2 * anchor[None])[0] and np.linalg.norm(anchor) > tuning.LEAST_ANCHOR:
        anchor /= 2
    moves = scales * rng.standard_normal((size, span.shape[1]))
    moves -= moves @ span.T @ span
    moves[0] = 0
    inner = tuning.HELD_REACH * state.limit
    for _ in range(3):  # bring them within the limit, without moving them in the span
        excess = anchor + moves - (anchor + moves).clip(-inner, inner)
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
