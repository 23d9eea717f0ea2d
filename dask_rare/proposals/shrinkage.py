"""Ways to trade a little bias for much less noise in a fit. None of them touches an estimate."""

import numpy as np

from dask_rare.arrays import Floats

MANY_COORDINATES = 24
FEWEST_POINTS = 8


def from_logs(log_weights: Floats) -> Floats:
    """Weights that sum to one."""
    weights = np.exp(log_weights - log_weights.max(initial=-np.inf))
    return weights / weights.sum()


def clipped(log_weights: Floats, count: float) -> Floats:
    """Weights that sum to one, the largest cut down just enough to be worth ``count`` points.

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
    """The weights, `clipped` to be worth as many points as a fit in ``dim`` inputs needs."""
    wanted = min(len(log_weights) / 4, max(dim, 2 * np.sqrt(len(log_weights))))
    return clipped(log_weights, max(wanted, FEWEST_POINTS - 1))


def denoise(vector: Floats, noise: float) -> Floats:
    """Estimate a vector from a copy with independent errors of variance ``noise``.

    With many coordinates, their common law is estimated from the vector itself (Jiang and Zhang,
    2009), so inputs that do not matter go to zero and inputs that matter alike go to one value.
    With few, those that noise could explain are shrunk towards zero as by James and Stein.
    """
    size, energy = len(vector), float(vector @ vector)
    if noise <= 1e-20 * energy or energy == 0:
        return vector
    if energy < noise * (size + 2 * np.sqrt(2 * size)) and (vector**2).max() < 16 * noise:
        return np.zeros(size)
    if size < MANY_COORDINATES:
        small = vector * (is_small := np.abs(vector) < (1 + np.sqrt(2 * np.log(size))) * noise**0.5)
        return vector - small * min(max(is_small.sum() - 2, 0) / max(small @ small / noise, 1), 1)
    standard = vector / np.sqrt(noise)
    atoms = np.unique(np.round(2 * standard)) / 2
    if len(atoms) > min(size / 2, 200):
        return vector
    likelihood = np.exp(-0.5 * (standard[:, None] - atoms) ** 2)
    prior = np.full(len(atoms), 1 / len(atoms))
    for _ in range(40):
        prior *= (1 / (likelihood @ prior)) @ likelihood / size
    return np.sqrt(noise) * (likelihood @ (prior * atoms)) / (likelihood @ prior)
