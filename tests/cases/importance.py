from functools import partial

import numpy as np
from scipy import stats

import dask_rare as dr
from dask_rare.examples import importance as examples
from tests.harness import Case


def total(x):
    return x.sum(axis=1)


def exponentials(scales):
    return stats.expon(scale=np.repeat(scales, 3))


normals = dr.Model(total, 4)
waits = dr.Model(total, [stats.expon()] * 3)
counts = dr.Model(total, [stats.poisson(2), stats.poisson(3)])
both_ends = dr.Model(lambda x: np.abs(x[:, 0]), 2) > 4
either = (dr.Model(lambda x: x[:, 0], 2) > 3) | (dr.Model(lambda x: 1e6 * x[:, 1], 2) < -3.2e6)
growth = dr.Model(lambda x: -np.exp(x.sum(axis=1)), 3)
scales = dr.Family(exponentials, start=[1.0], bounds=(1e-3, None))
small = {"n": 2000, "pilot": 600}


def case(name, event, method, truth, error=0.1):
    return Case(name, partial(dr.estimate, event, method), truth, error, chunks=450)


def mean(name, model, method, truth, error):
    return Case(name, partial(dr.expectation, model, method), truth, error, chunks=450)


shifted = dr.ImportanceSampling(stats.norm([2] * 4), n=2000)
long_wait = stats.gamma.sf(20, 3)

CASES = [
    case("given-proposal", normals > 8, shifted, stats.norm.sf(4)),
    case("twisting", counts >= 20, dr.Twisting(**small), stats.poisson.sf(19, 5)),
    case("cross-entropy", both_ends, dr.CrossEntropy(**small), 2 * stats.norm.sf(4)),
    case(
        "cross-entropy-union",
        either,
        dr.CrossEntropy(**small),
        1 - stats.norm.cdf(3) * stats.norm.cdf(3.2),
    ),
    case("least-variance", waits > 20, dr.VarianceMinimization(**small), long_wait),
    case("own-family", waits > 20, dr.CrossEntropy(**small, family=scales), long_wait, 0.15),
    mean("given-mean", waits, dr.ImportanceSampling([stats.expon(0, 1.3)] * 3, 2000), 3.0, 0.01),
    mean("twisted-mean", growth, dr.Twisting(**small), -np.exp(1.5), 0.02),
    mean("bridge", examples.bridge, dr.VarianceMinimization(**small), examples.BRIDGE_MEAN, 0.007),
]

GENERAL = {
    "cross-entropy": dr.CrossEntropy(n=4000, pilot=1000),
    "least-variance": dr.VarianceMinimization(n=4000, pilot=1000),
}
