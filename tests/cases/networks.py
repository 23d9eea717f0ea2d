from functools import partial
from itertools import combinations

import dask_rare as dr
from dask_rare.examples.networks import dodecahedron, grid
from tests import graphs
from tests.harness import Case


def case(name, event, n, truth, error, chunks):
    return Case(name, partial(dr.estimate, event, dr.ZeroVariance(n)), truth, error, chunks)


mesh = grid(4, 10, 0.05)
whole = graphs.unreliability(sorted(mesh.links, key=lambda x: x[1][::-1]), 0.05, mesh.nodes)
links, weak = list(combinations(range(6), 2))[1:], {2: 0.1, 3: 0.2}
by_nodes = dr.Network(links, 0.2, node_failure=weak).disconnected(0, 1)
cut_off = graphs.all_one_way_states(links, 0.2, weak, [0, 1], directed=False)[1].sum()

CASES = [
    case("network", dodecahedron(0.1).disconnected(0, 15), 1400, 2.879601e-3, 0.005, 600),
    case("contraction", mesh.disconnected(), 500, whole, 0.05, 130),
    case("failing-nodes", by_nodes, 400, cut_off, 0.03, 150),
]
