"""Design-point search by the Hasofer-Lind-Rackwitz-Fiessler (HL-RF) iteration.

Gradients come from a regression on random draws about the iterate.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.proposals.fitting import fit_gaussian
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.shrinkage import clipped, from_logs
from dask_rare.records import record
from dask_rare.sampling.design_points.limit_state import Linearisation, linearise, nearest_point
from dask_rare.stats.geometry import effective_sample_size, log_sum

MOST_ROUNDS = 10
MOST_GROWTH = 6


def round_size(dim: int) -> int:
    """The draws in a search's first round: enough for a linear regression."""
    return min(2 * dim, dim + 300) + 40


@record("design_point_search")
@dataclass(frozen=True)
class DesignPointSearch:
    """The iterate: ``size`` draws of ``component``, placed by these ``linearisations``."""

    component: Gaussian
    size: int
    linearisations: tuple[Linearisation, ...] = ()
    rounds: int = 0

    def laws(self) -> list[tuple[Gaussian, int]]:
        """What to draw next, and how much of each."""
        return [(self.component, self.size)]


@dataclass(frozen=True)
class DesignPoint:
    """A converged search: a component for the mode, its mass, and weighted points in it."""

    component: Gaussian
    log_mass: float
    points: Floats
    weights: Floats
    linear: Linearisation | None
    ess: float = 0.0  # the effective sample size that a full refit needs to match ``component``


def iterate(
    search: DesignPointSearch, points: Floats, scores: Floats, threshold: float, floor: float
) -> DesignPointSearch | DesignPoint | None:
    """One iteration, given scored draws of the search's law. ``None`` means that it has failed.

    Where the score is nearly linear it is an HL-RF step, to the likeliest point of the linearised
    limit state, which takes a few times fewer calls than estimating a mean from weights. Elsewhere
    it is a step of the cross-entropy method. ``floor`` is the log-probability below which a mode is
    of no interest.
    """
    hits, log_weights = scores >= threshold, search.component.log_weights(points)
    ess = effective_sample_size(from_logs(log_weights[hits]))
    linear = linearise(points, scores, hits, threshold)
    if linear and not _is_usable(linear, search, scores, hits):
        linear = None
    # A law that has begun to narrow is where the limit state curves, so linearising misleads.
    is_wide = search.component.spreads.min(initial=1.0) > 0.7 and search.component.scale > 0.85
    moved = _hlrf_step(search, linear, float(hits.mean())) if linear and is_wide else None
    is_even = ess >= 4 + len(points) / 100 and hits.mean() >= 0.1
    is_short = moved and search.component.distance(moved.component.centre) < 2
    converged = moved if is_short and search.linearisations else None
    if hits.any() and (is_even or converged or search.rounds + 1 >= MOST_ROUNDS):
        component = (converged or search).component
        # One extreme weight would make the mode look larger than the whole event.
        capped = np.minimum(log_weights[hits], np.sort(log_weights[hits])[-2:][0])
        log_mass = float(log_sum(capped)) - math.log(len(points))
        linear = linear or next(reversed(search.linearisations), None)
        return DesignPoint(component, log_mass, points[hits], from_logs(log_weights[hits]), linear)
    moved = moved or _reposition(search, scores, hits)
    moved = moved or _cross_entropy_step(search, points, scores, hits, log_weights)
    if moved is None or search.rounds + 1 >= MOST_ROUNDS or _is_lost(search, moved, floor):
        return None
    return replace(moved, rounds=search.rounds + 1)


def unchecked_design_point(search: DesignPointSearch, noise: Floats) -> DesignPoint:
    """The search's iterate as a design point, taking its last linearisation to be exact.

    Rows of standard normal ``noise`` make typical points on that hyperplane.
    """
    centre, linear = search.component.centre, search.linearisations[-1]
    points = centre + noise - np.outer(noise @ linear.normal, linear.normal)
    log_mass = float(special.log_ndtr(-np.linalg.norm(centre)))
    weights = np.full(len(points), 1 / len(points))
    return DesignPoint(search.component, log_mass, points, weights, linear)


def _is_coarse(scores: Floats) -> bool:
    """Whether the scores say little more than in or out, so that it takes many points of both."""
    return len(np.unique(scores)) <= 3


def _is_usable(
    linear: Linearisation, search: DesignPointSearch, scores: Floats, hits: Array
) -> bool:
    can_grow = search.size < MOST_GROWTH * round_size(len(linear.normal))
    if _is_coarse(scores) and linear.error > 0.5 and can_grow:
        return False
    return linear.explained > (0.3 if hits.any() else 0.5)


def _hlrf_step(
    search: DesignPointSearch, linear: Linearisation, inside: float
) -> DesignPointSearch | None:
    """Move to the likeliest point beyond ``linear``, and beyond earlier ones at a corner."""
    earlier = search.linearisations if inside < 0.35 else ()
    linearisations = (*(old for old in earlier if old.normal @ linear.normal < 0.9), linear)
    centre = nearest_point(linearisations)
    if centre is None:
        return None
    # Enough draws to bring the next centre within about one standard deviation of the mode.
    dim, spare = len(centre), search.size - len(centre)
    wanted = dim + spare * min(linear.error * float(centre @ centre) / 1.5, 3.0)
    size = int(np.clip(wanted, round_size(dim), MOST_GROWTH * round_size(dim)))
    return DesignPointSearch(Gaussian.shifted(centre), size, linearisations)


def _reposition(search: DesignPointSearch, scores: Floats, hits: Array) -> DesignPointSearch | None:
    """Where no linearisation fits, move along the ray to where the limit state may show better."""
    centre, inside = search.component.centre, hits.mean()
    if _is_coarse(scores):
        factor = 0.85 if inside > 0.75 else 1.25 if inside < 0.15 else 1.0
        growth = 3 if 0.03 < inside < 0.9 else 1
        size = min(growth * search.size, MOST_GROWTH * round_size(len(centre)))
        stuck = (factor == 1 and size == search.size) or not (hits.any() or search.linearisations)
        return None if stuck else DesignPointSearch(Gaussian.shifted(centre * factor), size)
    if search.rounds == 0 and inside < 0.1:  # a narrow event, which has a slope from outside
        return DesignPointSearch(Gaussian.shifted(0.4 * centre), search.size)
    return None


def _cross_entropy_step(
    search: DesignPointSearch, points: Floats, scores: Floats, hits: Array, log_weights: Floats
) -> DesignPointSearch | None:
    level = np.sort(scores)[-len(scores) // 6]
    best = hits | (scores > level if level == scores.min() else scores >= level)
    if best.sum() < 4:
        return None
    weights = clipped(log_weights[best], 0.7 * best.sum())
    dim = points.shape[1]
    normals = np.array([linear.normal for linear in search.linearisations]).reshape(-1, dim)
    component = fit_gaussian(points[best], weights, effective_sample_size(weights), normals)
    size = max(search.size, min(3 * round_size(dim), 200))
    return DesignPointSearch(component, size, search.linearisations)


def _is_lost(search: DesignPointSearch, moved: DesignPointSearch, floor: float) -> bool:
    """Whether the iterate is too far out to matter, and no longer coming closer."""
    before, after = (float(np.linalg.norm(one.component.centre)) for one in (search, moved))
    step_size = max(before - after, 0.0)
    return search.rounds >= 1 and special.log_ndtr(3 * step_size - after) < floor
