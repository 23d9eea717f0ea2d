"""Linear forecasts of the event from the whole state. They only rank particles, so bias nothing."""

from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.sampling.ensemble import tuning


def bounded(x: Array) -> Floats:
    return np.clip(x.astype(float), -1e100, 1e100)


def discriminant(shift: Floats, spread: Floats) -> Floats:
    """Fisher's direction, from a population with this covariance towards those that succeed."""
    scales = np.sqrt(np.diag(spread))
    scales[scales <= 1e-12 * np.abs(shift)] = np.inf
    ridged = spread / scales / scales[:, None] + tuning.RIDGE * np.eye(len(shift))
    return np.linalg.solve(ridged, shift / scales) / scales


def of_final_score(snapshots: list[Any], last: Any, scores: Floats) -> Floats:
    """By time, the directions that forecast each linear piece of the final score.

    Each is the regression of the next time's forecast on the parents' states, as in dynamic
    programming. That uses every particle, where the ancestors of the hits would be few.
    """
    x, values = bounded(last.x), bounded(scores)
    is_high = values >= np.median(values)
    slopes = _pieces(x[is_high], values[is_high])
    found = np.zeros((len(snapshots), tuning.FORECASTS, x.shape[1]))
    for time, one in reversed([*enumerate(snapshots)]):
        # A child's share of its parent's weight undoes the selections in between.
        shares = np.minimum(last.weights / one.weights[last.parents], tuning.WINDOW)
        slopes = _fit(bounded(one.x)[last.parents], bounded(last.x) @ slopes, shares)[0]
        slopes /= np.maximum(np.abs(slopes).max(axis=0), 1e-300)
        found[time, : slopes.shape[1]], last = slopes.T, one
    return found


def _fit(x: Floats, y: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The slopes and intercepts of weighted least squares, for each column of ``y``."""
    weights = weights / (weights.sum() or 1.0)
    centre, mean, roots = weights @ x, weights @ y, np.sqrt(weights)[:, None]
    scales = np.where(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0), np.inf)
    slopes: Array = np.linalg.lstsq(roots * (x - centre) / scales, roots * (y - mean), 1e-8)[0]
    slopes /= scales[:, None]
    return slopes, mean - centre @ slopes


def _pieces(x: Floats, y: Floats) -> Floats:
    """The slopes of a few planes whose maximum fits ``y`` (Magnani and Boyd, 2009)."""
    labels, best, least = np.zeros(len(y), dtype=int), np.zeros((x.shape[1], 1)), np.inf
    for count in range(1, tuning.FORECASTS + 1):
        for _ in range(tuning.REFITS if count > 1 else 1):
            fits = [_fit(x, y[:, None], 1.0 * (labels == piece)) for piece in np.unique(labels)]
            slopes, intercepts = map(np.hstack, zip(*fits, strict=True))
            planes = x @ slopes + intercepts
            labels = planes.argmax(axis=1)
        misfits = y - planes.max(axis=1)
        if misfits.var() < tuning.PIECE_GAIN * least:
            best, least = slopes, misfits.var()
        if least <= tuning.RIDGE**2 * y.var():
            break
        # A new plane starts around the point that lies furthest above the others.
        scales = np.where(x.std(axis=0) > 0, x.std(axis=0), np.inf)
        distances = (((x - x[misfits.argmax()]) / scales) ** 2).sum(axis=1)
        labels[distances <= np.quantile(distances, tuning.NEW_PIECE)] = count
    return best
