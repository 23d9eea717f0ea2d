import math

import numpy as np
import pytest

import dask_rare as dr
from dask_rare.examples.repairable import server_farm, three_types
from dask_rare.methods.zero_variance.chains import ChainSampler
from tests.chains import lumped, random_system, system_truth
from tests.harness import assert_agrees, assert_covers, covers

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

PAPER = [(1e-2, 1.8053271e-7, 0.79), (1e-3, 1.7270834e-11, 0.204)]


def kind(count, failure, repair=1.0):
    return {"count": count, "failure": failure, "repair": repair}


@pytest.mark.parametrize(("rarity", "truth", "printed"), PAPER)
def test_the_papers_system(rarity, truth, printed):
    event = three_types(rarity).goes_down()
    assert dr.estimate(event).value == pytest.approx(truth, rel=1e-7)
    by_paths = dr.estimate(event, ChainSampler(4000, states=1), seed=1)
    assert_agrees(by_paths, truth, printed / math.sqrt(4000))


@pytest.mark.parametrize("seed", range(6))
def test_random_systems_against_elimination(seed):
    arguments = random_system(seed, 1e-3)
    system, (chance, lifetime) = dr.RepairableSystem(**arguments), system_truth(**arguments)
    assert_agrees(dr.estimate(system.goes_down()), chance, 1e-9)
    assert_agrees(dr.expectation(system.time_to_failure()), lifetime, 1e-9)


def test_a_system_of_many_millions_of_states():
    truth, _ = system_truth([kind(48, 1e-3)], lambda x: x[:, 0] > 9)
    event = server_farm(racks=12, spare=9).goes_down()
    result = dr.estimate(event, ChainSampler(1000, states=500), seed=1)
    assert_agrees(result, truth, 0.01)
    assert (result.samples().sum(axis=1) == 10).all()


def test_a_rule_that_more_failures_can_undo():
    arguments = {
        "components": [kind(4, 1e-3), kind(3, 1e-2)],
        "down": lambda x: (x[:, 0] == 3) & (x[:, 1] < 2),
    }
    event = dr.RepairableSystem(**arguments).goes_down()
    result = dr.estimate(event, ChainSampler(2000, states=1), seed=1)
    assert_agrees(result, system_truth(**arguments)[0], 0.02)


def test_a_shock_that_outweighs_single_failures():
    arguments = {
        "components": [kind(6, 1e-4), kind(2, 0.0), kind(2, 1e-3, 0.0)],
        "down": lambda x: (x[:, 0] >= 5) & (x[:, 1] > 0),
        "group_failures": [({0: 3, 1: 1}, 1e-6)],
        "group_repairs": [({2: 1}, 3.0)],
    }
    event = dr.RepairableSystem(**arguments).goes_down()
    result = dr.estimate(event, ChainSampler(2000, states=1), seed=1)
    assert_agrees(result, system_truth(**arguments)[0], 0.02)


def test_a_system_that_is_never_down():
    system = dr.RepairableSystem([kind(2, 0.1)], lambda x: x[:, 0] > 2)
    assert dr.estimate(system.goes_down()).status == "not_reached"
    with pytest.raises(dr.ModelError, match="never be down"):
        dr.expectation(system.time_to_failure())


@pytest.mark.parametrize(
    ("failure", "least", "message"), [(2e-12, 3, "failure rate"), (1e-12, 4, "target")]
)
def test_an_edited_system_is_refused_on_resume(failure, least, message, tmp_path):
    def lifetime(failure, least):
        kinds = {"a": kind(5, 0.1), "b": kind(1, failure)}
        return dr.RepairableSystem(kinds, lambda a, b: a + b >= least).time_to_failure()

    dr.expectation(lifetime(1e-12, 3), checkpoint=tmp_path)
    with pytest.raises(dr.CheckpointError, match=message):
        dr.expectation(lifetime(failure, least), checkpoint=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("rarity", [1e-2, 1e-3, 1e-5, 1e-8])
def test_coverage_when_the_paths_that_carry_the_variance_are_rare(rarity):
    kinds = [kind(6, rate) for rate in (rarity, 1.5 * rarity, 2 * rarity**2)]
    truth, _ = system_truth(kinds, lambda x: (x >= 5).any(axis=1))
    event, method = three_types(rarity).goes_down(), ChainSampler(1000, states=1)
    assert_covers([covers(dr.estimate(event, method, seed=seed), truth) for seed in range(60)])


@pytest.mark.slow
def test_coverage_on_random_systems():
    hits = []
    for seed in range(32):
        arguments = random_system(seed, [1e-2, 1e-4][seed // 4 % 2])
        event = dr.RepairableSystem(**arguments).goes_down()
        result = dr.estimate(event, ChainSampler(2000, states=10), seed=seed)
        hits.append(covers(result, system_truth(**arguments)[0]))
    assert_covers(hits)


@pytest.mark.slow
def test_a_large_system_that_is_down_by_lost_capacity():
    kinds, sizes = [kind(3, 3e-3), kind(3, 1e-3, 0.5), kind(3, 5e-4, 2)], np.array([1, 1.7, 2.6])
    system, chance, lifetime = lumped(kinds, 6, lambda x: x @ sizes >= 17)
    assert_agrees(dr.estimate(system.goes_down(), rel_error=0.01, seed=1), chance, 0.01)
    assert_agrees(dr.expectation(system.time_to_failure(), seed=1), lifetime, 0.02)
