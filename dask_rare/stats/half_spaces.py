"""The standard normal probability of a paraboloid, and of a system of half-spaces."""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats

FORMULAS = ("breitung", "hohenbichler", "tvedt")
_DRAWS, _VALUES = 2**17, 2**20  # in all, which gives an index to about 0.003; numbers at a time


def second_order_index(beta: float, curvatures: Floats, formula: str) -> float:
    """The generalised reliability index of a paraboloid; NaN where the formula does not apply."""
    if beta < 0:  # the formulas are for the side that does not hold the origin
        return -second_order_index(-beta, -curvatures, formula)
    log_tail = float(special.log_ndtr(-beta))
    hazard = math.exp(-(beta**2) / 2 - log_tail) / math.sqrt(2 * math.pi)

    def factor(at: complex) -> float:
        terms = 1 + complex(at) * curvatures
        return float(np.prod(terms**-0.5).real) if (terms.real > 0).all() else math.nan

    ratio = factor(hazard if formula == "hohenbichler" else beta)
    if formula == "tvedt":
        second, third = ratio - factor(beta + 1), (beta + 1) * (ratio - factor(beta + 1j))
        ratio += (beta - hazard) * (second + third)
    return -float(special.ndtri_exp(log_tail + math.log(ratio))) if ratio > 0 else math.nan


def system(
    normals: Floats, offsets: Floats, happens: Callable[[Array], Array], corners: Floats
) -> tuple[float, Floats, Floats]:
    """The log-probability of an event that the half-spaces ``normals @ u >= offsets`` decide.

    ``happens`` maps rows of which half-spaces hold to whether it does. The event must lie within
    the half-spaces tangent at the points ``corners``, from which it is sampled as in Owen, Maximov
    and Chertkov (2019), "Importance sampling the union of rare events". Also returned: each
    corner's share, and for each corner the share in which each half-space holds.
    """
    basis = np.linalg.qr(normals.T)[0]
    normals, corners, rng = normals @ basis, corners @ basis, np.random.default_rng(0)
    betas = np.linalg.norm(corners, axis=1)
    axes = corners / np.maximum(betas, 1e-300)[:, None]
    edges = np.where(betas > 0, betas, -np.inf)  # a corner at the origin stands for all space
    logs = special.log_ndtr(-edges)
    size = min(_DRAWS, _VALUES // max(len(corners), len(normals)))
    totals, within = np.zeros(len(corners)), np.zeros((len(corners), len(normals)))
    for _ in range(batches := _DRAWS // size):
        own = rng.choice(len(corners), size, p=special.softmax(logs))
        points = rng.standard_normal((size, basis.shape[1]))
        depths = -special.ndtri_exp(logs[own] - rng.exponential(size=size))
        points += (depths - (points * axes[own]).sum(axis=1))[:, None] * axes[own]
        holds, covers = points @ normals.T >= offsets, points @ axes.T >= edges
        weights = happens(holds) / np.maximum(covers.sum(axis=1), 1)
        totals += np.bincount(own, weights, len(corners))
        np.add.at(within, own, weights[:, None] * holds)
    total = max(totals.sum(), 0.5)  # a sliver that no draw hit is at most about this
    log_value = float(special.logsumexp(logs)) + math.log(total / (batches * size))
    return log_value, totals / total, within / np.maximum(totals, 1e-300)[:, None]
