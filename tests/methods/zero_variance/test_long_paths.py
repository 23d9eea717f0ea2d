"""Chains whose paths are too long to follow: metastable ones, deadlines and mission times."""

import warnings

import numpy as np
import pytest
from scipy import sparse, stats

import dask_rare as dr
from dask_rare.methods.zero_variance.chains import ChainSampler
from dask_rare.methods.zero_variance.chains.elimination import Elimination
from dask_rare.methods.zero_variance.chains.equations import Equations
from dask_rare.methods.zero_variance.chains.mission import MissionSampler
from tests.chains import birth_death_within, eliminate, ladder
from tests.harness import assert_agrees, assert_covers, covers

pytestmark = pytest.mark.filterwarnings("error::dask_rare.RareWarning")


def queue(arrival=0.5, service=1.0, **options):
    def moves(x):
        return [(x + 1, arrival), (x - 1, service * (x[:, 0] > 0))]

    return dr.MarkovChain(0, moves, **options)


def pairs(count, failure):
    kinds = [{"count": 2, "failure": failure, "repair": 1.0}] * count
    return dr.RepairableSystem(kinds, lambda x: (x == 2).any(axis=1))


@pytest.mark.parametrize("density", [0.01, 0.5])
def test_elimination_keeps_every_digit_of_a_chain_that_hardly_ever_ends(density):
    rng, size = np.random.default_rng(0), 300
    rates = rng.random((size, size)) * (rng.random((size, size)) < density)
    rates += np.roll(np.eye(size), 1, axis=1)
    ends, gains = 1e-40 * (np.arange(size) == 7), rng.random(size) ** 20
    found = Elimination(sparse.csr_array(rates), ends, lambda: None).solve(gains)
    assert found == pytest.approx(eliminate(rates, ends, gains), rel=1e-12)


@pytest.mark.parametrize("level", [30, 300])
def test_the_mean_time_to_overflow(level):
    result = dr.expectation(queue(max_steps=400).cost(per_time=1, until=level), seed=1)
    assert_agrees(result, 2.0 ** (level + 2) - 2 * level - 4, 1e-9)


def test_a_queue_with_fifty_servers():
    served = np.minimum(np.arange(1, 201), 50)
    chain = dr.MarkovChain(
        1, lambda x: [(x + 1, 40), (x - 1, np.minimum(x[:, 0], 50))], max_steps=300
    )
    truth = 1 / (1 + np.cumprod(served[:-1] / 40).sum())
    assert_agrees(dr.estimate(chain.reaches(200, before=0), seed=1), truth, 1e-9)


def test_a_fleet_that_is_never_whole():
    failures, repairs = 0.05 * (1000 - np.arange(100)), np.arange(100.0)
    rates = np.diag(failures[:-1], 1) + np.diag(repairs[1:], -1)
    truth = eliminate(rates, np.eye(100)[-1] * failures[-1], np.ones(100))[0]
    kinds = [{"count": 1000, "failure": 0.05, "repair": 1.0}]
    fleet = dr.RepairableSystem(kinds, lambda x: x[:, 0] >= 100, max_steps=200)
    assert_agrees(dr.expectation(fleet.time_to_failure(), seed=1), truth, 1e-9)


@pytest.mark.slow
def test_a_deadline_of_a_thousand_steps():
    def moves(x):
        return [(x + 1, 0.3), (np.c_[np.maximum(x[:, 0] - 1, 0), x[:, 1] + 1], 0.7)]

    step = np.diag([0.3] * 30, 1) + np.diag([0.7] * 29 + [0], -1) + np.diag([0.7] + [0] * 29 + [1])
    chain = dr.MarkovChain([0, 0], moves)
    event = chain.reaches(lambda x: x[:, 0] >= 30, before=lambda x: x[:, 1] >= 1000)
    assert_agrees(dr.estimate(event, seed=1), np.linalg.matrix_power(step, 1000)[0, -1], 1e-9)


def test_a_cost_too_large_to_solve_is_found_by_cycles():
    cost = queue(max_steps=300).cost(per_time=1, until=20)
    method = ChainSampler(1000, lambda x: 0.55 ** (20.0 - x[:, 0]), states=8)
    result = dr.expectation(cost, method, seed=1)
    assert result.details["regenerative"]
    assert_agrees(result, 2**22 - 44, 0.1)
    with pytest.raises(dr.ModelError, match="must then be a probability"):
        dr.expectation(cost, ChainSampler(100, lambda x: 4e6, states=8), seed=1)


