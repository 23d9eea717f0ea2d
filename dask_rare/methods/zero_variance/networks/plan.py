"""Which links of a network need drawing, and in what order."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csgraph

from dask_rare.arrays import Array, Floats
from dask_rare.models.networks.events import Disconnection, adjacency, components


@dataclass(frozen=True, eq=False)
class Plan:
    """A connected graph of the links that may or may not fail, in the order of drawing.

    Nodes are numbered as they are reached, and each row of ``ends`` is sorted. ``columns`` are the
    links' indices in the user's network. No links are left if the outcome is known: the event is
    then impossible if there is one terminal, and otherwise certain.
    """

    ends: Array
    failure: Floats
    is_terminal: Array
    columns: Array

    @property
    def is_certain(self) -> bool:
        """With no links left, whether the event happens."""
        return bool(self.is_terminal.sum() > 1)

    @property
    def widest(self) -> int:
        return max(len(self.frontier(drawn)) for drawn in range(len(self.ends)))

    def reached(self, drawn: int) -> int:
        """How many nodes the first ``drawn`` links touch."""
        return int(self.ends[drawn - 1, 1]) + 1 if drawn else 0

    def frontier(self, drawn: int) -> Array:
        """The nodes that have both a link among the first ``drawn`` and one still to draw."""
        waiting = np.unique(self.ends[drawn:])
        return waiting[waiting < self.reached(drawn)]


def plan_of(event: Disconnection, *, ordered: bool = True) -> Plan:
    """Contract links that never fail; drop those that always do, loops and irrelevant parts.

    Unless it is ``ordered``, which takes long on a large graph, the frontier may be wide.
    """
    fused = components(event.ends[event.failure == 0], len(event.is_terminal))
    ends, terminals = fused[event.ends], np.unique(fused[event.is_terminal])
    is_open = (event.failure < 1) & (ends[:, 0] != ends[:, 1])
    parts = components(ends[is_open], len(fused))
    if len(terminals) == 1 or len(np.unique(parts[terminals])) > 1:
        none = np.empty(0, dtype=int)
        return Plan(ends[none], event.failure[none], np.ones(len(terminals), dtype=bool), none)
    columns = np.flatnonzero(is_open & (parts[ends[:, 0]] == parts[terminals[0]]))
    order: Any = np.unique(ends[columns])
    if ordered:
        order = _node_order(ends[columns], len(fused), int(terminals[0]))
    ranks = np.zeros(len(fused), dtype=int)
    ranks[order] = np.arange(len(order))
    ends = np.sort(ranks[ends[columns]], axis=1)
    turns = np.lexsort(ends.T)
    columns = columns[turns]
    return Plan(ends[turns], event.failure[columns], np.isin(order, terminals), columns)


def _node_order(ends: Array, nodes: int, inside: int) -> list[int]:
    """A greedy order from a far end of the graph, which keeps the frontier small."""
    graph = adjacency(ends, nodes)
    graph = graph + graph.T
    neighbours = [row.tolist() for row in np.split(graph.indices, graph.indptr[1:-1])]
    waiting = [len(row) for row in neighbours]
    placed: dict[int, None] = {}

    def widening(node: int) -> int:
        closed = sum(other in placed and waiting[other] == 1 for other in neighbours[node])
        return (waiting[node] > 0) - closed

    candidates = {int(csgraph.breadth_first_order(graph, inside)[0][-1]): None}
    while candidates:
        node = min(candidates, key=widening)  # of equals, the one that has waited longest
        placed[node] = candidates.pop(node)
        for other in neighbours[node]:
            waiting[other] -= 1
            if other not in placed:
                candidates[other] = None
    return list(placed)
