"""What all inputs promise, and what is refused."""

import json
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import cloudpickle
import numpy as np
import pytest
from scipy import stats

from dask_rare.errors import ModelError
from dask_rare.models.inputs import (
    Conditional,
    Density,
    GaussianCopula,
    Joint,
    NatafCopula,
    StudentCopula,
    as_inputs,
)


def mixed():
    return [
        stats.lognorm(0.5),
        stats.norm(1, 2),
        stats.gamma(3, 1, 2),
        stats.bernoulli(0.3),
        stats.lognorm(0.2, scale=5),
        stats.uniform(2, 3),
        stats.gamma(3),
        stats.bernoulli(0.9),
        stats.truncnorm(0, 2),
        stats.truncnorm(-np.inf, 1),
        stats.poisson(4),
        stats.uniform(),
        stats.norm(),
    ]


def normal_draws(n, rng):
    return rng.normal(size=(n, 2))


def normal_logpdf(x):
    return -(x * x).sum(axis=1) / 2


DIFFERENT = [
    lambda: 2,
    lambda: 3,
    mixed,
    lambda: [stats.norm(), stats.norm(0, 1 + 1e-12)],
    lambda: {"a": stats.norm(), "b": stats.norm()},
    lambda: {"b": stats.norm(), "a": stats.norm()},
    lambda: stats.uniform(0, 2),
    lambda: stats.uniform(0, 3),
    lambda: stats.rv_histogram(([1, 2], [0, 1, 2])),
    lambda: stats.rv_histogram(([2, 1], [0, 1, 2])),
    lambda: stats.rv_discrete(values=([1, 2], [0.4, 0.6])),
    lambda: stats.rv_discrete(values=([1, 3], [0.4, 0.6])),
    lambda: stats.exp(stats.Normal(mu=1, sigma=2)),
    lambda: stats.exp(stats.Normal(mu=1, sigma=3)),
    lambda: Joint(2, 0.5),
    lambda: Joint(2, 0.6),
    lambda: Joint(2, StudentCopula(0.5, 4)),
    lambda: Joint(2, StudentCopula(0.5, 5)),
    lambda: Joint([stats.expon()] * 2, 0.5),
    lambda: Joint([stats.expon()] * 2, NatafCopula(0.5)),
    lambda: [stats.norm(), stats.norm(), 1],
    lambda: [stats.norm(), stats.norm(), 2],
    lambda: [stats.norm(), 1, stats.norm()],
    lambda: {"a": [stats.norm()] * 2},
    lambda: [Joint(2, 0.5), stats.norm()],
    lambda: [stats.norm(), Joint(2, 0.5)],
    lambda: Joint(2, GaussianCopula(0.5, rank="kendall")),
    lambda: {"a": stats.norm(), "b": Conditional(lambda a: stats.norm(a))},
    lambda: {"a": stats.norm(), "b": Conditional(lambda a: stats.norm(1.001 * a))},
    lambda: Density(normal_draws, normal_logpdf),
    lambda: Density(lambda n, rng: rng.laplace(size=(n, 2)), lambda x: -abs(x).sum(axis=1)),
]


@pytest.mark.parametrize("make", DIFFERENT)
def test_inputs_built_twice_or_pickled_are_the_same(make):
    inputs = as_inputs(make())
    points = inputs.draw(50, np.random.default_rng(1))
    kept = points.copy()
    x = inputs.to_physical(points, pytest.fail)
    assert x.shape == (50, inputs.size)
    assert not np.shares_memory(x, points)
    np.testing.assert_array_equal(points, kept)
    assert inputs.to_physical(points[:0], pytest.fail).shape == (0, inputs.size)
    assert "0x" not in json.dumps(inputs.describe())
    for twin in as_inputs(make()), cloudpickle.loads(cloudpickle.dumps(inputs)):
        assert twin.same_as(inputs)
        assert twin.describe() == inputs.describe()
        np.testing.assert_array_equal(twin.to_physical(points, pytest.fail), x)
        np.testing.assert_array_equal(twin.logpdf(x), inputs.logpdf(x))


