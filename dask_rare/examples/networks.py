"""Two networks, and an event of each to run as ``dask_rare.examples.networks:NAME``."""

from dask_rare.models.networks.network import Network


def dodecahedron(failure: float = 1e-6) -> Network:
    """The 20 corners and 30 edges of a dodecahedron. Nodes 0 and 15 are opposite.

    The nodes are numbered as by ``networkx.dodecahedral_graph``. The problem is that of table 7 of
    Botev, L'Ecuyer and Tuffin, "Markov chain importance sampling".
    """
    ring = [(node, (node + 1) % 20) for node in range(20)]
    jumps = [10, 7, 4, -4, -7, 10, -4, 7, -7, 4] * 2  # the graph in LCF notation
    ends = [(node + jump) % 20 for node, jump in enumerate(jumps)]
    chords = [(node, end) for node, end in enumerate(ends) if node < end]
    return Network(ring + chords, failure)


def grid(rows: int = 10, columns: int = 10, failure: float = 1e-4) -> Network:
    """A rectangular mesh whose nodes are ``(row, column)``, from ``(0, 0)``."""
    across = [((i, j), (i, j + 1)) for i in range(rows) for j in range(columns - 1)]
    down = [((i, j), (i + 1, j)) for i in range(rows - 1) for j in range(columns)]
    return Network(across + down, failure)


#: 2.000006e-18: opposite corners of the dodecahedron are cut apart.
dodecahedron_cut = dodecahedron().disconnected(0, 15)
#: 2.0004e-8: opposite corners of a 10 by 10 grid are cut apart.
grid_cut = grid().disconnected((0, 0), (9, 9))
