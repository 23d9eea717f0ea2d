"""Stopping rules, results, progress and arguments."""

import dataclasses
import io
import json
import pickle
import sys
import time

import dask
import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from tests.harness import assert_agrees

normal = dr.Model(lambda x: x[:, 0], 1)


def test_monte_carlo_has_the_exact_binomial_interval():
    result = dr.estimate(normal > 2.5, dr.MonteCarlo(1e3), seed=np.int64(0))
    exact = stats.binomtest(round(result.value * 1000), 1000).proportion_ci(0.9)
    assert result.confidence_interval(0.9) == pytest.approx(exact)


def test_monte_carlo_without_a_hit():
    with pytest.warns(dr.RareWarning, match="bound"):
        result = dr.estimate(normal > 9, dr.MonteCarlo(10_000), seed=0)
    assert (result.status, result.value, result.log_value) == ("not_reached", 0, -np.inf)
    assert result.confidence_interval() == pytest.approx((0, 1 - 0.025**1e-4))
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["rel_error"] is None


def test_monte_carlo_keeps_looking_for_a_target():
    result = dr.estimate(normal > 4, dr.MonteCarlo(100), rel_error=0.2, seed=0)
    assert_agrees(result, stats.norm.sf(4), 0.2)
    assert result.calls < 1.5 / (0.2**2 * result.value)


def test_a_mean_that_was_never_seen_warns():
    with pytest.warns(dr.RareWarning, match="0 at all"):
        dr.expectation(dr.Model(lambda x: x[:, 0] > 9, 1), dr.MonteCarlo(1000), seed=0)


def test_a_mean_of_zero_does_not_chase_a_relative_error_for_ever():
    with pytest.warns(dr.RareWarning, match="near 0"):
        result = dr.expectation(normal, dr.MonteCarlo(), rel_error=0.01, seed=0)
    assert result.status == "not_reached"
    assert abs(result.value) < 4 * result.standard_error < 0.002


def test_monte_carlo_without_a_size_spends_the_budget():
    result = dr.estimate(normal > 1, dr.MonteCarlo(), max_calls=12_345, seed=0)
    assert (result.status, result.calls) == ("complete", 12_345)


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
def test_a_raised_budget_goes_on_to_the_same_bits(tmp_path):
    options = {"method": dr.Splitting(2000), "seed": 0}
    short = dr.estimate(normal > 5, **options, max_calls=6000, checkpoint=tmp_path)
    assert (short.status, short.value, short.calls) == ("budget", 0, 5600)
    assert short == dr.load(tmp_path)
    assert stats.norm.sf(5) < short.confidence_interval()[1] < 0.01
    resumed = dr.estimate(normal > 5, **options, checkpoint=tmp_path)
    assert resumed == dr.estimate(normal > 5, **options)


def test_a_looser_target_finishes_a_stored_run(tmp_path):
    options = {"method": dr.MonteCarlo(), "checkpoint": tmp_path}
    assert dr.estimate(normal > 1, **options, rel_error=1e-3, max_calls=5000).status == "budget"
    assert dr.estimate(normal > 1, **options, rel_error=0.5).calls == 5000
    assert dr.load(tmp_path).status == "complete"


@pytest.mark.parametrize("scheduler", ["synchronous", "threads"])
def test_max_time_ends_a_level_under_way(scheduler):
    calls = []

    def slow(x):
        calls.append(time.sleep(0.01))
        return x[0]

    event = dr.Model(slow, 1, vectorized=False) > 5
    with dask.config.set(scheduler=scheduler), pytest.warns(dr.RareWarning, match="max_time"):
        result = dr.estimate(event, dr.Splitting(10_000), max_time=0.2)
    assert result.status == "budget"
    assert result.calls == len(calls) < 10_000


def test_idle_threads_are_pointed_out():
    def slow(x):
        time.sleep(1.05)
        return x[:, 0]

    with dask.config.set(scheduler="threads", num_workers=4):  # noqa: SIM117
        with pytest.warns(dr.RareWarning, match="chunks=100 "):
            dr.estimate(dr.Model(slow, 1) > 0, dr.MonteCarlo(800))


