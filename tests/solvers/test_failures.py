"""Retries, and what becomes of the points that still fail."""

import itertools
import sys
import time
import warnings

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.engine import calls, identity
from dask_rare.engine.run import Goal, Run
from dask_rare.models.subject import Question
from tests.harness import Interruption, assert_agrees, interrupt_after

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

SF = stats.norm.sf


@pytest.fixture
def no_pause(monkeypatch):
    monkeypatch.setattr(calls, "_FIRST_PAUSE", 0.0)


def flaky(share, seed=0, **options):
    rng = np.random.default_rng(seed)

    def solve(x):
        if options.get("vectorized"):
            return np.where(rng.random(len(x)) < share, np.nan, x.sum(axis=1))
        if rng.random() < share:
            raise OSError("no licence")
        return x.sum()

    return dr.Model(solve, 4, **{"vectorized": False} | options)


@pytest.mark.parametrize("vectorized", [False, True])
def test_retries_give_the_bits_of_a_sound_solver(no_pause, vectorized):
    sound, retried = (
        dr.estimate(flaky(share, retries=8, vectorized=vectorized) > 8, max_calls=60, seed=1)
        for share in (0.0, 0.1)
    )
    assert retried == sound and not retried.failures


def test_a_batch_that_raises_is_retried_whole(no_pause):
    count = itertools.count()
    model = dr.Model(lambda x: x[:, 0] if next(count) % 2 else 1 / 0, 1, retries=1)
    assert dr.estimate(model > 1, dr.MonteCarlo(100), seed=1).calls == 100 and next(count) == 2


def test_the_pause_grows_and_the_error_counts_the_tries():
    times = []
    model = dr.Model(
        lambda x: times.append(time.monotonic()) or np.nan, 1, vectorized=False, retries=3
    )
    with pytest.raises(dr.ModelError, match=r"NaN at x=\[.*last of 4 tries"):
        dr.estimate(model > 1, seed=1)
    assert (np.diff(times) >= [0.1, 0.2, 0.4]).all()


def test_a_flaky_solver_always_resumes(tmp_path):
    for seed in range(12):
        event = flaky(0.2, seed, on_failure="safe") > 6
        options = {"method": dr.Splitting(100), "seed": seed, "checkpoint": tmp_path / str(seed)}
        with pytest.raises(Interruption):
            dr.estimate(event, progress=interrupt_after(2), **options)
        assert dr.estimate(event, **options).status != "running"


def test_a_failed_point_in_an_old_store_recognises_nothing():
    def recheck(score):
        run = Run(Question("probability", dr.Model(score, 1) > 1), Goal(), 1, None)
        stored = {"x": np.array([[1.0], [2.0], [3.0]]), "score": np.array([[1.0, np.nan, 3.0]])}
        identity.require_same_behaviour("old", run, (stored,))

    recheck(lambda x: x[:, 0])
    recheck(lambda x: np.where(x[:, 0] == 3, np.nan, x[:, 0]))
    with pytest.raises(dr.CheckpointError, match="model has changed"):
        recheck(lambda x: 2 * x[:, 0])
    with pytest.raises(dr.ModelError, match="fails at every point"):
        recheck(lambda x: np.nan * x[:, 0])


@pytest.mark.parametrize("call", [100, 700, 3000, 9000])
@pytest.mark.parametrize("method", [dr.Auto(), dr.Splitting(3000), dr.CrossEntropy(5000)])
def test_one_passing_failure_is_no_mode(method, call):
    count = itertools.count()

    def score(x):
        return np.where([next(count) == call for _ in x], np.nan, x[:, 0])

    result = dr.estimate(dr.Model(score, 1, on_failure="event") > 5, method, seed=1)
    assert_agrees(result, SF(5), 0.4)
    assert result.calls == next(count) < 50_000 and result.failures == 1
    assert "not when it was called there again" in result.warnings[-1]


def failing_beyond(limit, column=1, **options):
    return dr.Model(lambda x: np.where(x[:, column] > limit, np.nan, x[:, 0]), 2, **options)


def test_a_region_of_failures_in_the_event_is_still_found():
    result = dr.estimate(failing_beyond(4.0, on_failure="event") > 4.2, seed=1)
    assert_agrees(result, SF(4) + SF(4.2), 0.02)
    assert result.details["value_if_event"] == pytest.approx(result.value)
    assert result.details["value_if_safe"] == pytest.approx(SF(4.2), rel=0.15)


