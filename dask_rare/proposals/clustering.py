"""Cluster weighted points in standard normal space into the separate regions of an event.

A unimodal proposal follows one region, misses the rest, and then reports a small error for a wrong
value. An extra region costs only a few draws, so the clustering errs towards too many.
"""

import math

import numpy as np
from scipy import linalg, special

from dask_rare.arrays import Array, Floats
from dask_rare.proposals import tuning
from dask_rare.proposals.fitting import fit_gaussian, leading_spectrum
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.shrinkage import fitting_weights
from dask_rare.stats.geometry import effective_sample_size, log_sum


def split(points: Floats, log_weights: Floats, known: Floats | None) -> list[Array]:
    """The rows of each region. ``known`` rows are directions that told regions apart before."""
    weights = fitting_weights(log_weights, points.shape[1])
    seen = _wide_coordinates(points, weights, known)
    groups = [np.arange(len(points))]
    if seen.shape[1]:
        labels = _cluster(seen, weights)
        groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
        groups = [rows for rows in groups if weights[rows].sum() > tuning.LEAST_WEIGHT]
        groups = _merged(seen, weights, groups)
    return _with_outliers(points, weights, groups)


def shares(points: Floats, log_weights: Floats, groups: list[Array], power: float) -> Floats:
    """Each group's share of the next draws.

    Groups in the same direction from the origin are pooled. A pool's share is proportional to
    ``mass**power``, for a low power: a minor one needs as many points as a major one if its fit is
    to keep up. Within a pool, shares are proportional to mass.
    """
    weights, dim = special.softmax(log_weights), points.shape[1]
    masses = np.array([max(weights[rows].sum(), 1e-12) for rows in groups])
    centres = np.array([fitting_weights(log_weights[rows], dim) @ points[rows] for rows in groups])
    order = np.argsort(-masses, kind="stable")
    reach = tuning.SAME_DIRECTION * (centres[order] ** 2).sum(axis=1)
    leaders = (centres @ centres[order].T >= reach).argmax(axis=1)
    totals = np.bincount(leaders, masses)[leaders]
    found = masses / totals * np.maximum(totals, tuning.LEAST_MASS) ** power
    found = np.maximum(found, tuning.LEAST_SHARE * found.sum())
    return found / found.sum()


def _with_outliers(points: Floats, weights: Floats, groups: list[Array]) -> list[Array]:
    """Make a group of the points that lie less than half way towards every centre.

    They got their high score some other way. Among many inputs, that is the only early sign of a
    minor region, so even one point of small weight counts.
    """
    centres = np.array([np.average(points[g], axis=0, weights=weights[g]) for g in groups])
    outlying = (points @ centres.T < (centres**2).sum(axis=1) / 2).all(axis=1)
    components = [*(rows[~outlying[rows]] for rows in groups), np.flatnonzero(outlying)]
    return [rows for rows in components if len(rows)]


def _wide_coordinates(points: Floats, weights: Floats, known: Floats | None) -> Floats:
    """Coordinates on the principal axes above the Marchenko-Pastur edge, and on ``known``.

    Separate regions make the variance large along the directions between them.
    """
    centred = points - weights @ points
    if points.shape[1] <= tuning.FEW_DIRECTIONS:
        return centred
    variances, directions = np.linalg.eigh((centred.T * weights) @ centred)
    noise = (1 + math.sqrt(points.shape[1] / effective_sample_size(weights))) ** 2
    wide = directions[:, variances > tuning.WIDE_MARGIN * noise][:, -tuning.MOST_DIRECTIONS :]
    return centred @ (wide if known is None else linalg.orth(np.column_stack([wide, known.T])))


