"""The design point of quadratic response surfaces through points that were already scored."""

from collections.abc import Callable

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.sampling.design_points.limit_state import nearest_point
from dask_rare.stats.geometry import squared_norms

_POINTS_PER_TERM, _MOST_TERMS = 4, 210  # cross terms are fitted for up to nineteen inputs
_ACTIVE = 0.9  # a comparison bounds a mode if it holds in this share of it
_MISFIT = 0.03  # deviations: the most by which a surface may misplace the points, or pass a hit
_STEPS, _CONVERGED = 60, 1e-3

_Surface = Callable[[Floats], tuple[float, Floats]]


def fitted_design_point(
    points: Floats, weights: Floats, margins: Floats, start: Floats
) -> Floats | None:
    """By half steps of HL-RF, which do not oscillate. None if the surfaces cannot be trusted."""
    surfaces = []
    for column in margins.T:
        rows = (column >= 0) & (column < 1e100)
        if weights[rows].sum() > _ACTIVE * weights.sum():
            if not (surface := _fitted(points[rows], weights[rows], column[rows], start)):
                return None
            surfaces.append(surface)
    point = start
    for _ in range(_STEPS if surfaces else 0):
        values, gradients = map(np.array, zip(*(one(point) for one in surfaces), strict=True))
        slopes = np.maximum(np.sqrt(squared_norms(gradients)), 1e-300)
        nearest = nearest_point(gradients / slopes[:, None], (gradients @ point - values) / slopes)
        if nearest is None:
            return None
        if np.linalg.norm(nearest[0] - point) < _CONVERGED:
            is_nearest = np.linalg.norm(nearest[0]) < np.sqrt(squared_norms(points).min()) + _MISFIT
            lows, highs = points.min(axis=0) - 1, points.max(axis=0) + 1
            is_among = ((lows < point) & (point < highs)).all()
            return nearest[0] if is_nearest and is_among else None
        point = (point + nearest[0]) / 2
    return None


def _fitted(points: Floats, weights: Floats, margins: Floats, centre: Floats) -> _Surface | None:
    """The richest of a full, a diagonal and a linear surface that the points can support."""
    dim, offsets = len(centre), points - centre
    most = min(len(np.unique(margins)) / _POINTS_PER_TERM, _MOST_TERMS) - dim - 1
    if most < 0:
        return None
    first = second = np.arange(dim if dim <= most else 0)
    if dim * (dim + 1) / 2 <= most:
        first, second = np.triu_indices(dim)
    terms = np.column_stack([np.ones(len(points)), offsets, offsets[:, first] * offsets[:, second]])
    unit, shares = margins.max(), weights / weights.sum()
    weighted = terms.T * shares
    gram = weighted @ terms
    fit = np.linalg.solve(gram + 1e-10 * np.eye(len(gram)), weighted @ margins / unit)
    slope, hessian = fit[1 : dim + 1], np.zeros((dim, dim))
    hessian[first, second] = fit[dim + 1 :]
    hessian += hessian.T.copy()
    if not np.sqrt(shares @ (terms @ fit - margins / unit) ** 2) < _MISFIT * np.linalg.norm(slope):
        return None

    def surface(point: Floats) -> tuple[float, Floats]:
        bend = hessian @ (offset := point - centre)
        return fit[0] + (slope + bend / 2) @ offset, slope + bend

    return surface
