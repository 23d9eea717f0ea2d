"""Means over an event, from a weighted sample of it, with errors that respect its correlation.

The mean of h is the ratio m = sum(w h) / sum(w). Points of one family may be correlated, and
families are independent, so by the delta method its variance is that of a cluster sample (Cochran,
1977, "Sampling Techniques", chapter 9)::

    K / (K - 1) * sum over families of (sum of w (h - m) / sum(w))**2

for K effective families. For subset simulation this is the estimator of Chan and Lai (2013).
"""

import numpy as np
from scipy import sparse

from dask_rare.arrays import Array, Floats
from dask_rare.results.sample import Sample
from dask_rare.stats import allowances


def event_means(sample: Sample, values: Floats) -> tuple[Floats, Floats, Floats]:
    """For each column of ``values``: its mean, the standard error, and the degrees of freedom.

    The errors are NaN if the sample does not say which of its points are independent.
    """
    weights = sample.weights
    means = weights @ values
    if sample.families is None:
        return means, np.full_like(means, np.nan), np.full_like(means, np.nan)
    owners = np.unique(sample.families, return_inverse=True)[1]
    by_family = sparse.csr_array((weights, (owners, np.arange(len(weights)))))
    centred, totals = values - means, np.bincount(owners, weights)
    squares, concentration = (by_family @ centred) ** 2, float(totals @ totals)
    if concentration > 1 - 1e-9:
        return means, np.full_like(means, np.inf), np.ones_like(means)
    variances = squares.sum(axis=0) / (1 - concentration)
    variances += allowances.next_largest(np.sqrt(squares.max(axis=0)), 1.0) ** 2
    variances += sample.unseen**2 * (np.abs(weights) @ centred**2)
    relative = squares / np.maximum(squares.sum(axis=0), 1e-300)  # for Satterthwaite's formula
    dfs = 2 / np.maximum((relative**2).sum(axis=0), 1e-9)
    return means, np.sqrt(variances), np.minimum(dfs, 1 / concentration - 1)


def event_shares(sample: Sample, holds: Array) -> tuple[Floats, Floats]:
    """The share of the event in which each column ``holds``, and its error.

    The error allows for a family on the side that none fell on, so it is never 0.
    """
    shares, errors, _ = event_means(sample, holds.astype(float))
    if sample.families is not None:
        totals = np.bincount(sample.families, sample.weights)
        errors = np.hypot(errors, allowances.unseen_misses(1 / (totals @ totals)))
    return shares.clip(0.0, 1.0), errors
