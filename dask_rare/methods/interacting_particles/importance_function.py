"""Estimate an importance function: predict the final score from the whole present state.

The present score can be a poor predictor of it. An oscillator that is to end high should be low
half a period earlier, and fast a quarter earlier. A linear regression on one plain Monte Carlo
round finds that. It only ranks particles, so it biases no estimate.
"""

import numpy as np
from scipy import special, stats

from dask_rare.arrays import Floats
from dask_rare.methods.interacting_particles.tuning import LEAST_GAIN, ROWS_PER_COLUMN


def fit(features: Floats, final: Floats) -> Floats | None:
    """For each time, weights of the features that predict ``final``; None if they add little.

    ``features`` is ``(particles, times, columns)``, and its last column is the score.
    """
    usable = (final > -np.inf) & (np.abs(features) < 1e100).all(axis=(1, 2))
    if usable.sum() < ROWS_PER_COLUMN * features.shape[2] or not np.ptp(final[usable]):
        return None
    target, fitted, gain = _normal_scores(final[usable]), [], 0.0
    for columns in features[usable].transpose(1, 0, 2):
        weights, explained = _fit(columns, target)
        gain = max(gain, explained - _fit(_normal_scores(columns[:, -1])[:, None], target)[1])
        fitted.append(weights)
    return np.array(fitted) if gain > LEAST_GAIN else None


def _normal_scores(values: Floats) -> Floats:
    return special.ndtri(stats.rankdata(values) / (len(values) + 1))


def _fit(columns: Floats, target: Floats) -> tuple[Floats, float]:
    """Least squares, and the share of the variance that it explains."""
    centred, spreads = columns - columns.mean(axis=0), columns.std(axis=0)
    spreads[np.ptp(columns, axis=0) == 0] = np.inf
    weights = np.linalg.lstsq(centred / spreads, target - target.mean(), 1e-8)[0] / spreads
    return weights, float((centred @ weights).var() / target.var())
