"""Comparisons, and their unions and intersections."""

import operator

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.models.events import least_score, signed
from dask_rare.models.scale import Scale
from tests.harness import assert_agrees

tail = stats.norm.sf
RELATIONS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}
AWKWARD = np.array([-np.inf, -1e300, -1.0, -5e-324, -0.0, 0.0, 5e-324, 1.0, 1e300, np.inf])


def column(index, transform=lambda y: y, inputs=3):
    return dr.Model(lambda x: transform(x[:, index]), inputs)


@pytest.mark.parametrize("relation", RELATIONS)
@pytest.mark.parametrize("threshold", AWKWARD)
def test_the_signed_form_is_the_comparison(relation, threshold):
    sign, target = least_score(relation, threshold)
    inside = RELATIONS[relation](AWKWARD, threshold)
    assert (signed(AWKWARD, sign) >= target).tolist() == inside.tolist()
    scale = Scale((-3.0, -1e-200, 1e200), (-9.0, -2.0, 0.0))
    assert (scale.margin(signed(AWKWARD, sign), target) >= 0).tolist() == inside.tolist()


def test_the_number_may_stand_on_the_left():
    assert repr(np.float64(3) < column(0)) == repr(3 < column(0)) == "Event(score > 3.0)"  # noqa: SIM300


UNITS = {
    "pascals": (lambda y: 2e8 + 3e7 * y),
    "nanometres": (lambda y: 1e-9 * y),
    "heavy tail": (lambda y: np.exp(5 * y)),
    "saturating": (lambda y: -np.exp(-3 * y)),
}


@pytest.mark.parametrize("units", UNITS)
def test_a_union_keeps_both_modes_in_any_units(units):
    transform = UNITS[units]
    event = (column(0) < -5.5) | (column(1, transform) > transform(5.5))
    result = dr.estimate(event, dr.Splitting(20_000), seed=0)
    assert_agrees(result, 2 * tail(5.5), 0.2)
    assert 0.2 < np.mean(result.samples()[:, 0] < -5.5) < 0.8


@pytest.mark.parametrize("units", UNITS)
def test_an_intersection_in_any_units(units):
    transform = UNITS[units]
    event = (column(0) < -4) & (column(1, transform) > transform(4))
    assert_agrees(dr.estimate(event, dr.Splitting(), seed=0), tail(4) ** 2, 0.35)


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        (((column(0) > 3) | (column(1) > 3)) & (column(2) > 3), (1 - tail(-3) ** 2) * tail(3)),
        (((column(0) > 3) & (column(1) > 3)) | (column(2) > 4.6), tail(3) ** 2 + tail(4.6)),
        ((column(0, np.tanh) > 2) | (column(1) > 5), tail(5)),
        ((column(0, np.zeros_like) > 2) | (column(1) > 5), tail(5)),
        ((column(0) > -1) & (column(1) > 5), tail(-1) * tail(5)),
        (((same := column(0)) > 4) & (same < 4.001), tail(4) - tail(4.001)),
    ],
    ids=["or in and", "and in or", "one impossible", "one constant", "one common", "window"],
)
def test_nested_and_lopsided_events(event, truth):
    assert_agrees(dr.estimate(event, dr.Splitting(), seed=0), truth, 0.3)


def test_a_contradiction_is_not_reached():
    model = column(0)
    with pytest.warns(dr.RareWarning, match="impossible"):
        result = dr.estimate((model > 2) & (model < 1), dr.Splitting(1000), seed=0)
    assert (result.status, result.value) == ("not_reached", 0)


def test_each_model_is_called_once_a_point():
    rows = {"a": 0, "b": 0}

    def counted(name):
        def score(x):
            rows[name] += len(x)
            return x[:, 0]

        return dr.Model(score, 1)

    a, b = counted("a"), counted("b")
    result = dr.estimate((a > 3) | (a < -3) | (b > 4), dr.Splitting(2000), seed=0)
    assert rows == {"a": result.calls, "b": result.calls}


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.parametrize("budget", [10, 1003, 13_360])
def test_calibration_fits_any_budget(budget):
    event = (column(0) > 3) | (column(1) > 3)
    result = dr.estimate(event, dr.Splitting(1000), max_calls=budget, seed=0)
    low, high = result.confidence_interval(0.9999)
    assert result.calls <= budget
    assert low <= 1 - tail(-3) ** 2 <= high


def test_refusals():
    with pytest.raises(ValueError, match="same inputs"):
        (column(0) > 1) | (column(0, inputs=[stats.expon()] * 3) > 1)
    with pytest.raises(TypeError, match="parentheses"):
        (column(0) > 1) & 3
    with pytest.raises(TypeError, match="neither true nor false"):
        1 < column(0) < 2  # noqa: B015
    with pytest.raises(ValueError, match="levels"):
        dr.estimate((column(0) > 1) | (column(1) > 1), dr.Splitting(levels=[0]))


def test_comparisons_without_parentheses_are_told_so():
    model = dr.Model(lambda x: x[:, 0], 1)
    with pytest.raises(TypeError, match="parentheses"):
        model > 3.0 | model < -3  # noqa: B015
    with pytest.raises(TypeError, match="parentheses"):
        model > 3 & model < 4  # noqa: B015
