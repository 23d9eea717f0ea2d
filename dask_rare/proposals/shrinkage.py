"""Weight clipping and shrinkage: a little bias for much less noise, in fits and never estimates."""

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.proposals import tuning


def from_logs(log_weights: Floats) -> Floats:
    """Normalised weights from their logarithms."""
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return weights / weights.sum()


def clipped(log_weights: Floats, count: float) -> Floats:
    """Normalised ``min(w, c)``, for the largest ``c`` that gives an effective size of ``count``.

    This is the clipping of Koblents and Míguez (2015). A fit to clipped weights moves part of the
    way from the proposal to the target.
    """
    ordered = np.sort(log_weights)
    capped = np.arange(len(ordered))[::-1]
    sums = np.exp(np.logaddexp.accumulate(ordered) - ordered) + capped
    squares = np.exp(np.logaddexp.accumulate(2 * ordered) - 2 * ordered) + capped
    enough = np.flatnonzero(sums**2 / squares >= count)
    return from_logs(np.minimum(log_weights, ordered[enough[-1] if len(enough) else 0]))


def fitting_weights(log_weights: Floats, dim: int) -> Floats:
    """The weights, `clipped` to the effective sample size that a fit in ``dim`` inputs needs."""
    n = len(log_weights)
    wanted = min(tuning.CLIPPED_SHARE * n, max(dim, tuning.CLIPPED_ROOTS * np.sqrt(n)))
    return clipped(log_weights, max(wanted, tuning.FEWEST_POINTS - 1))


def denoise(vector: Floats, noise: float) -> Floats:
    """Estimate a vector from a copy with independent errors of variance ``noise``.

    With many coordinates, their common law is estimated from the vector itself (Jiang and Zhang,
    2009), so inputs that do not matter go to zero and inputs that matter alike go to one value.
    With few, those that noise could explain are shrunk towards zero as by James and Stein.
    """
    size, energy = len(vector), float(vector @ vector)
    if noise <= 1e-20 * energy or energy == 0:
        return vector
    is_short = energy < noise * (size + tuning.NOISE_SDS * np.sqrt(2 * size))
    if is_short and (vector**2).max() < tuning.OUTLIER_SQUARE * noise:
        return np.zeros(size)
    if size < tuning.MANY_COORDINATES:
        small = vector * (is_small := np.abs(vector) < (1 + np.sqrt(2 * np.log(size))) * noise**0.5)
        return vector - small * min(max(is_small.sum() - 2, 0) / max(small @ small / noise, 1), 1)
    standard = vector / np.sqrt(noise)
    atoms = np.unique(np.round(tuning.ATOMS_PER_SD * standard)) / tuning.ATOMS_PER_SD
    if len(atoms) > min(size / 2, tuning.MOST_ATOMS):
        return vector
    likelihood = np.exp(-0.5 * (standard[:, None] - atoms) ** 2)
    prior = np.full(len(atoms), 1 / len(atoms))
    for _ in range(tuning.PRIOR_STEPS):
        prior *= (1 / (likelihood @ prior)) @ likelihood / size
    return np.sqrt(noise) * (likelihood @ (prior * atoms)) / (likelihood @ prior)