def test_different_inputs_are_told_apart():
    for first, second in combinations([as_inputs(make()) for make in DIFFERENT], 2):
        assert not first.same_as(second)
        assert not second.same_as(first)
        assert first.describe() != second.describe()


@pytest.mark.parametrize(
    "spelling",
    [
        np.int64(3),
        3.0,
        [stats.norm()] * 3,
        (stats.norm, stats.Normal(), stats.norm(loc=0, scale=1)),
        stats.norm(np.zeros(3)),
        [stats.Normal(mu=[0, 0], sigma=1), stats.norm()],
        stats.multivariate_normal(np.zeros(3)),
        Joint(3, np.eye(3)),
    ],
)
def test_spellings_of_three_normals(spelling):
    inputs = as_inputs(spelling)
    assert inputs.same_as(as_inputs(3))
    assert as_inputs(3).same_as(inputs)
    assert inputs.describe() == ["3 x norm()"]
    assert len(inputs.marginals) == 3


def test_grouped_columns_keep_their_own_laws():
    laws, inputs = mixed(), as_inputs(mixed())
    points = inputs.draw(300, np.random.default_rng(1))
    x = inputs.to_physical(points, pytest.fail)
    quantiles = [law.ppf(stats.norm.cdf(u)) for law, u in zip(laws, points.T, strict=True)]
    np.testing.assert_allclose(x.T, quantiles, rtol=1e-8)
    low, high, discrete = inputs.support()
    np.testing.assert_array_equal(np.c_[low, high], [law.support() for law in laws])
    assert list(np.flatnonzero(discrete)) == [3, 7, 10]
    x[0, 2], x[1, 10] = 0.5, 2.5
    logs = [
        law.logpmf(column) if is_discrete else law.logpdf(column)
        for law, column, is_discrete in zip(laws, x.T, discrete, strict=True)
    ]
    np.testing.assert_allclose(inputs.logpdf(x), np.sum(logs, axis=0))
    assert np.isneginf(inputs.logpdf(x[:2])).all()


def test_bits_do_not_depend_on_the_batch_or_the_thread():
    inputs = as_inputs(mixed())
    points = 5 * inputs.draw(400, np.random.default_rng(1))
    batches = np.split(points, [1, 2, 5, 12, 100, 333])
    with ThreadPoolExecutor(4) as pool:
        parts = list(pool.map(lambda batch: inputs.to_physical(batch, pytest.fail), batches))
    np.testing.assert_array_equal(np.vstack(parts), inputs.to_physical(points, pytest.fail))


