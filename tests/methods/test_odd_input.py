"""Events and scores that trip estimators up."""

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from tests.harness import assert_agrees, general_methods

pytestmark = [
    pytest.mark.parametrize("method", general_methods()),
    pytest.mark.filterwarnings("ignore::dask_rare.RareWarning"),
]

tail = stats.norm.sf


def first(x):
    return x[:, 0]


def total(x):
    return x.sum(axis=1)


def test_certain_event(method):
    result = dr.estimate(dr.Model(first, stats.uniform()) > -1, method, seed=0)
    low, high = result.confidence_interval()
    assert result.status == "complete"
    assert result.value == pytest.approx(1.0, abs=1e-12)
    assert 0.9 < low <= high == pytest.approx(1.0, abs=1e-12)
    assert high <= 1


def test_common_event(method):
    assert_agrees(dr.estimate(dr.Model(first, 2) > 0.5, method, seed=0), tail(0.5), 0.1)


IMPOSSIBLE = {
    "constant": dr.Model(lambda x: np.zeros(len(x)), 2) > 1,
    "constant, strict": dr.Model(lambda x: np.ones(len(x)), 2) > 1,
    "bounded input": dr.Model(first, stats.uniform()) > 1.5,
    "bounded score": dr.Model(lambda x: -(x**2).sum(axis=1), 2) > 1,
    "clipped": dr.Model(lambda x: np.minimum(x[:, 0], 3), 2) > 3,
    "beyond infinity": dr.Model(lambda x: np.where(x[:, 0] > 2, np.inf, x[:, 0]), 1) > np.inf,
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_impossible_event(method, name):
    result = dr.estimate(IMPOSSIBLE[name], method, seed=0)
    low, high = result.confidence_interval()
    assert (result.status, result.value, low) == ("not_reached", 0.0, 0.0)
    assert 0 < high < 0.05
    assert result.warnings
    assert result.calls < 300_000
    assert len(result.samples(5)) == 0


def test_a_plateau_hides_the_event_but_the_bound_holds(method):
    result = dr.estimate(dr.Model(lambda x: x[:, 0] > 6, 1) >= 1, method, seed=0)
    low, high = result.confidence_interval(0.9999)
    assert low <= tail(6) <= high


whole = dr.Model(lambda x: np.floor(x[:, 0]).astype(int), 2)
counts = dr.Model(total, [stats.poisson(2)] * 3)
loads = {"strength": stats.lognorm(0.2, scale=300), "load": stats.lognorm(0.3, scale=70)}
KNOWN = {
    "whole, >=": (whole >= 3, tail(3)),
    "whole, >": (whole > 3, tail(4)),
    "whole, <": (whole < -3, tail(3)),
    "whole, <=": (whole <= -3, tail(2)),
    "boolean": (dr.Model(lambda x: x[:, 0] > 2, 2) >= 1, tail(2)),
    "clipped": (dr.Model(lambda x: np.clip(x[:, 0], 0, 4), 2) >= 4, tail(4)),
    "infinite": (
        dr.Model(lambda x: np.where(abs(x) > 3.5, np.copysign(np.inf, x), x), 1) > 9,
        tail(3.5),
    ),
    "poisson, >": (counts > 17, stats.poisson.sf(17, 6)),
    "poisson, >=": (counts >= 17, stats.poisson.sf(16, 6)),
    "named": (
        dr.Model(lambda strength, load: strength - load, loads) < 0,
        tail(np.log(300 / 70) / np.hypot(0.2, 0.3)),
    ),
    "pareto": (dr.Model(first, stats.pareto(1.5)) > 1000, 1000**-1.5),
    "correlated": (
        dr.Model(total, stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 2]])) > 11,
        tail(4),
    ),
    "intersection": (
        (dr.Model(first, 2) > 2) & (dr.Model(lambda x: 1e-9 * x[:, 1], 2) > 2.5e-9),
        tail(2) * tail(2.5),
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_probability(method, name):
    event, truth = KNOWN[name]
    assert_agrees(dr.estimate(event, method, seed=0), truth, 0.3)


def test_samples_are_in_the_event_in_physical_units(method):
    result = dr.estimate(KNOWN["named"][0], method, seed=0)
    strength, load = result.samples(50).T
    assert result.names == ("strength", "load")
    assert len(load) == 50
    assert (strength < load).all()
    assert 100 < np.median(load) < 300


@pytest.mark.parametrize("choice", ["event", "safe"])
def test_failed_points_count_as_told(method, choice):
    model = dr.Model(lambda x: np.where(x[:, 1] > 1.5, np.nan, x[:, 0]), 2, on_failure=choice)
    result = dr.estimate(model > 2, method, seed=0)
    assert_agrees(result, tail(2) * tail(-1.5) + (choice == "event") * tail(1.5), 0.3)
    assert result.failures > 0
    assert any(f"{result.failures:,}" in message for message in result.warnings)


def test_calls_are_counted_and_a_score_may_overwrite_its_argument(method):
    rows = []

    def vandal(x):
        rows.append(len(x))
        value = x[:, 0].copy()
        x[:] = 1e9
        return value

    result = dr.estimate(dr.Model(vandal, 2) > 3, method, seed=0)
    assert result == dr.estimate(dr.Model(first, 2) > 3, method, seed=0)
    assert result.calls == sum(rows)
