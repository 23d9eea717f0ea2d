"""Arithmetic on weighted points in standard normal space, for the methods that fit laws to them."""

import math

import numpy as np
from scipy import special

from dask_rare.arrays import Floats

CLIPPING_BIAS = 1e-6  # the most that clipping inputs to `limit_for` changes a probability, relative


def squared_norms(points: Floats) -> Floats:
    return np.einsum("ij,ij->i", points, points)


def unit_rows(rows: Floats) -> Floats:
    """The rows scaled to length 1. Rows of zeros stay as they are."""
    return rows / np.maximum(np.sqrt(squared_norms(rows)), 1e-300)[:, None]


def log_sum(terms: Floats) -> Floats:
    """``scipy.special.logsumexp`` over the first axis, for finite terms, at a fifth of its cost."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))


def effective_sample_size(weights: Floats) -> float:
    """Kish's effective sample size, ``sum(w)**2 / sum(w**2)``."""
    return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0


def reliability_index(log_probability: float) -> float:
    """``-Phi^-1(p)``, at least 0: the distance from the origin of a half-space of probability p."""
    return -float(special.ndtri_exp(min(log_probability, math.log(0.5))))


def limit_for(log_probability: float, dim: int) -> float:
    """The bound ``c`` on coordinates with ``2 dim Phi(-c) = CLIPPING_BIAS * p``.

    Clipping to it hardly changes an event of probability ``p``. Wide proposals would otherwise call
    the model on extreme inputs, at which it may fail.
    """
    return reliability_index(min(log_probability, 0.0) + math.log(CLIPPING_BIAS / (2 * dim)))
