"""Carry a point of the event to its mode without losing touch with the event on the way.

A narrow or curved mode may be hidden from outside by the scores of other modes, so that a climber
which jumps ends up in one of those. But its own score often depends on a few directions only. A
tracer finds them from gradients about the point, as for the active subspaces of Constantine (2015),
and takes small cross-entropy steps within them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.methods.geometry import effective_count, log_sum
from dask_rare.methods.mixture.boundary import Plane
from dask_rare.methods.mixture.climbing import Arrival, Climber, round_size
from dask_rare.methods.mixture.proposal import Part
from dask_rare.methods.mixture.shrinkage import clipped, from_logs
from dask_rare.records import record

GRADIENTS = 7
MOST_INPUTS = 150
MOST_ROUNDS = 16
STEP_SIZE, ELITE = 160, 16
# How far the gradients' sites lie from the point, and a gradient's draws from its site.
SITE_SPREAD, DRAW_SPREAD = 0.25, 1e-5


@record("auto_tracer")
@dataclass(frozen=True)
class Tracer:
    """Before the first round, ``part`` is centred on the point and ``sites`` lie about it."""

    part: Part
    sites: Floats
    rounds: int = 0

    @classmethod
    def at(cls, point: Floats, rng: np.random.Generator) -> "Tracer":
        sites = point + SITE_SPREAD * rng.standard_normal((GRADIENTS, len(point)))
        return cls(Part.shifted(point), sites)

    @property
    def size(self) -> int:
        return sum(count for _, count in self.laws())

    def laws(self) -> list[tuple[Part, int]]:
        """What to draw next, and how much of each."""
        if self.rounds:
            return [(self.part, STEP_SIZE)]
        centred = map(Part.shifted, self.sites)
        tiny = (
            Part(one.axes, one.offsets, DRAW_SPREAD * one.spreads, DRAW_SPREAD) for one in centred
        )
        return [(part, part.dim + 3) for part in tiny]


def trace(
    tracer: Tracer, points: Floats, scores: Floats, threshold: float
) -> Tracer | Climber | Arrival | None:
    """Move a tracer, given scored draws of its laws. With no subspace it becomes a climber."""
    part = tracer.part
    if not tracer.rounds:
        axes = _active_directions(points, scores)
        if not 0 < axes.shape[1] < GRADIENTS:
            return Climber(part, round_size(part.dim))
        start = Part(axes, part.centre @ axes, np.full(axes.shape[1], 0.6))
        return Tracer(start, tracer.sites[:0], 1)
    hits, log_weights = scores >= threshold, part.log_weights(points)
    support = effective_count(from_logs(log_weights[hits]))
    is_last = tracer.rounds + 1 >= MOST_ROUNDS
    if support >= 1.3 * ELITE and _is_still(part, points[hits], log_weights[hits]):
        return _arrival(part, points, hits, log_weights)
    if is_last:
        return _arrival(part, points, hits, log_weights) if hits.any() else None
    best = hits if hits.sum() >= ELITE else scores >= np.sort(scores)[-ELITE]
    moved = _refitted(part, points[best], clipped(log_weights[best], 0.75 * ELITE))
    return replace(tracer, part=moved, rounds=tracer.rounds + 1)


def _active_directions(points: Floats, scores: Floats) -> Floats:
    """Orthonormal columns that span the gradients, where the score has any."""
    gradients = []
    for draws, values in zip(np.split(points, GRADIENTS), np.split(scores, GRADIENTS), strict=True):
        if np.abs(values).max() < 1e300 and (rise := np.ptp(values)) > 0:
            slope = np.linalg.lstsq(draws[1:] - draws[0], (values[1:] - values[0]) / rise)[0]
            gradients.append(slope / np.linalg.norm(slope))
    if not gradients:
        return np.empty((points.shape[1], 0))
    strengths, directions = np.linalg.svd(gradients, full_matrices=False)[1:]
    return directions[strengths > 2e-3].T


def _refitted(part: Part, points: Floats, weights: Floats) -> Part:
    """The points' moments within the part's axes, widened so that the steps do not die out."""
    along = points @ part.axes
    mean = weights @ along
    centred = along - mean
    variances, turn = np.linalg.eigh((centred.T * weights) @ centred)
    spreads = np.minimum(1.7 * np.sqrt(np.maximum(variances, 1e-24)), 1.5)
    return Part(part.axes @ turn, mean @ turn, np.maximum(spreads, part.spreads.min() / 8))


def _is_still(part: Part, hits: Floats, log_weights: Floats) -> bool:
    shift = (from_logs(log_weights) @ hits @ part.axes - part.offsets) / part.spreads
    return bool(shift @ shift < 1)


def _arrival(part: Part, points: Floats, hits: Array, log_weights: Floats) -> Arrival:
    log_mass = float(log_sum(log_weights[hits])) - math.log(len(points))
    length = float(np.linalg.norm(part.centre))
    face = Plane(part.centre / length, length, 1.0, 0.0)
    # A fit in all directions needs many more hits to do as well as this one in a few.
    weights = from_logs(log_weights[hits])
    return Arrival(part, log_mass, points[hits], weights, face, support=5.0 * part.dim)
