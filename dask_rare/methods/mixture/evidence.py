"""Signs that the mixture lacks part of the event, which its own draws cannot show.

Each is given as the logarithm of the factor by which the estimate may be too low.
"""

import math

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.methods.geometry import squared_norms
from dask_rare.methods.mixture.exploring import Exploration
from dask_rare.methods.mixture.proposal import Mixture
from dask_rare.methods.mixture.refining import Mode, is_undirected, masses_of
from dask_rare.methods.mixture.search import Search
from dask_rare.methods.weights import Draws

FEW_SCOUTS = 5


def is_alarming(draws: Draws) -> bool:
    """Whether one weight stands out so far that its point may lie in a mode of its own."""
    others = draws.squares - 1  # the sums are in units of the largest weight
    return draws.count > 100 * draws.total and others < 2.5 and (draws.total - 1) ** 2 > 20 * others


def strays(
    explored: Exploration, mixture: Mixture, log_mass: float, calls: float
) -> tuple[Floats, float]:
    """Splitting's points in the event that the mixture would not draw, and what they stand for.

    Those points follow the law that the mixture is meant to. Any whose weight is too large to turn
    up in ``calls`` draws lies in a piece that is missing from ``log_mass``.
    """
    points = explored.witnesses
    if not len(points) or not explored.climb.estimate().seen():
        return points[:0], 0.0
    unseen = mixture.log_weights(points) > log_mass + math.log(calls)
    relative = math.exp(min(explored.log_reached - log_mass, 10.0))
    return points[unseen], math.log1p(float(unseen.mean()) * relative)


def unfollowed(search: Search, modes: tuple[Mode, ...], explored: Exploration) -> float:
    """What the leads that the budget left unfollowed stand for, judging by those that were not."""
    if not search.is_patient or not (any(search.queues) or search.wants_scouts):
        return 0.0
    if is_undirected(modes):
        return 0.0
    held = [mode for mode, mass in zip(modes, masses_of(modes), strict=True) if mass > 1e-3]
    centres = np.vstack([search.arrivals, *(mode.part.centre for mode in held)])
    centres = centres[squared_norms(centres) > 1]
    lengths = np.sqrt(squared_norms(centres))
    if search.scouts >= FEW_SCOUTS:
        leads, total, depths = search.queues[-1], search.scouts, lengths - 1
    else:
        leads, total = explored.earlier, len(explored.earlier)
        depths = 0.6 * leads.depths[:, None]
    left = np.count_nonzero(~(leads.points @ centres.T / lengths > depths).any(axis=1))
    fruitful = (search.found + 0.75) / (search.ended + 1)
    # Modes that were still turning up among the last scouts suggest others that no scout saw.
    unseen = search.wants_scouts * search.found / (total + search.found + 1) / 2
    return -math.log1p(-min(fruitful * left / max(total, 1) + unseen, 0.95))
