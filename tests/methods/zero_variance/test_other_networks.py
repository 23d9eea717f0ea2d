"""Large networks that must stay whole, one-way links, and nodes that fail."""

import networkx as nx
import numpy as np
import pytest

import dask_rare as dr
from dask_rare.methods.zero_variance import tuning
from tests import graphs
from tests.harness import assert_agrees, assert_covers, covers


def assert_same_law(samples, rows, weights):
    assert {*map(bytes, samples.astype(bool))} <= {*map(bytes, rows)}
    together = (rows.T * weights) @ rows / weights.sum()
    assert np.abs(samples.T @ samples / len(samples) - together).max() < 0.03


def test_a_thousand_links():
    event = dr.Network(nx.random_regular_graph(4, 500, seed=1), 0.01).disconnected()
    result = dr.estimate(event, seed=1)
    assert_agrees(result, 500 * 0.01**4, 0.02)
    assert not result.warnings


@pytest.mark.parametrize("failure", [1e-3, 1e-200])
@pytest.mark.filterwarnings("ignore:The value is too small")
def test_a_bottleneck_that_no_degree_shows(failure):
    halves = nx.disjoint_union(*[nx.random_regular_graph(5, 30, seed=1)] * 2)
    halves.add_edges_from([(0, 30), (1, 31), (2, 32)])
    result = dr.estimate(dr.Network(halves, failure).disconnected(), rel_error=0.1, seed=1)
    assert abs(result.log_value - 3 * np.log(failure)) < 4 * result.rel_error < 0.4


@pytest.mark.parametrize("scale", [0.3, 1.0])
def test_contraction_gives_the_law_of_the_links(scale, monkeypatch):
    monkeypatch.setattr(tuning, "MANY_LINKS", 0)
    links = [*nx.complete_graph(5).edges, (0, 5), (5, 6), (6, 1), (0, 1), (2, 7), (3, 3)]
    failure = scale * np.append(np.linspace(0.9, 0.3, 14), [0.01, 0.5])
    rows, weights = graphs.all_states(links, failure, range(8))
    result = dr.estimate(dr.Network(links, failure).disconnected(), dr.ZeroVariance(8000), seed=1)
    assert_agrees(result, weights.sum(), 0.01)
    assert not result.details["exact"]
    assert_same_law(result.samples(), rows, weights)


@pytest.mark.slow
def test_coverage_of_contraction(monkeypatch):
    monkeypatch.setattr(tuning, "MANY_LINKS", 0)
    held = []
    for seed in range(60):
        links, failure, _ = graphs.random_problem(np.random.default_rng(seed), 7, 22)
        result = dr.estimate(dr.Network(links, failure).disconnected(), seed=seed)
        if not result.details["exact"]:
            held.append(covers(result, graphs.unreliability(links, failure, range(7))))
    assert len(held) > 40
    assert_covers(held)


def one_way_problem(seed, count):
    """An event, and its states with their probabilities."""
    rng, directed = np.random.default_rng(seed), seed % 3 > 0
    links, failure, _ = graphs.random_problem(rng, 6, count)
    weak = {int(x): failure[x] for x in np.sort(rng.choice(6, 3 * (seed % 3 < 2), replace=False))}
    terminals = [0, *range(5, [4, 2, 0][rng.integers(3)], -1)]
    network = dr.Network(links, failure, directed=directed, node_failure=weak)
    weak = {node: weak[node] for node in network.nodes if node in weak}
    states = graphs.all_one_way_states(links, failure, weak, terminals, directed=directed)
    return network.disconnected(*terminals), *states


@pytest.mark.parametrize("seed", range(12))
def test_one_way_links_and_failing_nodes_against_enumeration(seed):
    event, rows, weights = one_way_problem(seed, 10)
    result = dr.estimate(event, dr.ZeroVariance(2000), seed=1)
    assert_agrees(result, weights.sum(), 1e-11 if seed % 3 == 2 else 0.002)
    assert_same_law(result.samples(), rows, weights)


def test_two_opposite_links_do_what_a_two_way_link_does():
    """From one source, a link is only ever tried in one direction."""
    both_ways = nx.dodecahedral_graph().to_directed()
    result = dr.estimate(dr.Network(both_ways, 0.01).disconnected(0, 15), seed=1)
    assert_agrees(result, 2.061891e-6, 0.02)
    assert result.names[0] == "0->1" and not result.warnings
    whole = graphs.unreliability(graphs.in_order(nx.petersen_graph().edges), 1e-3, range(10))
    event = dr.Network(nx.petersen_graph().to_directed(), 1e-3).disconnected(0)
    assert_agrees(dr.estimate(event, seed=1), whole, 0.02)


def test_direction_and_nodes_by_plain_monte_carlo():
    chain = dr.Network([("a", "b"), ("b", "c")], 0.1, directed=True, node_failure=0.2)
    forwards = dr.estimate(chain.disconnected("a", "c"), dr.MonteCarlo(5000), seed=1)
    assert_agrees(forwards, 1 - 0.9**2 * 0.8**3, 0.02)
    assert forwards.names == ("a->b", "b->c", "a", "b", "c")
    assert dr.estimate(chain.disconnected("c", "a")).value == 1


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"directed": True}, ValueError, "name the source"),
        ({"directed": "yes"}, TypeError, "directed must"),
        ({"directed": True, "failure": {(1, 0): 0.1}}, ValueError, "no value for the link"),
        ({"node_failure": {7: 0.1}}, ValueError, "not a node"),
        ({"node_failure": 1.5}, ValueError, "from 0 to 1"),
        ({"node_failure": "age"}, TypeError, "NetworkX"),
        ({"links": nx.path_graph(2), "node_failure": "age"}, ValueError, "no node has"),
        ({"links": nx.path_graph(2), "directed": True}, ValueError, "contradicts"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        dr.Network(**{"links": [(0, 1)], "failure": 0.1} | options).disconnected()
