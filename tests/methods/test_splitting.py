import dask
import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from tests.harness import assert_agrees

normal = dr.Model(lambda x: x[:, 0], 1)


def ackley(x):
    ripples = np.exp(np.cos(2 * np.pi * x).mean(axis=1))
    return 20 * (1 - np.exp(-0.2 * np.linalg.norm(x, axis=1) / np.sqrt(5))) + np.e - ripples


@pytest.mark.parametrize("budget", [40_000, 200_000])
def test_without_a_size_it_spends_the_budget(budget):
    result = dr.estimate(normal > 4, dr.Splitting(n=None), max_calls=budget, seed=0)
    assert 0.85 * budget < result.calls <= budget
    assert_agrees(result, stats.norm.sf(4), 40 / budget**0.5)


@pytest.mark.parametrize("threshold", [3, 4, 5, 6])
def test_gaussian_tails(threshold):
    result = dr.estimate(normal > threshold, dr.Splitting(100_000), seed=threshold)
    assert_agrees(result, stats.norm.sf(threshold), 0.07)


@pytest.mark.parametrize(
    ("threshold", "truth"),
    [(8, 3.965e-3), (9, 1.579e-4), (10, 2.166e-6), (11, 8.344e-9), (12, 6.56e-12)],
)
def test_ackley(threshold, truth):
    """The true values are from 10^7 radial importance samples."""
    event = dr.Model(ackley, 5) > threshold
    result = dr.estimate(event, dr.Splitting(100_000), rel_error=0.1, seed=threshold)
    assert_agrees(result, truth, 0.1)


def test_far_in_a_non_normal_tail():
    result = dr.estimate(
        dr.Model(lambda x: x[:, 0], stats.expon()) > 92, dr.Splitting(30_000), seed=0
    )
    assert_agrees(result, np.exp(-92), 0.3)


@pytest.mark.filterwarnings("ignore:Only about")
def test_below_the_smallest_float():
    with pytest.warns(dr.RareWarning, match="log_value"):
        result = dr.estimate(normal > 40, dr.Splitting(3000), seed=0)
    assert (result.status, result.value) == ("complete", 0)
    assert result.log_value == pytest.approx(stats.norm.logsf(40), rel=0.02)
    assert result.confidence_interval()[1] > 0


def test_a_narrow_event():
    event = dr.Model(lambda x: np.abs(x[:, 0] - 1), 1) < 1e-12
    assert_agrees(dr.estimate(event, dr.Splitting(), seed=0), 2e-12 * stats.norm.pdf(1), 0.4)


@pytest.mark.slow
def test_intervals_cover():
    truth, runs = stats.norm.sf(5), 150
    results = [dr.estimate(normal > 5, dr.Splitting(3000), seed=seed) for seed in range(runs)]
    covered = sum(low <= truth <= high for low, high in (r.confidence_interval() for r in results))
    ratios = np.array([result.value for result in results]) / truth
    assert stats.binomtest(covered, runs, 0.95, alternative="less").pvalue > 0.001
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios)
    assert 0.7 < np.median([result.rel_error for result in results]) / ratios.std() < 1.4


@pytest.mark.slow
@pytest.mark.study
def test_small_rounds_leave_no_bias():
    result = dr.estimate(normal > 4, dr.Splitting(200), rel_error=0.03, seed=0)
    assert_agrees(result, stats.norm.sf(4), 0.03)
    assert result.details["rounds"] > 100


def test_a_collapsed_ancestry_widens_the_interval_and_warns():
    with pytest.warns(dr.RareWarning, match="descendants"):
        result = dr.estimate(normal > 6, dr.Splitting(100), seed=0)
    low, high = result.confidence_interval()
    assert high / low > np.exp(2 * 3 * result.rel_error)


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.parametrize(("n", "keep"), [(20, 0.1), (20, 0.01), (20, 0.99), (2, 0.5)])
@pytest.mark.parametrize("chunks", [None, 1, 7, 1e9])
def test_tiny_populations(n, keep, chunks):
    result = dr.estimate(normal > 1.5, dr.Splitting(n, keep), chunks=chunks, seed=0)
    low, high = result.confidence_interval(0.999)
    assert low <= stats.norm.sf(1.5) <= high


