import math
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import dask_rare as dr
from dask_rare.models.mean import intervals_of
from tests.harness import assert_agrees

MEAN = dr.SampleMean(stats.norm(), 1)
THRESHOLDS = [-math.inf, -1.0, 0.0, 1.0, math.inf]


def test_the_score_is_the_mean_of_the_transform():
    x = np.random.default_rng(0).normal(size=(5, 7))
    assert dr.SampleMean(stats.norm(), 7, np.cos).score(x) == pytest.approx(np.cos(x).mean(axis=1))


@pytest.mark.parametrize(
    ("terms", "mean"),
    [
        ([0.1, 0.2, 0.3], 0.2),
        ([0.1, 0.2, -0.3], 0.0),
        ([0.4, 0.7, 1.0], 0.7),
        ([1 / 3, 1 / 3, 1], 5 / 9),
        ([math.e] * 3, math.e),
        ([1e-30, 2e-30, 3e-30], pytest.approx(2e-30, abs=0)),
    ],
)
def test_means_tie_as_on_paper_in_any_order(terms, mean):
    scores = dr.SampleMean(stats.norm(), 3).score(np.array(list(permutations(terms))))
    assert scores.tolist() == [mean] * 6


@pytest.mark.parametrize("method", [dr.Twisting(4000), dr.Splitting(4000)], ids=repr)
def test_other_methods_take_it(method):
    result = dr.estimate(dr.SampleMean(stats.expon(), 4) > 4, method, seed=1)
    assert_agrees(result, stats.gamma.sf(16, 4), 0.2)


comparisons = st.builds(
    lambda relation, threshold: getattr(MEAN, relation)(threshold),
    st.sampled_from(["__gt__", "__ge__", "__lt__", "__le__"]),
    st.sampled_from(THRESHOLDS),
)
events = st.recursive(
    comparisons,
    lambda parts: st.builds(
        lambda a, b, both: a & b if both else a | b, parts, parts, st.booleans()
    ),
    max_leaves=6,
)


@given(events)
def test_intervals_are_the_event(event):
    intervals = intervals_of(event)
    for x in np.arange(-1.5, 2, 0.5).tolist():
        happens = eval(event.formula(), {"score": x, "inf": math.inf})
        assert sum(low <= x <= high for low, high in intervals) == happens


@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ((3, 10), TypeError, "law"),
        (([stats.norm()], 10), TypeError, "law"),
        ((stats.multivariate_normal([0, 0]), 10), TypeError, "law"),
        ((stats.norm([0, 1]), 10), ValueError, "same law"),
        ((stats.norm(), 0), ValueError, "terms"),
        ((stats.norm(), 2.5), ValueError, "terms"),
        ((stats.norm(), 10, 2), TypeError, "transform"),
    ],
)
def test_bad_arguments_are_named(arguments, error, cause):
    with pytest.raises(error, match=cause):
        dr.SampleMean(*arguments)


def test_a_transform_of_one_number_gets_advice_that_it_can_follow():
    with pytest.raises(dr.ModelError, match=r"np\.vectorize"):
        dr.estimate(dr.SampleMean(stats.norm(), 10, lambda x: max(x, 0)) > 5, dr.MonteCarlo(10))