def test_a_drawn_seed_repeats_the_run():
    first, second = (dr.estimate(normal > 3, dr.Splitting(1000)) for _ in range(2))
    assert first.seed != second.seed
    assert dr.estimate(normal > 3, dr.Splitting(1000), seed=first.seed) == first


def test_a_result_is_frozen_and_portable():
    result = dr.estimate(normal > 3, dr.Splitting(2000), seed=0)
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.value = 1
    with pytest.raises(ValueError, match="level"):
        result.confidence_interval(95)
    assert pickle.loads(pickle.dumps(result)) == result
    assert result.standard_error == pytest.approx(result.value * result.rel_error)
    assert result.log_value == pytest.approx(np.log(result.value))


def test_samples_follow_the_law_given_the_event():
    result = dr.estimate(normal > 1, dr.MonteCarlo(300_000), seed=0, chunks=9000)
    samples = result.samples(2000)[:, 0]
    assert len(set(samples)) > 1900
    assert stats.kstest(samples, stats.truncnorm(1, np.inf).cdf).pvalue > 1e-3
    assert result.samples(30_000).shape == (30_000, 1)


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "shown", "redrawn"),
    [
        (io.StringIO, None, False, False),
        (io.StringIO, True, True, False),
        (Terminal, None, True, True),
        (Terminal, False, False, False),
    ],
)
def test_progress_is_quiet_in_logs(monkeypatch, stream, progress, shown, redrawn):
    monkeypatch.setattr(sys, "stderr", stream())
    result = dr.estimate(normal > 3, dr.Splitting(2000), progress=progress, seed=0)
    text = sys.stderr.getvalue()
    assert (f"{result.calls:,} calls" in text) == bool(text) == text.endswith("\n") == shown
    assert ("\r" in text) == redrawn


@pytest.mark.parametrize(
    "options",
    [
        {"rel_error": 0},
        {"rel_error": np.nan},
        {"max_calls": 0},
        {"max_calls": 1.5},
        {"max_time": -1},
        {"seed": -1},
        {"seed": "a"},
        {"chunks": 0},
        {"checkpoint": 3},
        {"checkpoint": ""},
        {"progress": "yes"},
        {"method": "splitting"},
        {"method": dr.Splitting},
    ],
    ids=str,
)
def test_bad_arguments_are_named(options):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(options))}"):
        dr.estimate(normal > 3, **options)


def test_a_model_is_no_event():
    with pytest.raises(TypeError, match="model > 3"):
        dr.estimate(normal)


PUMPS = dr.RepairableSystem([{"count": 2, "failure": 0.1, "repair": 1}], lambda x: x[:, 0] == 2)


@pytest.mark.parametrize(
    ("verb", "arguments", "advice"),
    [
        (dr.estimate, [dr.Network([(0, 1)], 0.1)], "network.disconnected"),
        (dr.estimate, [PUMPS.goes_down], r"goes_down\(\)"),
        (dr.expectation, [PUMPS], "time_to_failure"),
        (dr.estimate, [dr.MarkovChain(0, np.eye(2))], "chain.reaches"),
        (dr.tail_quantile, [dr.Process(0, print, print, horizon=1), 0.1], "only probabilities"),
        (dr.tail_quantile, [normal > 3, 0.1], "Leave out the comparison"),
        (dr.estimate, [lambda x: x], r"Model\(function, inputs\)"),
    ],
)
def test_what_is_no_question_is_told_how_to_become_one(verb, arguments, advice):
    with pytest.raises(TypeError, match=advice):
        verb(*arguments)


def test_a_method_that_does_not_fit_names_those_that_do():
    with pytest.raises(TypeError, match=r"Splitting does not fit.*MonteCarlo"):
        dr.expectation(normal, dr.Splitting())
