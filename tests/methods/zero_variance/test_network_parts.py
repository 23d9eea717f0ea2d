"""The guide and the thinning, each against its definition."""

import itertools

import numpy as np
import pytest

from dask_rare.methods.zero_variance.networks.cuts import Cuts
from dask_rare.methods.zero_variance.networks.frontier import APART, JOINED, States, advance
from dask_rare.methods.zero_variance.networks.plan import plan_of
from dask_rare.methods.zero_variance.networks.thinning import thin
from dask_rare.models.networks.network import Network
from tests import graphs


@pytest.mark.parametrize("seed", range(12))
def test_every_state_gets_its_cheapest_cut(seed):
    """A wrong guide biases nothing, so only this test would notice one."""
    links, failure, terminals = graphs.random_problem(np.random.default_rng(seed), 7, 13)
    plan = plan_of(Network(links, failure).disconnected(*terminals))
    cuts = Cuts(plan, lambda: None)
    sides = np.array(list(itertools.product([0, 1], repeat=7)))
    sides = sides[np.ptp(sides[:, plan.is_terminal], axis=1) > 0]
    crosses = sides[:, plan.ends[:, 0]] != sides[:, plan.ends[:, 1]]
    states, histories = States.loose(), {0: []}
    for link in range(len(links)):
        states, fates = advance(plan, link, states)
        costs, following = cuts.cheapest(link + 1, states), {}
        for (number, history), failed in itertools.product(histories.items(), (0, 1)):
            works = np.array([*history, failed]) == 0
            possible = crosses[~crosses[:, : link + 1][:, works].any(axis=1), link + 1 :]
            best = min(possible @ cuts.costs[link + 1 :], default=np.inf)
            fate = fates[failed, number]
            assert best == ({APART: 0, JOINED: np.inf}[fate] if fate < 0 else costs[fate])
            if fate >= 0:
                following[fate] = [*history, failed]
        histories = following


def test_thinning_fills_the_room_and_keeps_each_state_as_often_as_it_says():
    log_weights, log_guides = np.log([9, 1, 1, 0.5, 2, 0.2]), np.log([1, 1, 0.1, 1, 0.01, 0.3])
    count, room = 4000, np.tile([3, 6], 2000)
    sweeps, rng = np.arange(count).repeat(6), np.random.default_rng(0)
    tiled = np.tile(log_weights, count) - 5000, np.tile(log_guides, count)
    kept, log_chances = thin(sweeps, *tiled, np.array([0.5]), room, rng)
    assert np.array_equal(np.bincount(sweeps[kept]), room)
    restored = np.zeros(len(sweeps))
    restored[kept] = np.exp(-log_chances)
    full, roomy = restored.reshape(-1, 2, 6).transpose(1, 0, 2)
    assert (roomy == 1).all() and (full[:, 0] == 1).all()
    errors = full.std(axis=0) / np.sqrt(len(full))
    assert (np.abs(full.mean(axis=0) - 1) <= 4 * errors).all() and errors.max() < 0.1
