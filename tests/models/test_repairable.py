import numpy as np
import pytest

import dask_rare as dr
from tests.chains import system_truth

PUMP = {"count": 3, "failure": 1e-3, "repair": 1.0}


def all_pumps(pump):
    return pump == 3


def test_named_types_reach_the_rule_and_the_result():
    valve = {"count": 2, "failure": 1e-2, "repair": 0.5}
    system = dr.RepairableSystem(
        {"pump": PUMP, "valve": valve},
        lambda valve, pump: (pump == 3) & (valve > 0),
        group_failures=[({"valve": 2}, 1e-4)],
    )
    result = dr.estimate(system.goes_down())
    truth, _ = system_truth(
        [PUMP, valve], lambda x: (x[:, 0] == 3) & (x[:, 1] > 0), [({1: 2}, 1e-4)]
    )
    assert result.value == pytest.approx(truth, rel=1e-10)
    assert result.names == ("pump", "valve")
    assert (result.samples()[:, 0] == 3).all()


def test_a_system_is_a_chain():
    """A cycle lasts one over the rate of leaving the perfect state, over its share of the time."""
    system = dr.RepairableSystem({"pump": PUMP}, all_pumps)
    cycle = dr.expectation(system.cost(per_time=1, until=system.start))
    assert cycle.value == pytest.approx(1.001**3 / 3e-3, rel=1e-10)


@pytest.mark.parametrize(
    ("rule", "state"),
    [
        (lambda x: x.sum(axis=1) >= 6, [1, 1, 0, 0]),
        (lambda x: (x == 3).any(axis=1), [2, 1, 0, 1]),
        (lambda x: x @ np.array([1, 1.3, 2.1, 2.9]) >= 11, [0, 1, 0, 1]),
        (lambda x: (x[:, :2].sum(axis=1) >= 3) & (x[:, 2:].sum(axis=1) >= 2), [1, 0, 0, 0]),
    ],
)
def test_the_likeliest_path_has_the_right_order(rule, state):
    """One failure too many would be wrong by a factor of about 1e5."""
    kinds = [PUMP | {"failure": rate * 1e-6} for rate in (3, 2, 1, 0.5)]
    system = dr.RepairableSystem(kinds, rule)
    onward = dr.MarkovChain(state, system.transitions).reaches(rule, before=system.start)
    guess = np.exp(system.goes_down().log_guess(np.array([state]))[0])
    assert 0.05 < guess / dr.estimate(onward).value < 2


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"components": 3}, TypeError, "dict or a list"),
        ({"components": {}}, ValueError, "at least one"),
        ({"components": {"pump": (3, 0.1, 1)}}, ValueError, "count, failure, repair"),
        ({"components": {"pump": PUMP | {"count": 0}}}, ValueError, "count of components"),
        ({"components": {"pump": PUMP | {"failure": -1}}}, ValueError, "failure rate"),
        ({"components": {"pump": PUMP | {"repair": np.inf}}}, ValueError, "repair rate"),
        ({"down": lambda pump: pump < 2}, ValueError, "count the failed"),
        ({"down": lambda pumps: pumps > 2}, dr.ModelError, "down raised TypeError"),
        ({"group_failures": ({"pump": 2}, 0.1)}, TypeError, "list pairs"),
        ({"group_failures": [({"valve": 2}, 0.1)]}, ValueError, "'valve'"),
        ({"group_repairs": [({"pump": 4}, 0.1)]}, ValueError, "only 3"),
        ({"crews": 0}, ValueError, "crews"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        dr.RepairableSystem(**{"components": {"pump": PUMP}, "down": all_pumps} | arguments)
