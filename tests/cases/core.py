from functools import partial

import numpy as np
from scipy import stats

import dask_rare as dr
from tests.harness import Case


def total(x):
    return x.sum(axis=1)


def autoregress(x, rng):
    return 0.8 * x + 0.6 * rng.standard_normal(x.shape)


normals = dr.Model(total, 4)
small_sum = dr.Model(total, [stats.expon()] * 3)
by_density = dr.Model(
    total,
    dr.Density(lambda n, rng: rng.laplace(size=(n, 1)), lambda x: -np.abs(x).sum(axis=1)),
)
one_by_one = dr.Model(lambda a, b: a + b, {"a": stats.norm(), "b": stats.norm()}, vectorized=False)
either = (dr.Model(lambda x: x[:, 0], 2) > 3) | (dr.Model(lambda x: 1e6 * x[:, 1], 2) < -3.2e6)


def case(name, event, method, truth, error=0.3, chunks=700):
    return Case(name, partial(dr.estimate, event, method), truth, error, chunks)


CASES = [
    case("monte-carlo", normals > 4, dr.MonteCarlo(20_000), stats.norm.sf(2), 0.06, 7000),
    case("splitting", small_sum < 0.05, dr.Splitting(2000), stats.gamma.cdf(0.05, 3)),
    case("given-levels", normals > 8, dr.Splitting(2000, levels=[3, 5, 6.5]), stats.norm.sf(4)),
    case("uneven-chains", normals > 6, dr.Splitting(1999, keep=0.3), stats.norm.sf(3)),
    case("kernel", normals > 7, dr.Splitting(2000, kernel=autoregress), stats.norm.sf(3.5)),
    case("metropolis", by_density > 8, dr.Splitting(10_000), stats.laplace.sf(8), chunks=3500),
    case("scalar", one_by_one > 4, dr.Splitting(1000), stats.norm.sf(4 / 2**0.5), chunks=300),
    case("union", either, dr.Splitting(2000), 1 - stats.norm.cdf(3) * stats.norm.cdf(3.2)),
    Case("mean", partial(dr.expectation, small_sum, dr.MonteCarlo(5000)), 3.0, 0.01, 1800),
]

GENERAL = {"splitting": dr.Splitting(4000)}