@pytest.mark.slow
def test_two_hundred_mirrored_pairs():
    """Each pair is a way down of its own, and the guess must know them all."""
    result = dr.expectation(pairs(200, 1e-5).time_to_failure(), dr.ZeroVariance(300), seed=1)
    assert_agrees(result, (1 + 3e-5) / 2e-10 / 200, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("ending", [1e-3, 1e-30])
def test_a_wide_chain_is_solved_whether_or_not_its_paths_are_short(ending):
    """A walk on a square that may end at any step, so its mean length is known."""
    line = sparse.diags_array([0.25, 0.25], offsets=[-1, 1], shape=(130, 130))
    moves = sparse.kronsum(line, line)
    moves = sparse.csr_array((1 - ending) * (moves / moves.sum(axis=1)[:, None]))
    equations = Equations(moves, np.full(130**2, ending), lambda: None)
    (logs,) = equations.solve_all(np.zeros(130**2))
    assert np.abs(logs + np.log(ending)).max() < equations.error(np.zeros(130**2), logs) < 1e-9


def test_a_pause_can_end_an_elimination():
    pauses = iter(range(3))
    with pytest.raises(StopIteration):
        Elimination(sparse.eye_array(5000, k=1, format="csr"), np.ones(5000), pauses.__next__)


@pytest.mark.parametrize("time", [1e-3, 10.0, 1e7])
def test_a_mission_is_solved(time):
    kinds = [{"count": 6, "failure": 1e-3, "repair": 2.0}]
    event = dr.RepairableSystem(kinds, lambda x: x[:, 0] >= 5).goes_down(within=time)
    truth = birth_death_within(1e-3 * (6 - np.arange(5)), 2.0 * np.arange(5), time)
    assert_agrees(dr.estimate(event), truth, 1e-5)


def test_missions_of_chains():
    births = ladder(down=0.0, start=0)
    assert_agrees(dr.estimate(births.reaches(150, within=20)), stats.poisson.sf(149, 20), 1e-9)
    assert_agrees(dr.estimate(ladder().reaches(9, before=0, within=1e3)), 1 / 511, 1e-9)
    assert dr.estimate(births.reaches(0, within=1)).value == 1
    with pytest.warns(dr.RareWarning, match="No path"):
        assert dr.estimate(ladder().reaches(9, before=[0, 5], within=1)).status == "not_reached"


@pytest.mark.parametrize("time", [0.05, 3.0, 300.0])
def test_a_mission_of_a_system_too_large_to_solve(time):
    truth = -np.expm1(30 * np.log1p(-birth_death_within([2e-3, 1e-3], [0, 1], time)))
    event = pairs(30, 1e-3).goes_down(within=time)
    assert_agrees(dr.estimate(event, MissionSampler(1000, states=40), seed=1), truth, 0.05)


@pytest.mark.slow
def test_coverage_of_timed_paths():
    held = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        arrival, time, level = rng.uniform(0.1, 0.4), 10 ** rng.uniform(0, 2), rng.integers(4, 9)
        truth = birth_death_within([arrival] * level, [0] + [1] * (level - 1), time)
        method = MissionSampler(1000, lambda x, a=arrival, b=level: a ** (b - x[:, 0]), states=2)
        with warnings.catch_warnings(action="ignore"):
            result = dr.estimate(queue(arrival).reaches(level, within=time), method, seed=seed)
        held.append(covers(result, truth))
    assert_covers(held)


def test_bad_missions(tmp_path):
    for time in (0, -1, np.inf):
        with pytest.raises(ValueError, match="within must be"):
            queue().reaches(3, within=time)
    with pytest.raises(ValueError, match="matrix of probabilities"):
        dr.MarkovChain(0, [[0.5, 0.5], [0, 1]]).reaches(1, within=2)
    dr.estimate(queue().reaches(3, within=2), checkpoint=tmp_path)
    for edited in (queue().reaches(3, within=3), queue(1.0, 2.0).reaches(3, within=2)):
        with pytest.raises(dr.CheckpointError, match="another run"):
            dr.estimate(edited, checkpoint=tmp_path)
