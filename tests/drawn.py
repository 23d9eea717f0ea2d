"""Problems drawn at random, with exact answers. A fixed set would end up tuned to.

Each function takes a generator, and gives the verb's first arguments and the true value.
"""

import numpy as np
from scipy import stats

import dask_rare as dr
from tests.cases.core import total


def _score(rng, most_inputs):
    """A model, and the exact law of its score."""
    dim = int(rng.integers(2, most_inputs + 1))
    slopes = rng.standard_normal(dim)
    length = np.linalg.norm(slopes)
    choices = [
        (lambda x: x @ slopes, dim, stats.norm(scale=length)),
        (lambda x: np.abs(x @ slopes), dim, stats.halfnorm(scale=length)),
        (lambda x: (x * x).sum(axis=1), dim, stats.chi2(dim)),
        (total, [stats.expon()] * min(dim, 5), stats.gamma(min(dim, 5))),
        (lambda x: x.prod(axis=1), [stats.lognorm(0.3)] * dim, stats.lognorm(0.3 * dim**0.5)),
    ]
    score, inputs, law = choices[rng.integers(len(choices))]
    return dr.Model(score, inputs), law


def event(rng, most_inputs=12):
    (model, law), probability = _score(rng, most_inputs), 10 ** rng.uniform(-7, -3)
    return (model > law.isf(probability),), probability


def small_event(rng):
    return event(rng, 4)


def quantile(rng):
    (model, law), probability = _score(rng, 8), 10 ** rng.uniform(-7, -3)
    return (model, probability), law.isf(probability)


def mean(rng):
    slopes = rng.uniform(0.1, 0.7, rng.integers(1, 6))
    return (dr.Model(lambda x: np.exp(x @ slopes), len(slopes)),), np.exp(slopes @ slopes / 2)


def normal_sum(rng):
    dim, beta = int(rng.integers(2, 5)), rng.uniform(3, 4.5)
    return (dr.Model(total, dim) > beta * dim**0.5,), stats.norm.sf(beta)


def given_the_sum(x, i, threshold):
    return dr.truncated.normal().above(threshold - x.sum(axis=1) + x[:, i])


def long_sum(rng):
    terms, probability = int(rng.integers(5, 25)), 10 ** rng.uniform(-12, -4)
    threshold = stats.gamma.isf(probability, terms) / terms
    return (dr.SampleMean(stats.expon(), terms) > threshold,), probability


def ruin(rng):
    up, top = rng.uniform(0.25, 0.4), int(rng.integers(6, 11))
    walk = dr.Process(
        [1.0],
        lambda x, t, rng: x + np.where(rng.random(x.shape) < up, 1, -1),
        lambda x, t: x[:, 0],
        stop=lambda x, t: x[:, 0] <= 0,
    )
    odds = (1 - up) / up
    return (walk >= top,), (odds - 1) / (odds**top - 1)


def ending(rng):
    steps, beta = int(rng.integers(6, 17)), rng.uniform(2.5, 4)
    walk = dr.Process(
        0.0, lambda x, t, rng: x + rng.standard_normal(x.shape), lambda x, t: x[:, 0], horizon=steps
    )
    return (walk.final >= beta * steps**0.5,), stats.norm.sf(beta)
