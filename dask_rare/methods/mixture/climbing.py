"""Carry one candidate to the nearest piece of the event, on draws of its own."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.geometry import effective_count, log_sum
from dask_rare.methods.mixture.boundary import Plane, fit_plane, nearest_point
from dask_rare.methods.mixture.fitting import fit_part
from dask_rare.methods.mixture.proposal import Part
from dask_rare.methods.mixture.shrinkage import clipped, from_logs
from dask_rare.records import record

MOST_ROUNDS = 10
MOST_GROWTH = 6


def round_size(dim: int) -> int:
    """The draws with which a climber starts: enough to fit a plane."""
    return min(2 * dim, dim + 300) + 40


@record("auto_climber")
@dataclass(frozen=True)
class Climber:
    """A law that moves towards a mode. ``planes`` are the faces of the event that it rests on."""

    part: Part
    size: int
    planes: tuple[Plane, ...] = ()
    rounds: int = 0

    def laws(self) -> list[tuple[Part, int]]:
        """What to draw next, and how much of each."""
        return [(self.part, self.size)]


@dataclass(frozen=True)
class Arrival:
    """Where a climber ended: a law for the mode, its mass, and weighted points in it."""

    part: Part
    log_mass: float
    points: Floats
    weights: Floats
    plane: Plane | None
    support: float = 0.0  # how many draws in all directions ``part`` is worth


def climb(
    climber: Climber, points: Floats, scores: Floats, threshold: float, floor: float
) -> Climber | Arrival | None:
    """Move a climber, given scored draws of its law. ``None`` means that it is getting nowhere.

    Where a plane describes the scores, the climber jumps to the plane's likeliest point, which
    takes a few times fewer calls than learning a mean from weights. Elsewhere it takes a step of
    the cross-entropy method. ``floor`` is the log-probability below which a mode is of no interest.
    """
    hits, log_weights = scores >= threshold, climber.part.log_weights(points)
    support = effective_count(from_logs(log_weights[hits]))
    plane = fit_plane(points, scores, hits, threshold)
    if plane and not _is_usable(plane, climber, scores, hits):
        plane = None
    # A climber that has begun to narrow is inside the event's last bend, where planes mislead.
    is_wide = climber.part.spreads.min(initial=1.0) > 0.7 and climber.part.scale > 0.85
    moved = _jump(climber, plane, float(hits.mean())) if plane and is_wide else None
    is_even = support >= 4 + len(points) / 100 and hits.mean() >= 0.1
    settled = is_even or (moved and _is_short(climber, moved))
    if hits.any() and (settled or climber.rounds + 1 >= MOST_ROUNDS):
        part = moved.part if moved and _is_short(climber, moved) else climber.part
        # One freak weight would make the mode look larger than the whole event.
        capped = np.minimum(log_weights[hits], np.sort(log_weights[hits])[-2:][0])
        log_mass = float(log_sum(capped)) - math.log(len(points))
        face = plane or next(reversed(climber.planes), None)
        return Arrival(part, log_mass, points[hits], from_logs(log_weights[hits]), face)
    moved = (
        moved
        or _reposition(climber, scores, hits)
        or _step(climber, points, scores, hits, log_weights)
    )
    if moved is None or climber.rounds + 1 >= MOST_ROUNDS or _is_lost(climber, moved, floor):
        return None
    return replace(moved, rounds=climber.rounds + 1)


def unchecked_arrival(climber: Climber, noise: Floats) -> Arrival:
    """The mode that a climber has jumped to, taking its last plane for the truth.

    Rows of standard normal ``noise`` make typical points on that plane.
    """
    centre, plane = climber.part.centre, climber.planes[-1]
    points = centre + noise - np.outer(noise @ plane.normal, plane.normal)
    log_mass = float(special.log_ndtr(-np.linalg.norm(centre)))
    return Arrival(climber.part, log_mass, points, np.full(len(points), 1 / len(points)), plane)


def _is_coarse(scores: Floats) -> bool:
    """Whether the scores say little more than in or out, so that it takes many points of both."""
    return len(np.unique(scores)) <= 3


def _is_usable(plane: Plane, climber: Climber, scores: Floats, hits: Array) -> bool:
    can_grow = climber.size < MOST_GROWTH * round_size(len(plane.normal))
    if _is_coarse(scores) and plane.error > 0.5 and can_grow:
        return False
    return plane.explained > (0.3 if hits.any() else 0.5)


def _jump(climber: Climber, plane: Plane, inside: float) -> Climber | None:
    """The likeliest point beyond the plane; and beyond earlier ones, if they form a corner."""
    earlier = climber.planes if inside < 0.35 else ()
    planes = (*(old for old in earlier if old.normal @ plane.normal < 0.9), plane)
    centre = nearest_point(planes)
    if centre is None:
        return None
    # Enough draws to bring the next centre within about one standard deviation of the mode.
    dim, spare = len(centre), climber.size - len(centre)
    wanted = dim + spare * min(plane.error * float(centre @ centre) / 1.5, 3.0)
    size = int(np.clip(wanted, round_size(dim), MOST_GROWTH * round_size(dim)))
    return Climber(Part.shifted(centre), size, planes)


def _is_short(climber: Climber, moved: Climber) -> bool:
    return bool(climber.planes) and climber.part.distance(moved.part.centre) < 2


def _reposition(climber: Climber, scores: Floats, hits: Array) -> Climber | None:
    """Where no plane fits, find a spot from which the boundary may be easier to see."""
    centre, inside = climber.part.centre, hits.mean()
    if _is_coarse(scores):
        factor = 0.85 if inside > 0.75 else 1.25 if inside < 0.15 else 1.0
        growth = 3 if 0.03 < inside < 0.9 else 1
        size = min(growth * climber.size, MOST_GROWTH * round_size(len(centre)))
        stuck = (factor == 1 and size == climber.size) or not (hits.any() or climber.planes)
        return None if stuck else Climber(Part.shifted(centre * factor), size)
    if climber.rounds == 0 and inside < 0.1:  # a narrow event, which has a slope from outside
        return Climber(Part.shifted(0.4 * centre), climber.size)
    return None


def _step(
    climber: Climber, points: Floats, scores: Floats, hits: Array, log_weights: Floats
) -> Climber | None:
    level = np.sort(scores)[-len(scores) // 6]
    best = hits | (scores > level if level == scores.min() else scores >= level)
    if best.sum() < 4:
        return None
    weights = clipped(log_weights[best], 0.7 * best.sum())
    dim = points.shape[1]
    normals = np.array([plane.normal for plane in climber.planes]).reshape(-1, dim)
    part = fit_part(points[best], weights, effective_count(weights), normals)
    return Climber(part, max(climber.size, min(3 * round_size(dim), 200)), climber.planes)


def _is_lost(climber: Climber, moved: Climber, floor: float) -> bool:
    """Whether the climber is too far out to matter, and no longer coming closer."""
    before, after = (float(np.linalg.norm(one.part.centre)) for one in (climber, moved))
    pace = max(before - after, 0.0)
    return climber.rounds >= 1 and special.log_ndtr(3 * pace - after) < floor
