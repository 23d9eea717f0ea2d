"""The event that a network's terminals are cut apart. Nodes are only numbers here."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dask_rare.arrays import Array, Floats
from dask_rare.models.subject import Fingerprint, Meter, Standalone


def adjacency(ends: Array, nodes: int) -> sparse.csr_array:
    """The graph of the links whose two nodes are the rows of ``ends``, each in one direction."""
    return sparse.csr_array((np.ones(len(ends)), tuple(ends.T)), shape=(nodes, nodes))


def components(ends: Array, nodes: int) -> Array:
    """For each node, the number of its connected component."""
    return csgraph.connected_components(adjacency(ends, nodes), directed=False)[1]


def reached(arcs: Array, works: Array, source: int, nodes: int) -> Array:
    """For each row of ``works``, a mask of the nodes that those ``arcs`` reach from ``source``."""
    rows, used = np.nonzero(works)
    root = nodes * len(works)
    starts = np.column_stack([np.full(len(works), root), source + nodes * np.arange(len(works))])
    graph = adjacency(np.vstack([arcs[used] + nodes * rows[:, None], starts]), root + 1)
    found = np.zeros(root + 1, dtype=bool)
    found[csgraph.breadth_first_order(graph, root, return_predecessors=False)] = True
    return found[:-1].reshape(-1, nodes)


@dataclass(frozen=True, eq=False)
class LinkStates:
    """The law of the links, as plain Monte Carlo draws from it: 1 for failed and 0 for working."""

    failure: Floats

    @property
    def dim(self) -> int:
        return len(self.failure)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return (rng.random((n, self.dim)) < self.failure).astype(float)

    def to_physical(self, points: Floats, warn: Callable[[str], None]) -> Floats:
        return points


class Disconnection(Standalone):
    """Working links do not join all the nodes where ``is_terminal``.

    ``ends`` has each link's two nodes. The score of a row of link states is 1 in the event, else 0.
    """

    target = 1.0
    _no_combining = (
        "Events of a network do not combine with | or &. "
        "disconnected(a, b, c) is the event that any two of them are cut apart."
    )

    def __init__(
        self, ends: Array, failure: Floats, is_terminal: Array, names: tuple[str, ...], title: str
    ) -> None:
        self.ends, self.failure, self.is_terminal = ends, failure, is_terminal
        self.inputs = LinkStates(failure)
        self.width, self.names, self._title = len(ends), names, title

    def score(self, points: Floats, meter: Meter) -> Floats:
        meter.charge(len(points))
        nodes = len(self.is_terminal)
        rows, links = np.nonzero(points == 0)
        parts = components(self.ends[links] + nodes * rows[:, None], nodes * len(points))
        of_terminals = parts.reshape(-1, nodes)[:, self.is_terminal]
        return (of_terminals != of_terminals[:, :1]).any(axis=1).astype(float)

    def title(self) -> str:
        return self._title

    def describe(self) -> dict[str, Any]:
        return {
            "event": "disconnected",
            "number of links": self.width,
            "layout of links": hashlib.sha256(self.ends.astype("<i8").tobytes()).hexdigest()[:16],
            "number of nodes": len(self.is_terminal),
            "choice of terminals": np.flatnonzero(self.is_terminal).tolist(),
        }

    def fingerprint(self) -> Fingerprint:
        # A row each, so that a tiny probability is not measured against the larger ones.
        return {"failure of a link": self.failure[:, None].copy()}

    def recheck(self, evidence: Fingerprint, meter: Meter) -> Fingerprint:
        """Nothing: a network runs none of the user's code."""
        return {}


class Unreachable(Disconnection):
    """Working arcs do not lead from ``source`` to all the nodes where ``is_terminal``.

    ``ends`` has each arc's tail and head, and ``parts`` the column of the link or node that it
    fails with. A two-way link has two arcs. A node that can fail is two nodes, an entrance and an
    exit, with an arc between them.
    """

    def __init__(
        self,
        arcs: tuple[Array, Array],
        failure: Floats,
        source: int,
        is_terminal: Array,
        names: tuple[str, ...],
        title: str,
    ) -> None:
        super().__init__(arcs[0], failure, is_terminal, names, title)
        self.parts, self.source, self.width = arcs[1], source, len(failure)

    def score(self, points: Floats, meter: Meter) -> Floats:
        meter.charge(len(points))
        found = reached(self.ends, points[:, self.parts] == 0, self.source, len(self.is_terminal))
        return np.where(found[:, self.is_terminal].all(axis=1), 0.0, 1.0)

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"event": "unreachable", "source": self.source}
