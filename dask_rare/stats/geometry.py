"""Arithmetic on weighted points in standard normal space, for the methods that fit laws to them."""

import math

import numpy as np
from scipy import special

from dask_rare.arrays import Floats

#: The most that holding inputs within `limit_for` can change a probability, relative to it.
CLIPPING_BIAS = 1e-6


def squared_norms(points: Floats) -> Floats:
    return np.einsum("ij,ij->i", points, points)


def unit_rows(rows: Floats) -> Floats:
    """The rows at length 1. Those of length 0 stay."""
    return rows / np.maximum(np.sqrt(squared_norms(rows)), 1e-300)[:, None]


def log_sum(terms: Floats) -> Floats:
    """``scipy.special.logsumexp`` over the first axis, for finite terms, at a fifth of its cost."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def effective_sample_size(weights: Floats) -> float:
    """How many equally weighted points these weights are worth."""
    return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0


def reliability_index(log_probability: float) -> float:
    """The distance from the origin of a half-space with this probability."""
    return -float(special.ndtri_exp(min(log_probability, math.log(0.5))))


def limit_for(log_probability: float, dim: int) -> float:
    """The size of a coordinate beyond which it cannot matter to an event of this probability.

    Wide laws would otherwise call the model on absurd inputs, which it may not survive.
    """
    return reliability_index(min(log_probability, 0.0) + math.log(CLIPPING_BIAS / (2 * dim)))
