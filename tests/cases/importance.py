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
mixed = dr.Model(
    lambda x: np.abs(x[:, 0]) * x[:, 1], [stats.norm(), stats.bernoulli(0.1), *[stats.norm()] * 16]
)
either = (dr.Model(lambda x: x[:, 0], 2) > 3) | (dr.Model(lambda x: 1e6 * x[:, 1], 2) < -3.2e6)
scales = dr.Family(exponentials, start=[1.0], bounds=(1e-3, None))
small = {"n": 2000, "pilot": 600}


def case(name, event, method, truth, error=0.1):
    return Case(name, partial(dr.estimate, event, method), truth, error, chunks=450)


shifted = dr.ImportanceSampling(stats.norm([2] * 4), n=2000)
bridge = partial(dr.expectation, examples.bridge, dr.VarianceMinimization(**small))
either_truth = 1 - stats.norm.cdf(3) * stats.norm.cdf(3.2)

CASES = [
    case("given-proposal", normals > 8, shifted, stats.norm.sf(4)),
    case("twisting", counts >= 16, dr.Twisting(**small), stats.poisson.sf(15, 5)),
    case("cross-entropy", either, dr.CrossEntropy(**small), either_truth),
    case("least-variance", mixed > 2.5, dr.VarianceMinimization(**small), 0.2 * stats.norm.sf(2.5)),
    case("own-family", waits > 12, dr.CrossEntropy(**small, family=scales), stats.gamma.sf(12, 3)),
    Case("bridge", bridge, examples.BRIDGE_MEAN, 0.007, chunks=450),
]

GENERAL = {
    "cross-entropy": dr.CrossEntropy(n=4000, pilot=1000),
    "least-variance": dr.VarianceMinimization(n=4000, pilot=1000),
}
