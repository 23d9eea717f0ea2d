from functools import partial

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.examples import static
from dask_rare.methods.auto import adaptation
from dask_rare.sampling.design_points import multistart
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

PROBLEMS = static.CLASSIC | static.HARD | {"axis-5": static.axis_plane}
COSTLY = ["oblique-1000", "portfolio-252", "three-of-8", "ackley-5", "failures-40", "boolean-40"]


def first(x):
    return x[:, 0]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] if name in COSTLY else []) for name in PROBLEMS],
)
def test_every_example_needs_far_fewer_calls_than_splitting(name):
    problem = PROBLEMS[name]()
    result = dr.estimate(problem.event, rel_error=0.03, seed=0)
    assert_agrees(result, problem.probability, 0.03)
    assert result.details["chosen"] == "importance sampling"
    assert result.calls < 200_000  # splitting takes from one to ten million


def test_a_budget_alone_is_spent_and_the_counted_batches_make_the_value():
    result = dr.estimate(static.plane(101).event, max_calls=4000, seed=0)
    assert_agrees(result, 1e-6, 0.05)
    assert result.calls == 4000
    values, draws = zip(
        *((row["value"], row["draws"]) for row in result.levels if row.get("counted")), strict=True
    )
    assert np.average(values, weights=draws) == pytest.approx(result.value)
    assert sum(draws) == result.details["counted_draws"]


def test_the_default_target_is_two_percent():
    assert_agrees(dr.estimate(static.two_sided().event, seed=0), 6.184686e-6, 0.02)


def test_a_common_event_gets_monte_carlo():
    result = dr.estimate(dr.Model(first, 50) > 0.5, seed=0)
    assert_agrees(result, stats.norm.sf(0.5), 0.02)
    assert result.details["chosen"] == "Monte Carlo"


def test_inputs_known_by_a_density_get_splitting():
    law = dr.Density(lambda n, rng: rng.laplace(size=(n, 1)), lambda x: -np.abs(x[:, 0]))
    result = dr.estimate(dr.Model(first, law) > 8, max_calls=50_000, seed=0)
    assert_agrees(result, stats.laplace.sf(8), 0.3)
    assert result.details["chosen"] == "splitting"
    assert "standard" in result.details["reason"]


def test_an_event_of_many_thin_layers_falls_back_on_splitting():
    event = dr.Model(lambda x: np.cos(40 * x.sum(axis=1)), 30) > np.cos(1e-3)
    result = dr.estimate(event, max_calls=60_000, seed=0)
    assert result.details["chosen"] == "splitting"
    assert_agrees(result, 1e-3 / np.pi, 0.4)


def test_a_search_that_misses_a_mode_is_caught_by_the_pilot(monkeypatch):
    monkeypatch.setattr(adaptation, "with_defence", lambda mixture, beta: mixture)
    monkeypatch.setattr(multistart, "explored", lambda run, state, size: None)
    result = dr.estimate(dr.Model(lambda x: abs(x[:, 0]), 40) > 3, rel_error=0.02, seed=0)
    assert_agrees(result, 2 * stats.norm.sf(3), 0.02)


def test_a_budget_too_small_for_the_modes_widens_the_interval_and_warns():
    problem = static.oblique_planes(30, [5.0] * 20)
    result = dr.estimate(problem.event, max_calls=2500, seed=0)
    low, high = result.confidence_interval(0.999)
    assert low < problem.probability < high
    assert result.warnings


@pytest.mark.parametrize("threshold", [2.0, 5.0])
def test_a_boolean_score_is_enough(threshold):
    result = dr.estimate(dr.Model(lambda x: first(x) > threshold, 5) > 0, rel_error=0.05, seed=0)
    assert_agrees(result, stats.norm.sf(threshold), 0.05)


def test_a_very_rare_event_fits_a_very_small_budget():
    result = dr.estimate(dr.Model(first, 3) > 13.3, max_calls=300, seed=0)
    assert_agrees(result, stats.norm.sf(13.3), 0.15)


def test_the_model_is_not_called_on_absurd_inputs():
    def fragile(x):
        assert np.abs(x).max() < 8
        return first(x)

    result = dr.estimate(dr.Model(fragile, 2) > 4.5, max_calls=30_000, seed=0)
    assert_agrees(result, stats.norm.sf(4.5), 0.02)


@pytest.mark.parametrize("max_calls", [1, 7, 50, 300, 1100])
def test_any_budget_is_kept(max_calls):
    result = dr.estimate(dr.Model(first, 2) > 2.5, max_calls=max_calls, seed=0)
    assert result.calls <= max_calls
    assert result.confidence_interval(0.9999)[1] > stats.norm.sf(2.5)


@pytest.mark.parametrize(("before", "after"), [(20_000, 40_000), (100, 40_000)])
def test_a_larger_budget_resumes(before, after, tmp_path):
    problem = static.oblique_planes(10, (4.0, 4.2, 4.4))
    ask = partial(dr.estimate, problem.event, seed=0, checkpoint=tmp_path)
    ask(max_calls=before)
    result = ask(max_calls=after)
    assert result.calls == after
    assert_agrees(result, problem.probability, 0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "goal", "error"),
    [
        ("plane-5", {"max_calls": 4000}, 0.02),
        ("axis-5", {"max_calls": 4000}, 0.08),
        ("decoy-2", {"rel_error": 0.05}, 0.07),
        ("largest-10", {"rel_error": 0.05}, 0.07),
        ("hidden-40", {"rel_error": 0.02}, 0.03),
        ("small-sum-20", {"rel_error": 0.05}, 0.07),
    ],
)
@pytest.mark.study
def test_intervals_cover(name, goal, error):
    problem = PROBLEMS[name]()
    results = [dr.estimate(problem.event, seed=seed, **goal) for seed in range(40)]
    low, high = np.array([result.confidence_interval(0.95) for result in results]).T
    covered = int(((low <= problem.probability) & (problem.probability <= high)).sum())
    assert stats.binomtest(covered, 40, 0.95, alternative="less").pvalue > 0.001
    ratios = np.array([result.value for result in results]) / problem.probability
    assert np.mean((ratios - 1) ** 2) < error**2
