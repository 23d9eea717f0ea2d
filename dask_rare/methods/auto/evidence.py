"""Signs that the mixture lacks part of the event, which its own draws cannot show.

Each is given as the logarithm of the factor by which the estimate may be too low.
"""

import math

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.methods.auto.exploration import Exploration
from dask_rare.methods.auto.multistart import MultiStart
from dask_rare.proposals.gaussian import Mixture
from dask_rare.proposals.refining import Mode, is_undirected, masses_of
from dask_rare.stats import allowances
from dask_rare.stats.geometry import squared_norms
from dask_rare.stats.weighted_mean import Draws

FEW_WIDE_HITS = 5


def is_alarming(draws: Draws) -> bool:
    """Whether one weight stands out so far that its point may lie in a mode of its own."""
    others = draws.squares - 1  # the sums are in units of the largest weight
    return draws.count > 100 * draws.total and others < 2.5 and (draws.total - 1) ** 2 > 20 * others


def uncovered(
    explored: Exploration, mixture: Mixture, log_mass: float, calls: float
) -> tuple[Floats, float]:
    """The pilot's hits that the mixture would not draw, and the allowance for their mass.

    Those points follow the inputs' law given the event, which the mixture should match. Any whose
    weight is too large to turn up in ``calls`` draws lies in a mode that ``log_mass`` leaves out.
    """
    points = explored.hits
    if not len(points) or not explored.subsets.estimate().seen():
        return points[:0], 0.0
    unseen = mixture.log_weights(points) > log_mass + math.log(calls)
    lost = float(unseen.mean()) * math.exp(min(explored.subsets.log_reached - log_mass, 10.0))
    return points[unseen], allowances.missing_share(lost / (1 + lost))


def unsearched(multistart: MultiStart, modes: tuple[Mode, ...], explored: Exploration) -> float:
    """The allowance for starts that the budget left untried.

    It is the share of starts that no known mode explains, times the rate at which finished searches
    found a new mode.
    """
    if not multistart.is_patient or not (any(multistart.queues) or multistart.wants_wide_hits):
        return 0.0
    if is_undirected(modes):
        return 0.0
    held = [mode for mode, mass in zip(modes, masses_of(modes), strict=True) if mass > 1e-3]
    centres = np.vstack([multistart.design_points, *(mode.component.centre for mode in held)])
    centres = centres[squared_norms(centres) > 1]
    lengths = np.sqrt(squared_norms(centres))
    if multistart.wide_hits >= FEW_WIDE_HITS:
        starts, total, betas = multistart.queues[-1], multistart.wide_hits, lengths - 1
    else:
        starts, total = explored.earlier, len(explored.earlier)
        betas = 0.6 * starts.betas[:, None]
    left = np.count_nonzero(~(starts.points @ centres.T / lengths > betas).any(axis=1))
    success_rate = (multistart.found + 0.75) / (multistart.ended + 1)
    # If the last scaled-sigma hits still showed new modes, there may be others that none hit.
    unseen = multistart.wants_wide_hits * multistart.found / (total + multistart.found + 1) / 2
    return allowances.missing_share(min(success_rate * left / max(total, 1) + unseen, 0.95))
