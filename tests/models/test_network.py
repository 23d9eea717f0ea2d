import os
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest

from dask_rare.examples.networks import dodecahedron, grid
from dask_rare.models.networks.network import Network

PATH = [("a", "b"), ("b", "c")]


@pytest.mark.parametrize(
    "failure",
    [
        [0.1, 0.2],
        np.array([0.1, 0.2]),
        iter([0.1, 0.2]),
        {("c", "b"): 0.2, ("a", "b"): 0.1},
        {frozenset("ab"): 0.1, frozenset("bc"): 0.2},
        "risk",
    ],
)
def test_every_spelling_of_failure(failure):
    graph = nx.Graph([("a", "b", {"risk": 0.1}), ("b", "c", {"risk": 0.2})])
    assert Network(graph, failure).failure.tolist() == [0.1, 0.2]


@pytest.mark.parametrize("links", [np.array(PATH), iter(PATH), set(PATH), map(set, PATH)])
def test_every_spelling_of_links(links):
    network = Network(links, np.float32(0.5))
    assert (network.links, network.nodes) == (tuple(PATH), ("a", "b", "c"))


def test_parallel_links_of_a_multigraph_have_their_own_names_and_probabilities():
    graph = nx.MultiGraph([(0, 1, {"q": 0.1}), (1, 0, {"q": 0.2}), (1, 2, {"q": 0.3})])
    for failure in ("q", {(0, 1): 0.1, (1, 0, 1): 0.2, (2, 1): 0.3}):
        network = Network(graph, failure)
        assert network.failure.tolist() == [0.1, 0.2, 0.3]
    assert network.disconnected().names == ("0-1", "0-1#2", "1-2")


def test_the_examples_are_the_graphs_of_networkx():
    assert nx.utils.edges_equal(dodecahedron().links, nx.dodecahedral_graph().edges)
    assert nx.utils.edges_equal(grid(3, 4).links, nx.grid_2d_graph(3, 4).edges)


@pytest.mark.parametrize(
    ("links", "failure", "error", "words"),
    [
        (5, 0.1, TypeError, "links must be"),
        ([], 0.1, ValueError, "at least one link"),
        (["ab"], 0.1, ValueError, "pairs of nodes"),
        ([(0, 1, 0.5)], 0.1, ValueError, "pairs of nodes"),
        ([([0], 1)], 0.1, TypeError, "hashable"),
        ([(0, np.nan)], 0.1, ValueError, "NaN"),
        (PATH, 1.5, ValueError, "from 0 to 1"),
        (PATH, [0.1, -0.1], ValueError, r"link \('b', 'c'\) must be from 0 to 1"),
        (PATH, [0.1, np.nan], ValueError, "NaN"),
        (PATH, None, TypeError, "failure must be a number"),
        (PATH, [0.1], ValueError, "1 values for 2 links"),
        (PATH, {0.1, 0.2}, TypeError, "order"),
        (set(PATH), [0.1, 0.2], TypeError, "no order"),
        (PATH, "risk", TypeError, "NetworkX"),
        (nx.Graph(PATH), "risk", ValueError, "no attribute 'risk'"),
        (PATH, {("a", "b"): 0.1}, ValueError, "no value for"),
        (PATH, dict.fromkeys([*PATH, ("a", "c")], 0.1), ValueError, "not a link"),
    ],
)
def test_bad_networks_are_refused(links, failure, error, words):
    with pytest.raises(error, match=words):
        Network(links, failure)


@pytest.mark.parametrize(
    ("terminals", "error", "words"),
    [
        (("a", "z"), ValueError, "'z' is not among the nodes"),
        (("a",), ValueError, "two different"),
        (("a", "a"), ValueError, "two different"),
        ((["a", "b"],), TypeError, r"\*terminals"),
    ],
)
def test_bad_terminals_are_refused(terminals, error, words):
    with pytest.raises(error, match=words):
        Network(PATH, 0.1).disconnected(*terminals)


def test_the_order_and_repetition_of_terminals_do_not_count():
    network = Network(PATH, 0.1)
    assert network.disconnected("c", "a", "c").describe() == network.disconnected(*"ac").describe()
    assert network.disconnected(*"cba").describe() == network.disconnected().describe()


def test_events_are_not_combined_or_taken_for_true():
    event = Network(PATH, 0.1).disconnected()
    with pytest.raises(TypeError, match="do not combine"):
        event | event
    with pytest.raises(TypeError, match="neither true nor false"):
        bool(event)


SCRIPT = """
import itertools
from dask_rare.models.networks.network import Network
nodes = ["a", "b", 1, "1", (1, "x"), frozenset("pqr"), None, 2.5]
network = Network({frozenset(pair) for pair in itertools.combinations(nodes, 2)}, 0.2)
event = network.disconnected(*{"a", None, frozenset("pqr")})
print(event, event.describe(), event.names, event.ends.tolist())
"""


@pytest.mark.slow
def test_nothing_depends_on_the_order_of_hashes():
    def printed(seed):
        environment = os.environ | {"PYTHONHASHSEED": seed}
        return subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment)

    assert printed("1") == printed("2")
