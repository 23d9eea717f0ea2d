from functools import partial

from scipy import stats

import dask_rare as dr
from tests.cases.core import by_density, normals, one_by_one, small_sum, total
from tests.harness import Case

counts = dr.Model(total, [stats.poisson(2)] * 3)


def probability(name, event, n, truth, chunks):
    return Case(name, partial(dr.estimate, event, dr.LastParticle(n)), truth, 0.3, chunks)


def quantile(name, model, chance, method, truth, error, chunks, **options):
    return Case(
        name, partial(dr.tail_quantile, model, chance, method, **options), truth, error, chunks
    )


CASES = [
    probability("last-particle", normals > 6, 400, stats.norm.sf(3), 220),
    probability("last-particle-ties", counts > 11, 200, stats.poisson.sf(11, 6), 110),
    probability("last-particle-density", by_density > 3, 200, stats.laplace.sf(3), 110),
    probability("last-particle-scalar", one_by_one > 2.5, 60, stats.norm.sf(2.5 / 2**0.5), 35),
    quantile(
        "last-particle-quantile",
        normals,
        1e-3,
        dr.LastParticle(200),
        2 * stats.norm.isf(1e-3),
        0.03,
        110,
    ),
    quantile(
        "splitting-quantile",
        small_sum,
        1e-5,
        dr.Splitting(2000),
        stats.gamma.ppf(1e-5, 3),
        0.1,
        700,
        tail="lower",
    ),
    quantile(
        "auto-quantile", normals, 1e-5, None, 2 * stats.norm.ppf(1e-5), 0.02, 1100, tail="lower"
    ),
]

GENERAL = {"last-particle": dr.LastParticle()}
