import math

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.methods.last_particle.mixing import Poisson
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

normal = dr.Model(lambda x: x[:, 0], 2)


@pytest.mark.parametrize(("n", "p"), [(20, 1e-9), (1000, 1e-9), (200, 0.3)])
def test_the_interval_covers_poisson_counts(n, p):
    mean = -n * math.log(p)
    counts = np.arange(*stats.poisson.interval(1 - 1e-9, mean))
    found = (
        Poisson(k * math.log1p(-1 / n), math.sqrt(k / n / (n - 1)), particles=n) for k in counts
    )
    covered = [low <= p <= high for low, high in (one.interval(0.95) for one in found)]
    assert stats.poisson.pmf(counts, mean) @ covered == pytest.approx(0.95, abs=0.01)


def test_the_error_is_near_the_ideal():
    result = dr.estimate(normal > stats.norm.isf(1e-9), dr.LastParticle(1000), seed=0)
    assert_agrees(result, 1e-9, 1.2 * math.sqrt(-math.log(1e-9) / 1000))
    assert not result.warnings


def test_poor_mixing_widens_the_interval_and_warns():
    result = dr.estimate(normal > 4, dr.LastParticle(1000, moves=1), seed=0)
    assert_agrees(result, stats.norm.sf(4), 0.6)
    assert result.rel_error > 1.5 * math.sqrt(-stats.norm.logsf(4) / 1000)
    assert "Mixing is poor" in result.warnings[0]


def test_sub_populations_that_disagree_are_noticed():
    """The kernel never moves the second input, so each group ends up with its own values of it."""

    def partial(x, rng):
        x[:, 0] = 0.8 * x[:, 0] + 0.6 * rng.standard_normal(len(x))
        return x

    model = dr.Model(lambda x: x[:, 0] + x[:, 1], 2)
    result = dr.estimate(model > 5.5, dr.LastParticle(800, 20, partial), seed=0)
    assert result.details["dispersion"] > 2
    assert "Mixing is poor" in result.warnings[0]


@pytest.mark.parametrize("n", [2, 3, 20])
@pytest.mark.parametrize("score", [lambda x: x[:, 0], lambda x: np.floor(2 * x[:, 0]) / 2])
def test_very_few_particles(n, score):
    result = dr.estimate(dr.Model(score, 1) >= 2, dr.LastParticle(n), seed=0)
    low, high = result.confidence_interval(0.9999)
    assert low <= stats.norm.sf(2) <= high


def test_a_wide_plateau_costs_little_accuracy():
    """Counting the particles above it would give an error of 0.85."""
    result = dr.estimate(dr.Model(lambda x: x[:, 0] > 3, 2) >= 1, dr.LastParticle(1000), seed=0)
    assert_agrees(result, stats.norm.sf(3), 0.3)


def test_blocks_of_one_particle():
    result = dr.estimate(normal > 1.5, dr.LastParticle(30), seed=0, chunks=1)
    assert_agrees(result, stats.norm.sf(1.5), 0.5)


@pytest.mark.parametrize("score", [lambda x: np.zeros(len(x)), lambda x: np.minimum(x[:, 0], 2)])
def test_an_impossible_event_with_a_given_size(score):
    result = dr.estimate(dr.Model(score, 1) > 2, dr.LastParticle(200), seed=0)
    assert (result.status, result.value) == ("not_reached", 0.0)
    assert result.calls < 50_000
    assert 0 < result.confidence_interval()[1] < 0.02


@pytest.mark.parametrize("budget", [4426, 50_000])
def test_it_fits_a_budget(budget):
    result = dr.estimate(normal > 4.75, dr.LastParticle(), max_calls=budget, seed=0)
    assert_agrees(result, stats.norm.sf(4.75), 75 / budget**0.5)
    assert 0.7 * budget < result.calls <= budget


def test_it_fits_a_target():
    result = dr.estimate(normal > 3, dr.LastParticle(), rel_error=0.05, seed=0)
    assert_agrees(result, stats.norm.sf(3), 0.05)
    assert result.details["particles"] < 1.5 * -stats.norm.logsf(3) / 0.05**2


@pytest.mark.parametrize("settings", [{"n": 1}, {"n": 2.5}, {"moves": 0}, {"kernel": 3}])
def test_bad_settings_are_named(settings):
    with pytest.raises((ValueError, TypeError), match=next(iter(settings))):
        dr.LastParticle(**settings)


@pytest.mark.slow
@pytest.mark.study
def test_coverage_and_spread():
    runs, n, p = 100, 200, 1e-5
    event = normal > stats.norm.isf(p)
    results = [dr.estimate(event, dr.LastParticle(n), seed=seed) for seed in range(runs)]
    covered = sum(low <= p <= high for low, high in (r.confidence_interval() for r in results))
    assert stats.binomtest(covered, runs, 0.95, "less").pvalue > 1e-3
    assert np.std([r.log_value for r in results]) < 1.3 * math.sqrt(-math.log(p) / n)
