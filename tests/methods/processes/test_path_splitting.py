import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dask_rare as dr
from dask_rare.examples import processes as examples
from dask_rare.sampling.particles import placement
from tests.harness import assert_agrees
from tests.lattices import gaussian_step, hitting_law, position, walk

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

FAIR = {1: 0.5, -1: 0.5}
LEAPS = {-1: 0.85, 1: 0.12, 4: 0.03}
late = walk(FAIR, horizon=20) >= 16
LATE = hitting_law(FAIR, 16, 20).sum()


def empty(x, t):
    return x[:, 0] <= 0


KNOWN = {
    "lattice": (late, {}, LATE),
    "strict": (walk(FAIR, horizon=20) > 15, {"levels": range(1, 16)}, LATE),
    "downwards": (walk(FAIR, horizon=20) <= -16, {"levels": [-4, -8, -11, -14, -16]}, LATE),
    "only at the last step": (walk(FAIR, horizon=12) >= 12, {}, 0.5**12),
    "leaps": (
        walk(LEAPS, 1, stop=empty) >= 20,
        {"levels": range(2, 20), "favour": 0.05},
        hitting_law(LEAPS, 20, 500, 1, floor=0).sum(),
    ),
    "horizon and stop": (
        walk(FAIR, 1, horizon=20, stop=empty) >= 15,
        {},
        hitting_law(FAIR, 15, 20, 1, floor=0).sum(),
    ),
    "favour from step 0": (late, {"levels": range(-2, 16, 2), "favour": 0.3}, LATE),
    "favour of state and time": (late, {"favour": lambda x, t: np.exp(0.1 * (x[:, 0] - t))}, LATE),
    "importance's levels": (
        walk(FAIR, horizon=20, importance=lambda x, t: 10 * x[:, 0] - 3 * t) >= 16,
        {"levels": [20, 40, 60, 80, 100, 120]},
        LATE,
    ),
    "flat score": (
        walk(FAIR, 0, lambda x, t: x[:, 0] >= 16, horizon=20, importance=position) >= 1,
        {},
        LATE,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_probability(name):
    event, options, truth = KNOWN[name]
    assert_agrees(dr.estimate(event, dr.PathSplitting(8000, **options), seed=0), truth, 0.2)


@pytest.mark.parametrize(
    "importance",
    [lambda x, t: -x[:, 0], lambda x, t: x[:, 1], lambda x, t: 0 * t, lambda x, t: t],
    ids=["opposed", "unrelated", "constant", "the time"],
)
def test_an_importance_function_that_misleads(importance):
    def step(x, t, rng):
        return x + np.where(rng.random(x.shape) < 0.3, 1, -1)

    event = dr.Process([0, 0], step, position, horizon=30, importance=importance) >= 14
    truth = hitting_law({1: 0.3, -1: 0.7}, 14, 30).sum()
    assert_agrees(dr.estimate(event, dr.PathSplitting(20_000), seed=0), truth, 0.3)


def test_the_queue_and_the_bridge():
    queue = dr.estimate(examples.queue_overflow, dr.PathSplitting(4000), seed=0)
    assert_agrees(queue, 1.241763e-9, 0.25)
    bridge = dr.estimate(examples.brownian_bridge(100, 3) >= 3, dr.PathSplitting(4000), seed=0)
    assert_agrees(bridge, 7.562e-9, 0.15)
    assert np.median([level["fraction"] for level in bridge.levels]) == pytest.approx(0.3, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("barrier", "truth"), [(2, 2.8931e-4), (2.8, 1.2601e-7), (3.4, 7.081e-11), (4, 9.429e-15)]
)
def test_the_bridge_at_a_thousand_steps(barrier, truth):
    event = examples.brownian_bridge(1000, barrier) >= barrier
    assert_agrees(dr.estimate(event, dr.PathSplitting(20_000), seed=0), truth, 0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "truth"),
    [(examples.bridge_crossing, 7.562e-9), (examples.queue_overflow, 1.241763e-9)],
)
@pytest.mark.study
def test_intervals_cover(event, truth):
    results = [dr.estimate(event, dr.PathSplitting(4000), seed=seed) for seed in range(60)]
    low, high = np.array([result.confidence_interval() for result in results]).T
    covered = int(np.sum((low <= truth) & (truth <= high)))
    assert stats.binomtest(covered, 60, 0.95, alternative="less").pvalue > 0.005
    assert np.median(high / low) < 4


@pytest.mark.slow
@pytest.mark.study
def test_tiny_populations_are_unbiased_with_their_extinctions():
    event, method = walk(FAIR, horizon=8) >= 6, dr.PathSplitting(6, keep=0.5, favour=0.5)
    values = np.array([dr.estimate(event, method, seed=seed).value for seed in range(400)])
    assert 0.2 < np.mean(values == 0) < 0.9
    assert abs(values.mean() - hitting_law(FAIR, 6, 8).sum()) < 4 * stats.sem(values) < 0.025


def test_extinction_is_reported_with_a_bound():
    result = dr.estimate(late, dr.PathSplitting(100, levels=[2, 15.5]), seed=0)
    assert (result.status, result.value, result.paths) == ("not_reached", 0, None)
    assert "No particle reached the level 15.5" in result.warnings[0]
    assert LATE < result.confidence_interval()[1] < 0.2
    assert result.levels[-1]["fraction"] == 0


def test_a_collapsed_genealogy_warns():
    result = dr.estimate(examples.queue_overflow, dr.PathSplitting(60), seed=0)
    low, high = result.confidence_interval(0.99)
    assert low <= 1.241763e-9 <= high
    assert result.warnings


@pytest.mark.slow
def test_a_probability_far_below_the_point_of_giving_up():
    def step(x, t, rng):
        return x + np.where(rng.random(x.shape) < 0.05, 1, -1000)

    event = dr.Process(1, step, position, stop=empty) >= 41
    assert_agrees(dr.estimate(event, dr.PathSplitting(10_000), seed=0), 0.05**40, 0.4)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"n": 1}, ValueError, "n must"),
        ({"keep": 1.5}, ValueError, "keep"),
        ({"paths": -1}, ValueError, "paths"),
        ({"favour": -1}, ValueError, "favour"),
        ({"favour": "early"}, TypeError, "favour"),
        ({"levels": [3, 2]}, ValueError, "levels must rise"),
        ({"levels": [2, 30]}, ValueError, "levels must rise"),
        ({"favour": lambda x, t: 0.0 * t}, dr.ModelError, "favour returned no positive"),
        ({"n": 1e13}, ValueError, "memory"),
    ],
)
def test_bad_settings(options, error, words):
    with pytest.raises(error, match=words):
        dr.estimate(late, dr.PathSplitting(**{"n": 100, **options}))


def test_methods_that_do_not_fit_name_those_that_do():
    process = dr.Process(0, gaussian_step, position, horizon=3)
    with pytest.raises(TypeError, match="Use Auto, InteractingParticles"):
        dr.estimate(process.final >= 1, dr.PathSplitting())
    with pytest.raises(TypeError, match="Use Auto, PathSplitting"):
        dr.estimate(process >= 1, dr.InteractingParticles())


@settings(deadline=None, max_examples=60)
@given(st.lists(st.sampled_from([-np.inf, 0.0, 1.0, 2.5]), min_size=2, max_size=40), st.data())
def test_a_level_always_leaves_some_particle_behind(values, data):
    wanted = data.draw(st.integers(1, len(values) - 1))
    reached = np.count_nonzero(np.array(values) >= placement.threshold(np.array(values), wanted))
    assert reached < len(values)
    assert reached or len(set(values)) == 1
