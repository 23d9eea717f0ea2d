"""The tail curve on a result."""

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

METHODS = {
    "splitting": dr.Splitting(5000),
    "glimpsed": dr.Splitting(40_000),
    "last-particle": dr.LastParticle(500),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
shifted = dr.Model(lambda x: 10 + 2 * x[:, 0], 2)


def assert_tracks(curve, thresholds, truth, factor, **options):
    low, high = curve.band(thresholds, 0.9999, **options)
    assert ((low <= truth) & (truth <= high)).all()
    assert (high <= factor * low).all()
    value = curve.probability(thresholds, **options)
    assert ((low <= value) & (value <= high)).all()


@every_method
@pytest.mark.parametrize("sign", [1, -1])
def test_every_threshold_on_the_way(method, sign):
    result = dr.estimate(shifted > 20 if sign > 0 else shifted < 0, method, seed=0)
    curve, depths = result.curve, np.linspace(-2, 5, 57)
    assert curve.tail == ("upper" if sign > 0 else "lower")
    assert_tracks(curve, 10 + 2 * sign * depths, stats.norm.sf(depths), 12)
    assert curve.probability(10 + 10 * sign) == pytest.approx(result.value, rel=1e-9)
    assert (np.diff(curve.probability(curve.thresholds)) <= 0).all()
    assert curve.band(10, 0.5)[1] < curve.band(10, 0.99)[1]


@every_method
def test_steps_of_a_discrete_score(method):
    law, counts = stats.poisson(4), np.arange(13)
    curve = dr.estimate(dr.Model(lambda x: x[:, 0], law) > 12, method, seed=0).curve
    assert_tracks(curve, counts, law.sf(counts), 10)
    assert_tracks(curve, counts, law.sf(counts - 1), 10, inclusive=True)
    assert curve.probability(counts + 0.7) == pytest.approx(curve.probability(counts))


def test_beyond_the_scores_seen_there_are_only_bounds():
    curve = dr.estimate(shifted > 14, dr.Splitting(2000), seed=0).curve
    assert (curve.probability(40), curve.band(40)[0], curve.band(-40)[1]) == (0.0, 0.0, 1.0)
    assert 0 < curve.band(40)[1] < 0.01
    with pytest.raises(ValueError, match="threshold"):
        curve.probability(np.nan)


def test_rounds_narrow_the_band():
    one = dr.estimate(shifted > 16, dr.Splitting(2000), seed=0).curve
    many = dr.estimate(shifted > 16, dr.Splitting(2000), rel_error=0.04, seed=0).curve
    depths = np.linspace(-1, 3, 17)
    assert_tracks(many, 10 + 2 * depths, stats.norm.sf(depths), 1.7)
    assert np.ptp(many.band(14)) < 0.6 * np.ptp(one.band(14))


@pytest.mark.slow
def test_a_deep_curve_stays_small_and_loads(tmp_path):
    result = dr.estimate(shifted > 34, dr.Splitting(4000), seed=0, checkpoint=tmp_path)
    curve, grid = dr.load(tmp_path).curve, np.linspace(10, 34, 25)
    assert len(curve.thresholds) <= 256
    assert np.array_equal(curve.band(grid), result.curve.band(grid))
    assert curve.log_probability(34) == pytest.approx(result.log_value)


def test_a_combined_event_has_none():
    assert dr.estimate((shifted > 14) | (shifted < 6), dr.Splitting(500), seed=0).curve is None