@pytest.mark.parametrize("on_failure", ["safe", "event"])
@pytest.mark.parametrize(
    "method", [dr.MonteCarlo(200_000), dr.Splitting(50_000), dr.CrossEntropy(50_000), dr.Auto()]
)
def test_the_value_both_ways(method, on_failure):
    model = failing_beyond(3.0, column=0, on_failure=on_failure)
    other = dr.Model(lambda x: x[:, 1], 2)
    for event, more in ((model > 2.7, 0.0), ((model > 2.7) | (other > 3), SF(3))):
        result = dr.estimate(event, method, seed=1)
        assert result.details[f"value_if_{on_failure}"] == pytest.approx(result.value)
        assert result.details["value_if_safe"] == pytest.approx(SF(2.7) - SF(3) + more, rel=0.2)
        assert result.details["value_if_event"] == pytest.approx(SF(2.7) + more, rel=0.2)
        assert "if they are safe" in result.warnings[-1]


@pytest.mark.parametrize("vectorized", [False, True])
def test_exit_is_a_failure_of_the_model(vectorized):
    def score(x):
        return sys.exit() if (x > 1).any() else x.sum(axis=-1)

    with pytest.raises(dr.ModelError, match=r"(?s)SystemExit.*x=\[1"):
        dr.estimate(dr.Model(score, 1, vectorized=vectorized) > 0, dr.MonteCarlo(20), seed=1)
    model = dr.Model(score, 1, vectorized=vectorized, on_failure="safe")
    assert dr.estimate(model > 0, dr.MonteCarlo(50), seed=1).failures


STUDY = [pytest.mark.slow, pytest.mark.study]


def oscillator(seen):
    """The nonlinear oscillator of Echard, Gayton and Lemaire, with a probability of 1.5e-8."""
    means, deviations = (
        np.array([1, 1, 0.1, 0.5, 0.45, 1]),
        np.array([0.05, 0.1, 0.01, 0.05, 0.075, 0.2]),
    )

    def margin(x):
        seen.append(np.abs((x - means) / deviations).max())
        m, c1, c2, r, force, time = x.T
        with np.errstate(invalid="ignore"):
            frequency = np.sqrt((c1 + c2) / m)
        return 3 * r - np.abs(2 * force / (m * frequency**2) * np.sin(frequency * time / 2))

    return dr.Model(margin, stats.norm(means, deviations)) <= 0


@pytest.mark.parametrize(
    ("budget", "seeds"),
    [(300, 2), pytest.param(2000, 2, marks=pytest.mark.slow), (3000, 2)]
    + [pytest.param(budget, 10, marks=STUDY) for budget in (300, 500, 1000, 2000)],
)
def test_a_solver_is_not_sent_where_it_cannot_matter(budget, seeds):
    for seed in range(seeds):
        seen = []
        result = dr.estimate(oscillator(seen), max_calls=budget, seed=seed)
        assert result.status != "running" and (budget < 1000 or max(seen) < 9.5)


def test_a_failure_far_out_is_noted_and_bounded():
    sound = dr.estimate(failing_beyond(np.inf) > 3, seed=1)
    result = dr.estimate(failing_beyond(4.6) > 3, seed=1)
    assert_agrees(result, SF(3), 0.02)
    bound = result.details["failed_region_probability"]
    assert (
        result.failures and SF(4.6) / 10 < bound < SF(3) / 30 and "far out" in result.warnings[-1]
    )
    assert result.confidence_interval()[1] == result._estimate.inner.interval(0.95)[1] + bound
    assert not sound.warnings


@pytest.mark.parametrize("limit", [3.0, 6.5])
def test_a_failure_that_could_matter_still_stops_the_run(limit):
    with pytest.raises(dr.ModelError, match="NaN at"):
        dr.estimate(failing_beyond(limit, column=0) > limit + 0.5, seed=1)


def test_noise_is_reported_before_the_first_step():
    rng, said = np.random.default_rng(0), []
    event = dr.Model(lambda x: x[:, 0] + rng.normal(size=len(x)), 1) > 6
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dr.estimate(event, max_calls=3000, seed=1, progress=lambda _: said.append(len(caught)))
    assert said[:2] == [0, 1] and sum("cannot be trusted: " in str(x.message) for x in caught) == 1


@pytest.mark.parametrize(
    "option", [{"retries": -1}, {"retries": 1.5}, {"timeout": 0}, {"isolated": "yes"}]
)
def test_bad_options(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        dr.Model(np.sum, 1, **option)
