"""Linearise the limit state from scored draws, and find the design point of linearisations."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, special

from dask_rare.arrays import Array, Floats
from dask_rare.proposals.shrinkage import denoise
from dask_rare.records import record

# How far past the draws, in their standard deviations, a slope is trusted.
REACH = 4.0


@record("linearisation")
@dataclass(frozen=True)
class Linearisation:
    """The half-space ``normal @ point > offset``.

    ``explained`` is the share of the score's variance that the fit explains (R²), and ``error`` is
    the expected squared angle between ``normal`` and the true one. That error makes ``offset`` too
    small, and the factor ``stretch`` corrects it.
    """

    normal: Floats
    offset: float
    explained: float
    error: float
    stretch: float = 1.0


def linearise(
    points: Floats, scores: Floats, hits: Array, threshold: float
) -> Linearisation | None:
    """The hyperplane that best orders the scores, if they vary. It needs more points than inputs.

    Only the order of the scores matters to the direction, so heavy tails, ties and infinite scores
    do no harm.
    """
    slope = _fit_slope(points, scores)
    if slope and slope.explained < 0.95:
        # Outside the event the score may belong to another mode, which the hits do not see.
        inner = _fit_slope(points[hits], scores[hits]) if not hits.all() else None
        if inner and inner.explained > 0.97 and inner.error < slope.error:
            slope = inner
    if slope is None:
        return None
    return replace(slope, offset=_crossing(points @ slope.normal, scores, hits, threshold))


def _fit_slope(points: Floats, scores: Floats) -> Linearisation | None:
    """The direction, by regression on the scores' ranks. The offset is left at 0."""
    n, dim = points.shape
    groups, sizes = np.unique(scores, return_inverse=True, return_counts=True)[1:]
    if len(sizes) < 2 or n < dim + 8:
        return None
    centred = points - points.mean(axis=0)
    gram = centred.T @ centred
    precision = np.trace(gram) / dim
    gram[np.diag_indices(dim)] += 1e-12 * precision
    factor = linalg.cho_factor(gram, check_finite=False)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    ordered = special.ndtri((np.arange(n) + 0.5) / n)
    for _ in range(3):
        # The score's monotone distortion is undone by giving each rank its last fitted value.
        response = (np.bincount(owners, ordered) / sizes)[groups]
        slope = linalg.cho_solve(factor, response @ centred, check_finite=False)
        fitted = centred @ slope
        ordered = np.sort(fitted)
    residual = float(((response - fitted) ** 2).sum()) / (n - dim - 1)
    noise = residual / (precision * (1 - dim / n))
    signal = float(slope @ slope) - dim * noise
    slope = denoise(slope, noise)
    length = float(np.linalg.norm(slope))
    if length == 0:
        return None
    # With a noisy normal the design point falls short, by the squared cosine of the angular error.
    tilt = float(np.clip(signal / length**2, 1.0, 2.0))
    explained, error = 1 - residual / response.var(), dim * noise / length**2
    return Linearisation(slope / length, 0.0, explained, error, tilt)


def _crossing(along: Floats, scores: Floats, hits: Array, threshold: float) -> float:
    """Where on the line the event starts: among the draws if it does, or else extrapolated."""
    if hits.any() and not hits.all():
        return float(np.quantile(along, 1 - hits.mean()))
    ranks = np.array([0.1 if hits.all() else 0.9, 0.5])
    near, far = np.quantile(along, ranks)
    edge, middle = map(float, np.sort(scores)[(ranks * len(scores)).astype(int)])
    strides = (threshold - edge) / (edge - middle) if edge != middle else np.inf
    limit = REACH * along.std() / abs(near - far)
    return float(near + (near - far) * (max(strides, 0.5) if strides < limit else limit))


def nearest_point(linearisations: tuple[Linearisation, ...]) -> Floats | None:
    """The point of least norm in all the half-spaces, if any (Lawson and Hanson, 1974)."""
    system = np.array([[*one.normal, one.offset * one.stretch] for one in linearisations]).T
    target = np.eye(1, len(system), len(system) - 1)[0]
    residual = system @ optimize.nnls(system, target)[0] - target
    return None if residual[-1] > -1e-4 else -residual[:-1] / residual[-1]
