import math
import re
from dataclasses import replace
from decimal import Decimal

import pytest
from scipy import special, stats

import dask_rare as dr
from dask_rare.display import report
from dask_rare.results.context import Asked
from dask_rare.results.estimates import Binomial, Bound, LogStudent, Student

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
line = dr.Model(lambda x: x[:, 0], 1)


def made(estimate, kind="probability", status="complete"):
    return dr.Result(kind, status, "Splitting", 12345, 0, 1, estimate, _asked=Asked("score > 4.0"))


def words(result):
    card = result._repr_html_().replace("<sup>", "^").replace("</sup>", "")
    return " ".join(re.sub(r"<[^>]*>", " ", card).split())


@pytest.mark.parametrize("index", [-3.0, 0.0, 3.8, 37.0, 45.0, 1000.0])
def test_the_reliability_index_inverts_the_normal_tail(index):
    result = made(LogStudent(float(special.log_ndtr(-index)), 0.1))
    assert result.reliability_index == pytest.approx(index, rel=1e-9, abs=1e-12)
    assert result.to_dict()["reliability_index"] == result.reliability_index


def test_the_reliability_index_where_there_is_no_probability():
    assert made(Bound()).reliability_index == math.inf
    assert made(Binomial(5, 5)).reliability_index == -math.inf
    assert math.isnan(made(Student(0.01, 0.001), "expectation").reliability_index)


def test_a_probability():
    result = replace(made(LogStudent(math.log(2e-5), 0.05)), warnings=("Raise n.",))
    assert words(result) == (
        "Probability: score &gt; 4 complete 2.00 × 10^−5 95% interval 1.81 × 10^−5 to "
        "2.21 × 10^−5 reliability index 4.11 relative error 5.0% model calls 12,345 "
        "method Splitting Warning Raise n."
    )


@pytest.mark.parametrize("log_value", [-700.0, -744.0, -2000.0, 500 * math.log(0.1) - 1e-9, -1e5])
def test_probabilities_beyond_floats_keep_their_digits(log_value):
    result = made(LogStudent(log_value, 0.1))
    for spelled, sigmas in zip(report.figures(result, 5), (0, -1.96, 1.96), strict=True):
        assert float(Decimal(spelled).ln()) == pytest.approx(log_value + 0.1 * sigmas, abs=1e-4)
    assert report.figures(result, 5)[0] in repr(result)
    assert f"10^−{-Decimal(report.figures(result, 3)[0]).adjusted()} 95%" in words(result)


@pytest.mark.parametrize("status", ["not_reached", "budget", "running"])
def test_a_bound_is_not_shown_as_a_value(status):
    shown = words(made(Bound(misses=10_000), status=status))
    assert "below 3.69 × 10^−4" in shown
    assert f"reliability index above {math.floor(100 * stats.norm.isf(3.69e-4)) / 100}" in shown
    assert status.replace("_", " ") in shown
    assert "relative error" not in shown


def test_an_interval_that_reaches_zero_is_not_narrowed():
    class FromZero(LogStudent):
        def interval(self, level):
            return 0.0, 3e-6

    assert report.figures(made(FromZero(math.log(1e-6), 0.5)), 3) == ("1e-06", "0", "3e-06")


def test_a_mean_has_the_digits_that_its_error_needs():
    result = made(Student(-1_000_000.123, 0.01), "expectation")
    assert "−1,000,000.12" in words(result)
    assert "-1000000.14" in report.text(result)
    assert "reliability" not in words(result) + report.text(result)


@pytest.mark.parametrize(("tail", "side"), [("upper", "above"), ("lower", "below")])
def test_a_quantile_from_start_to_end(tail, side):
    steps = []
    dr.tail_quantile(line, 1e-6, dr.Splitting(3000), tail=tail, seed=1, progress=steps.append)
    first, second, last = words(steps[0]), words(steps[1]), words(steps[-1])
    assert first.startswith(f"Quantile of the {tail} tail at probability 1e-06 running searching")
    assert f"running {side} " in second
    assert f"complete {steps[-1].value:.2f}"[:-1].replace("-", "−") in last
    assert not any(re.search(r"nan|\binf|reliability", words(step)) for step in steps)
    assert not any("nan" in report.text(step) for step in steps)
    assert f"Quantile of the {tail} tail at probability 1e-06" in report.text(steps[-1])
