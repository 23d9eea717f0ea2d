"""Means of many independent terms, with their exact probabilities.

>>> import dask_rare as dr
>>> from dask_rare.examples import sums
>>> problem = sums.two_sided_walk()
>>> result = dr.estimate(problem.event, dr.ConditionedWalk(n=2000), seed=1)
>>> abs(result.value / problem.probability - 1) < 4 * result.rel_error < 0.02
True
"""

import math

from scipy import stats

from dask_rare.examples.static import Problem
from dask_rare.models.mean import SampleMean


def normal_mean(terms: int = 100, above: float = 0.56) -> Problem:
    """The mean of standard normals is large: 1.07e-8 by default."""
    event = SampleMean(stats.norm(), terms) > above
    return Problem(event, float(stats.norm.sf(above * math.sqrt(terms))))


def exponential_mean(terms: int = 100, above: float = 1.67) -> Problem:
    """The mean of standard exponentials is large: 8.6e-9 by default."""
    event = SampleMean(stats.expon(), terms) > above
    return Problem(event, float(stats.gamma.sf(above * terms, terms)))


def two_sided_walk(terms: int = 6, above: float = 1.3, below: float = -1.31) -> Problem:
    """The mean of standard normals is far out on either side, so that no one twist serves.

    The defaults are those of Botev, L'Ecuyer and Tuffin (2013), and give 1.39e-3.
    """
    mean, law = SampleMean(stats.norm(), terms), stats.norm(0, 1 / math.sqrt(terms))
    return Problem((mean > above) | (mean < below), min(float(law.sf(above) + law.cdf(below)), 1.0))