def _cluster(points: Floats, weights: Floats) -> Array:
    """Labels from EM on a mixture of unit normals, started by weighted farthest-point seeding."""
    centres, nearest = [points[weights.argmax()]], np.full(len(points), np.inf)
    typical = points.shape[1] + tuning.APART**2 / 2
    while len(centres) < tuning.MOST_REGIONS:
        nearest = np.minimum(nearest, ((points - centres[-1]) ** 2).sum(axis=1))
        need = np.sqrt(weights) * (nearest - typical)
        if need.max() <= 0:
            break
        centres.append(points[need.argmax()])
    means, masses = np.array(centres), np.ones(len(centres))
    for _ in range(tuning.EM_STEPS):
        fits = points @ means.T - (means**2).sum(axis=1) / 2 + np.log(masses)
        shares = special.softmax(fits, axis=1) * weights[:, None]
        masses = np.maximum(shares.sum(axis=0), 1e-300)
        means = shares.T @ points / masses[:, None]
    return fits.argmax(axis=1)


def _merged(points: Floats, weights: Floats, groups: list[Array]) -> list[Array]:
    """Join groups, nearest first, until all are further apart than their noise explains."""
    dim, total = points.shape[1], float(weights @ (points**2).sum(axis=1))
    noise = dim + tuning.NOISE_SDS * math.sqrt(2 * dim)
    masses = np.array([weights[rows].sum() for rows in groups])
    squares = np.array([weights[rows] @ weights[rows] for rows in groups])
    sums = np.array([weights[rows] @ points[rows] for rows in groups])
    while len(groups) > 1:
        centres, errors = sums / masses[:, None], noise * squares / masses**2
        within = max((total - float((sums * centres).sum())) / dim, 1.0)
        gaps = ((centres[:, None] - centres) ** 2).sum(axis=2)
        gaps /= within * (tuning.APART**2 + errors[:, None] + errors)
        np.fill_diagonal(gaps, np.inf)
        if gaps.min() > 1:
            break
        first, second = sorted(divmod(int(gaps.argmin()), len(groups)))
        groups[first] = np.concatenate([groups[first], groups.pop(second)])
        for column in masses, squares, sums:
            column[first] += column[second]
        masses, squares, sums = (np.delete(x, second, axis=0) for x in (masses, squares, sums))
    return groups


def bisect(
    points: Floats, weights: Floats, count: float, known: Floats | None, depth: int
) -> list[tuple[Gaussian, float]]:
    """Components and their shares, from bisecting 2-means up to ``depth`` times.

    A split is kept only if Akaike's criterion clearly prefers it. The other arguments are those of
    `fit_gaussian`.
    """
    whole = fit_gaussian(points, weights, count, known)
    seen = points if known is None else points @ known.T
    dim = seen.shape[1]
    if not depth or (dim > tuning.FEW_INPUTS and whole.spreads.max(initial=0) < tuning.SPLIT_SD):
        return [(whole, 1.0)]
    side = _two_means(seen, weights)
    pieces: list[tuple[Gaussian, float]] = []
    for half in (side, ~side):
        share = float(weights[half].sum())
        own = weights[half] / max(share, 1e-300)
        ess = count * effective_sample_size(own) / effective_sample_size(weights) if share else 0.0
        if half.sum() < tuning.FEWEST_POINTS or ess < tuning.SPLIT_ESS:
            return [(whole, 1.0)]
        found = bisect(points[half], own, ess, known, depth - 1)
        pieces += [(component, share * within) for component, within in found]
    terms = np.array([np.log(share) - component.log_weights(points) for component, share in pieces])
    gain = weights @ (log_sum(terms) + whole.log_weights(points))
    added = sum(one.parameters for one, _ in pieces) - whole.parameters
    penalty = (
        max(added if known is None else (len(pieces) - 1) * (dim + 1) * (dim + 2) / 2, dim) / count
    )
    return pieces if gain > tuning.SPLIT_GAIN * len(pieces) + penalty else [(whole, 1.0)]


def _two_means(points: Floats, weights: Floats) -> Array:
    """A mask of one cluster of weighted 2-means, started across the first principal axis."""
    centred = points - weights @ points
    axes = leading_spectrum(centred * np.sqrt(weights)[:, None], tuning.SPLIT_AXES)[1]
    side = centred @ axes[:, -1] > 0
    for _ in range(tuning.TWO_MEANS_STEPS):
        if side.all() or not side.any():
            break
        one, other = ((weights * half) @ centred / (weights @ half) for half in (side, ~side))
        side = centred @ (one - other) > (one @ one - other @ other) / 2
    return side
