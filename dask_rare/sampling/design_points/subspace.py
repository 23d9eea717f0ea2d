"""Design-point search within an active subspace, by steps that stay close to the event.

A narrow or curved mode may be hidden from outside by the scores of other modes, so that an HL-RF
step ends up in one of those. But its own score often depends on a few directions only. This search
finds them from gradients about the start, as for the active subspaces of Constantine (2015), and
takes small cross-entropy steps within them.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.shrinkage import clipped, from_logs
from dask_rare.records import record
from dask_rare.sampling.design_points.hlrf import DesignPoint, DesignPointSearch, round_size
from dask_rare.sampling.design_points.limit_state import Linearisation
from dask_rare.stats.geometry import effective_sample_size, log_sum

GRADIENTS = 7
MOST_INPUTS = 150
MOST_ROUNDS = 16
STEP_SIZE, ELITE = 160, 16
# How far the gradients' sites lie from the point, and a gradient's draws from its site.
SITE_SPREAD, DRAW_SPREAD = 0.25, 1e-5


@record("subspace_search")
@dataclass(frozen=True)
class SubspaceSearch:
    """Before the first round, ``component`` is centred on the point and ``sites`` lie about it."""

    component: Gaussian
    sites: Floats
    rounds: int = 0

    @classmethod
    def at(cls, point: Floats, rng: np.random.Generator) -> "SubspaceSearch":
        sites = point + SITE_SPREAD * rng.standard_normal((GRADIENTS, len(point)))
        return cls(Gaussian.shifted(point), sites)

    @property
    def size(self) -> int:
        return sum(count for _, count in self.laws())

    def laws(self) -> list[tuple[Gaussian, int]]:
        """What to draw next, and how much of each."""
        if self.rounds:
            return [(self.component, STEP_SIZE)]
        centred = map(Gaussian.shifted, self.sites)
        tiny = (replace(x, spreads=DRAW_SPREAD * x.spreads, scale=DRAW_SPREAD) for x in centred)
        return [(component, component.dim + 3) for component in tiny]


def iterate(
    subspace: SubspaceSearch, points: Floats, scores: Floats, threshold: float
) -> SubspaceSearch | DesignPointSearch | DesignPoint | None:
    """One iteration, given scored draws. With no active subspace it becomes an HL-RF search."""
    component = subspace.component
    if not subspace.rounds:
        axes = _active_directions(points, scores)
        if not 0 < axes.shape[1] < GRADIENTS:
            return DesignPointSearch(component, round_size(component.dim))
        start = Gaussian(axes, component.centre @ axes, np.full(axes.shape[1], 0.6))
        return SubspaceSearch(start, subspace.sites[:0], 1)
    hits, log_weights = scores >= threshold, component.log_weights(points)
    ess = effective_sample_size(from_logs(log_weights[hits]))
    converged = ess >= 1.3 * ELITE and _is_still(component, points[hits], log_weights[hits])
    if converged or subspace.rounds + 1 >= MOST_ROUNDS:
        return _design_point(component, points, hits, log_weights) if hits.any() else None
    best = hits if hits.sum() >= ELITE else scores >= np.sort(scores)[-ELITE]
    moved = _refitted(component, points[best], clipped(log_weights[best], 0.75 * ELITE))
    return replace(subspace, component=moved, rounds=subspace.rounds + 1)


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


def _refitted(component: Gaussian, points: Floats, weights: Floats) -> Gaussian:
    """The points' moments along the component's axes, widened so that the steps do not die out."""
    along = points @ component.axes
    mean = weights @ along
    centred = along - mean
    variances, turn = np.linalg.eigh((centred.T * weights) @ centred)
    spreads = np.minimum(1.7 * np.sqrt(np.maximum(variances, 1e-24)), 1.5)
    spreads = np.maximum(spreads, component.spreads.min() / 8)
    return Gaussian(component.axes @ turn, mean @ turn, spreads)


def _is_still(component: Gaussian, hits: Floats, log_weights: Floats) -> bool:
    shift = (from_logs(log_weights) @ hits @ component.axes - component.offsets) / component.spreads
    return bool(shift @ shift < 1)


def _design_point(
    component: Gaussian, points: Floats, hits: Array, log_weights: Floats
) -> DesignPoint:
    log_mass = float(log_sum(log_weights[hits])) - math.log(len(points))
    length = float(np.linalg.norm(component.centre))
    linear = Linearisation(component.centre / length, length, 1.0, 0.0)
    # A fit in all directions needs many more hits to do as well as this one in a few.
    weights = from_logs(log_weights[hits])
    return DesignPoint(component, log_mass, points[hits], weights, linear, ess=5.0 * component.dim)
