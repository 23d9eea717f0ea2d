import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.sampling.particles.placement import selection_times
from tests.harness import Interruption, assert_agrees, interrupt_after
from tests.lattices import gaussian_step, position, walk

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

TAIL = stats.norm.sf(4)


def final(score=position, **options):
    return dr.Process([0, 0], gaussian_step, score, horizon=9, **options).final


KNOWN = {
    "walk": (final() <= -12, TAIL),
    "heavy tail": (final(lambda x, t: np.exp(3 * x[:, 0])) >= np.exp(36), TAIL),
    "misled": (final(importance=lambda x, t: -x[:, 0]) >= 12, TAIL),
    "flat score": (final(lambda x, t: x[:, 0] > 12, importance=position) >= 1, TAIL),
    "all heads": (walk({1: 0.3, 0: 0.7}, horizon=10).final >= 10, 0.3**10),
    "rare survival": (
        walk({1: 0.2, -100: 0.8}, horizon=10, stop=lambda x, t: x[:, 0] < 0).final > 0,
        0.2**10,
    ),
    "stop": (
        walk({1: 0.5, 0: 0.3, -100: 0.2}, horizon=12, stop=lambda x, t: x[:, 0] < 0).final >= 11,
        0.5**12 + 12 * 0.3 * 0.5**11,
    ),
}


@pytest.mark.parametrize("name", KNOWN)
def test_known_probability(name):
    event, truth = KNOWN[name]
    assert_agrees(dr.estimate(event, dr.InteractingParticles(8000), seed=0), truth, 0.2)


def test_the_strength_finds_the_mean_path_to_the_event():
    result = dr.estimate(final() >= 12, dr.InteractingParticles(20_000), seed=0, chunks=8000)
    selections = result.levels[:-1]
    assert len(selections) > 5
    for level in selections:
        assert level["strength"] == pytest.approx(4.2 * np.sqrt(level["time"] / 9), abs=0.9)


@pytest.mark.slow
def test_an_oscillator_is_steered_by_its_velocity_too(tmp_path):
    def swing(x, t, rng):
        return x @ motion.T + kick * rng.standard_normal((len(x), 1))

    motion, kick = np.array([[0.91, 0.27], [-0.3, 0.9]]), np.array([0.135, 0.45])
    variance = sum((np.linalg.matrix_power(motion, t) @ kick)[0] ** 2 for t in range(20))
    event = dr.Process([0, 0], swing, position, horizon=20).final >= 4.5 * np.sqrt(variance)
    options = {"method": dr.InteractingParticles(6000), "seed": 0, "chunks": 4000}
    result = dr.estimate(event, **options)
    assert_agrees(result, stats.norm.sf(4.5), 0.2)
    for steps in 5, 20:  # while the state is studied, and once it guides
        with pytest.raises(Interruption):
            dr.estimate(event, **options, checkpoint=tmp_path, progress=interrupt_after(steps))
    assert dr.estimate(event, **options, checkpoint=tmp_path) == result


def test_a_potential_needs_no_tuning():
    method = dr.InteractingParticles(8000, lambda x, t: 4 / 3 * x[:, 0])
    result = dr.estimate(final() >= 12, method, seed=0)
    assert_agrees(result, TAIL, 0.15)
    assert result.calls == 8000 * 9


def test_a_potential_that_leads_away_gives_a_bound():
    method = dr.InteractingParticles(1000, lambda x, t: -0.3 * x[:, 0])
    result = dr.estimate(final() >= 18, method, seed=0)
    assert result.status == "not_reached"
    assert stats.norm.sf(6) < result.confidence_interval()[1] < 0.5


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_potential_must_be_finite(bad):
    with pytest.raises(dr.ModelError, match="potential returned"):
        dr.estimate(final() >= 12, dr.InteractingParticles(50, lambda x, t: t * bad))


@pytest.mark.parametrize("horizon", [1, 2, 7, 1000, 10**9])
def test_selections_are_few_and_come_before_the_horizon(horizon):
    times = selection_times(horizon)
    assert len(times) < 150
    assert all(np.diff([0, *times, horizon]) > 0)
    assert horizon == 1 or times[-1] == horizon - 1
