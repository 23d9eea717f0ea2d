"""Sort weighted points in standard normal space into the separate regions that they come from.

A proposal with one centre follows one region of an event, forgets the rest, and then reports a
small error for a wrong value. So every fit starts here. An extra region costs a few draws; a missed
one costs the truth.
"""

import math

import numpy as np
from scipy import linalg, special

from dask_rare.arrays import Array, Floats
from dask_rare.proposals.shrinkage import fitting_weights
from dask_rare.stats.geometry import effective_sample_size

MOST_REGIONS = 24
_FEW_DIRECTIONS, _MOST_DIRECTIONS = 16, 24
_PASSES = 12
_NEGLIGIBLE = 1e-6
#: Centres nearer than this many standard deviations are served as well by one law.
_APART = 3.0


def split(points: Floats, log_weights: Floats, known: Floats | None) -> list[Array]:
    """The rows of each region. ``known`` rows are directions that told regions apart before."""
    weights = fitting_weights(log_weights, points.shape[1])
    seen = _spread_out(points, weights, known)
    groups = [np.arange(len(points))]
    if seen.shape[1]:
        labels = _cluster(seen, weights)
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        groups = _merged(
            seen, weights, [rows for rows in groups if weights[rows].sum() > _NEGLIGIBLE]
        )
    return _with_strays(points, weights, groups)


def shares(points: Floats, log_weights: Floats, groups: list[Array], power: float) -> Floats:
    """Each group's share of the next draws.

    Groups that lie the same way from the origin form a niche, whose share goes as a low ``power``
    of its mass: a minor one needs as many points as a major one if its fit is to keep up.
    """
    weights = special.softmax(log_weights)
    masses = np.array([max(weights[rows].sum(), 1e-12) for rows in groups])
    centres = np.array(
        [fitting_weights(log_weights[rows], points.shape[1]) @ points[rows] for rows in groups]
    )
    order = np.argsort(-masses, kind="stable")
    follows = centres @ centres[order].T >= 0.6 * (centres[order] ** 2).sum(axis=1)
    niches = follows.argmax(axis=1)
    totals = np.bincount(niches, masses)[niches]
    found = masses / totals * np.maximum(totals, 1e-4) ** power
    found = np.maximum(found, 1e-3 * found.sum())
    return found / found.sum()


def _with_strays(points: Floats, weights: Floats, groups: list[Array]) -> list[Array]:
    """Set apart the points that went less than half way towards any centre.

    They got their high score some other way. Among many inputs, that is the only early sign of a
    minor region, so even one light point counts.
    """
    centres = np.array([np.average(points[g], axis=0, weights=weights[g]) for g in groups])
    stray = (points @ centres.T < (centres**2).sum(axis=1) / 2).all(axis=1)
    components = [*(rows[~stray[rows]] for rows in groups), np.flatnonzero(stray)]
    return [rows for rows in components if len(rows)]


def _spread_out(points: Floats, weights: Floats, known: Floats | None) -> Floats:
    """Coordinates along the directions that are wider than noise explains, as regions make them."""
    centred = points - weights @ points
    if points.shape[1] <= _FEW_DIRECTIONS:  # then even a region with one point stands out
        return centred
    variances, directions = np.linalg.eigh((centred.T * weights) @ centred)
    noise = (1 + math.sqrt(points.shape[1] / effective_sample_size(weights))) ** 2
    wide = directions[:, variances > 1.05 * noise][:, -_MOST_DIRECTIONS:]
    return centred @ (wide if known is None else linalg.orth(np.column_stack([wide, known.T])))


def _cluster(points: Floats, weights: Floats) -> Array:
    """Labels from a mixture of unit normals, grown from points that lie far from one another."""
    centres, nearest = [points[weights.argmax()]], np.full(len(points), np.inf)
    typical = points.shape[1] + _APART**2 / 2
    while len(centres) < MOST_REGIONS:
        nearest = np.minimum(nearest, ((points - centres[-1]) ** 2).sum(axis=1))
        need = np.sqrt(weights) * (nearest - typical)
        if need.max() <= 0:
            break
        centres.append(points[need.argmax()])
    means, masses = np.array(centres), np.ones(len(centres))
    for _ in range(_PASSES):
        fits = points @ means.T - (means**2).sum(axis=1) / 2 + np.log(masses)
        shares = special.softmax(fits, axis=1) * weights[:, None]
        masses = np.maximum(shares.sum(axis=0), 1e-300)
        means = shares.T @ points / masses[:, None]
    return fits.argmax(axis=1)


def _merged(points: Floats, weights: Floats, groups: list[Array]) -> list[Array]:
    """Join groups, nearest first, until all are further apart than their noise explains."""
    dim, total = points.shape[1], float(weights @ (points**2).sum(axis=1))
    noise = dim + 2 * math.sqrt(2 * dim)
    masses = np.array([weights[rows].sum() for rows in groups])
    squares = np.array([weights[rows] @ weights[rows] for rows in groups])
    sums = np.array([weights[rows] @ points[rows] for rows in groups])
    while len(groups) > 1:
        centres, errors = sums / masses[:, None], noise * squares / masses**2
        within = max((total - float((sums * centres).sum())) / dim, 1.0)
        gaps = ((centres[:, None] - centres) ** 2).sum(axis=2)
        gaps /= within * (_APART**2 + errors[:, None] + errors)
        np.fill_diagonal(gaps, np.inf)
        if gaps.min() > 1:
            break
        first, second = sorted(divmod(int(gaps.argmin()), len(groups)))
        groups[first] = np.concatenate([groups[first], groups.pop(second)])
        for column in masses, squares, sums:
            column[first] += column[second]
        masses, squares, sums = (np.delete(x, second, axis=0) for x in (masses, squares, sums))
    return groups