def test_levels_are_recorded_in_the_users_units():
    result = dr.estimate(normal < -4, dr.Splitting(levels=np.array([-1.5, -3, -4])), seed=0)
    assert [entry["threshold"] for entry in result.levels] == pytest.approx([-1.5, -3, -4])
    assert result.value == pytest.approx(np.prod([entry["fraction"] for entry in result.levels]))


def test_levels_too_far_apart_are_reported():
    with pytest.warns(dr.RareWarning, match="No particle reached the level 7"):
        result = dr.estimate(normal > 8, dr.Splitting(1000, levels=[1, 7]), seed=0)
    assert result.status == "not_reached"
    assert stats.norm.sf(8) < result.confidence_interval()[1] < 0.01


def test_a_kernel_for_discrete_inputs():
    def redraw_one(x, rng):
        x[np.arange(len(x)), rng.integers(30, size=len(x))] = rng.random(len(x)) < 0.3
        return x

    event = dr.Model(lambda x: x.sum(axis=1), [stats.bernoulli(0.3)] * 30) >= 20
    result = dr.estimate(event, dr.Splitting(40_000, kernel=redraw_one), seed=0)
    assert_agrees(result, stats.binom.sf(19, 30, 0.3), 0.25)


def test_metropolis_never_scores_outside_the_support():
    def score(x):
        assert (x > 0).all()
        return x.sum(axis=1)

    law = dr.Density(
        lambda n, rng: rng.exponential(size=(n, 3)),
        lambda x: np.where((x > 0).all(axis=1), -x.sum(axis=1), -np.inf),
    )
    result = dr.estimate(dr.Model(score, law) < 0.01, dr.Splitting(20_000), seed=0)
    assert_agrees(result, stats.gamma.cdf(0.01, 3), 0.3)


def test_metropolis_refuses_whole_numbers():
    law = dr.Density(lambda n, rng: rng.poisson(3, (n, 1)), lambda x: -x[:, 0])
    with pytest.raises(ValueError, match="kernel"):
        dr.estimate(dr.Model(lambda x: x[:, 0], law) > 20, dr.Splitting())


@pytest.mark.parametrize("kernel", [lambda x, rng: x[:, 0], lambda x, rng: x * np.nan, lambda x: x])
def test_a_faulty_kernel(kernel):
    with pytest.raises(dr.ModelError, match="kernel"):
        dr.estimate(normal > 4, dr.Splitting(100, kernel=kernel))


@pytest.mark.parametrize(
    "settings",
    [
        {"keep": 1.5},
        {"keep": 0},
        {"n": 1},
        {"n": 10.5},
        {"levels": [2, 1]},
        {"levels": [1, 9]},
        {"levels": [np.nan]},
        {"n": 1e15},
    ],
    ids=str,
)
def test_refusals_name_the_argument(settings, tmp_path):
    with pytest.raises(ValueError, match=f"^{next(iter(settings))}"):
        dr.estimate(normal > 4, dr.Splitting(**settings), checkpoint=tmp_path / "run")
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
def test_same_bits_on_one_worker_and_on_two(one_worker, two_workers):
    inputs = stats.multivariate_normal(np.zeros(250), 0.5 + 0.5 * np.eye(250))
    event = dr.Model(lambda x: x.mean(axis=1), inputs) > 2.2
    results = []
    for scheduler in "synchronous", "threads", one_worker, two_workers:
        with dask.config.set(scheduler=scheduler):
            results.append(dr.estimate(event, dr.Splitting(5000), seed=3))
    assert results == results[:1] * 4