class Unnormalised(stats.rv_continuous):
    def _pdf(self, x):
        return 2 * np.exp(-x)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (0, ValueError, "at least 1"),
        (2.5, ValueError, "whole"),
        (True, TypeError, "whole"),
        ("norm", TypeError, "not str"),
        (None, TypeError, "not NoneType"),
        ([], ValueError, "empty"),
        ({}, ValueError, "empty"),
        ({1: stats.norm()}, TypeError, "strings"),
        ([stats.norm(), "2"], TypeError, r"\[1\] must be a SciPy distribution"),
        ({"a": stats.norm(), "b": True}, TypeError, r"\['b'\] must be.*not bool"),
        ({"a": stats.norm(), "b": np.inf}, ValueError, "must be finite"),
        ({"a": 1, "b": stats.norm(2, 0)}, ValueError, "all are constants"),
        ({"a": stats.norm(), "b": stats.lognorm(0.1, scale=0)}, ValueError, "scale"),
        ({"a": Density(normal_draws, normal_logpdf)}, TypeError, "all the inputs"),
        ({"a": []}, ValueError, "empty"),
        (np.arange(9.0), TypeError, "raw data.*no tail.*Fit"),
        ({"a": [1.2, 3.4]}, TypeError, r"\['a'\] is raw data"),
        ([stats.ecdf([1, 2])], TypeError, "raw data"),
        ({"a": stats.gaussian_kde([1, 2, 4])}, TypeError, "tail is that of the kernel.*Fit"),
        (stats.dirichlet([1, 2]), TypeError, "Density"),
        (stats.Normal, TypeError, "call it"),
        (stats.gamma, TypeError, r"gamma\(a=\.\.\.\)"),
        ({"load": stats.norm(0, -1)}, ValueError, r"\['load'\].*scale"),
        (stats.norm(np.nan), ValueError, "location"),
        (stats.gamma(-1), ValueError, "out of range"),
        (stats.gamma(np.inf), ValueError, "finite"),
        (stats.lognorm(np.nan), ValueError, "NaN"),
        (stats.bernoulli(1.5), ValueError, "out of range"),
        (stats.truncnorm(2, 1), ValueError, "out of range"),
        (stats.Normal(mu=0, sigma=-1), ValueError, "scale"),
        (stats.make_distribution(stats.gamma)(a=-1), ValueError, "out of range"),
        (stats.norm(np.zeros((2, 2))), ValueError, "1-D"),
        ({"a": stats.norm([0, 1]), "a[1]": 2}, ValueError, "both by itself and in a vector"),
        (stats.exp(stats.Normal(mu=[0, 1], sigma=1)), ValueError, "one law per input"),
        (stats.multivariate_normal([0, np.nan]), ValueError, "finite mean"),
        (Unnormalised(a=0), ValueError, "integrates to 2"),
    ],
)
def test_bad_inputs_are_refused_by_name(given, error, message):
    with pytest.raises(error, match=f"proposal.*{message}"):
        as_inputs(given, "proposal")


def test_a_density_works_in_physical_space():
    law = stats.multivariate_normal([5, 6, 7])
    inputs = Density(lambda n, rng: law.rvs(n, random_state=rng), law.logpdf)
    assert (inputs.standard, inputs.dim, inputs.marginals) == (False, 3, None)
    for n in 0, 1, 4:
        x = inputs.draw(n, np.random.default_rng(1))
        assert x.shape == (n, 3)
        np.testing.assert_array_equal(inputs.to_physical(x, pytest.fail), x)
        np.testing.assert_allclose(inputs.logpdf(x), stats.norm([5, 6, 7]).logpdf(x).sum(axis=1))
    assert Density(lambda n, rng: rng.normal(size=n), stats.norm.logpdf).size == 1


@pytest.mark.parametrize(
    ("sample", "logpdf", "message"),
    [
        (3, normal_logpdf, "sample must be a function"),
        (lambda n, rng: rng.normal(size=(2, n)), normal_logpdf, r"shape \(n, d\)"),
        (lambda n, rng: np.full((n, 2), np.nan), normal_logpdf, "sample returned NaN"),
        (lambda n, rng: normal_draws(n, np.random.default_rng()), normal_logpdf, "from rng"),
        (normal_draws, lambda x: -x * x, "logpdf must return shape"),
        (normal_draws, lambda x: x[:, 0] * np.nan, "logpdf returned nan"),
        (normal_draws, lambda x: x[:, 0] - np.inf, "which sample drew"),
    ],
)
def test_bad_densities_are_refused(sample, logpdf, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Density(sample, logpdf)


def test_a_density_that_fails_later_shows_where():
    inputs = Density(normal_draws, lambda x: np.where(x[:, 0] > 9, np.nan, 0))
    with pytest.raises(ModelError, match=r"nan at \[10"):
        inputs.logpdf(np.array([[0.0, 0], [10, 1]]))
    with pytest.raises(ModelError, match="logpdf raised ZeroDivisionError") as caught:
        Density(normal_draws, lambda x: 1 / 0)
    assert "1 / 0" in caught.value.frames
