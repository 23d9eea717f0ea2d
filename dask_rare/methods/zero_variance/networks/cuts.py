"""The most probable cut among the links still to draw, for many states at once.

A link costs minus the log of its failure probability, so the most probable cut is the minimum cut,
and its cost is a maximum flow. With the terminals in any order, the minimum cut that disconnects
them is the cheapest that separates one of them from all those before it.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from dask_rare.arrays import Array
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.networks.frontier import States, advance
from dask_rare.methods.zero_variance.networks.plan import Plan

_UNLIMITED = 2**29  # SciPy's flows are 32-bit integers


class Cuts:
    """Costs are whole multiples of ``unit``. ``pause`` is called often, and may end the work."""

    def __init__(self, plan: Plan, pause: Callable[[], None]) -> None:
        self.plan, self.pause, self.count = plan, pause, 0
        costs = -np.log(plan.failure)
        self.unit = max(tuning.FINEST_UNIT, 2 * costs.sum() / _UNLIMITED)
        self.costs = np.maximum(np.rint(costs / self.unit), 1).astype(np.int32)
        self.sinks = np.flatnonzero(plan.is_terminal)[1:]
        # No state has touched the cut between a terminal not yet reached and all earlier nodes.
        nodes = np.arange(len(plan.is_terminal))[None]
        self.untouched = self._flows(0, nodes, nodes, 0 * self.sinks, self.sinks, _UNLIMITED)

    def first(self) -> States:
        return States.loose()

    def advance(self, link: int, states: States) -> tuple[States, Array]:
        return advance(self.plan, link, states)

    def cheapest(self, drawn: int, states: States) -> Array:
        """The cost of each state's minimum cut after ``drawn`` links: 0 if it is disconnected."""
        self.count += len(states)
        is_ahead = self.sinks >= self.plan.reached(drawn)
        ahead = self.sinks[is_ahead]
        best = np.full(len(states), self.untouched[is_ahead].min(initial=_UNLIMITED))
        fused, ranks = self._layout(drawn, states)

        def improve(rows: Array, sinks: Array) -> None:
            np.minimum.at(best, rows, self._flows(drawn, fused, ranks, rows, sinks, best[rows]))

        leaders = states.leaders()
        rows, columns = np.nonzero(leaders & (leaders.cumsum(axis=1) > 1))
        improve(rows, self.plan.frontier(drawn)[columns])
        if len(ahead) and not self.plan.is_terminal.all():  # else the untouched cuts are the best
            improve(np.arange(len(states)), np.full(len(states), ahead[0]))
            rows, which = np.nonzero(self._lower_bounds(drawn, ahead[1:]) < best[:, None])
            improve(rows, ahead[1:][which])
        return best

    def _lower_bounds(self, drawn: int, sinks: Array) -> Array:
        """Lower bounds, over all states, on the cost of separating each sink from earlier ones."""
        fused, ranks = self._layout(drawn, States.loose(len(self.plan.frontier(drawn))))
        return self._flows(drawn, fused, ranks, 0 * sinks, sinks, _UNLIMITED)

    def _layout(self, drawn: int, states: States) -> tuple[Array, Array]:
        """By state and node: its component's first node; and that again if it holds a terminal."""
        frontier, nodes = self.plan.frontier(drawn), len(self.plan.is_terminal)
        fused = np.tile(np.arange(nodes, dtype=np.int32), (len(states), 1))
        fused[:, frontier] = frontier[states.groups]
        marked = np.tile(self.plan.is_terminal, (len(states), 1))
        marked[:, frontier] = states.marked
        return fused, np.where(marked, fused, nodes)

    def _flows(
        self, drawn: int, fused: Array, ranks: Array, rows: Array, sinks: Array, limits: Array | int
    ) -> Array:
        """For each of ``rows``, the flow from the nodes ranked before its sink, up to its limit."""
        flows, limits = np.zeros(len(rows), dtype=int), np.broadcast_to(limits, rows.shape)
        ends, costs = self.plan.ends[drawn:], self.costs[drawn:]
        stride = max(tuning.LINKS_AT_ONCE // max(len(ends), 1), 1)
        for start in range(0, len(rows), stride):
            self.pause()
            some, lowest = slice(start, start + stride), ends.min()
            # Node 0 of each graph is its source; the others keep their order.
            is_source = ranks[rows[some], lowest:] < sinks[some, None]
            numbers = np.where(is_source, 0, fused[rows[some], lowest:] - lowest + 1)
            graphs = numbers[:, ends - lowest]
            flows[some] = side_by_side(graphs, costs, sinks[some] - lowest + 1, limits[some])
        return flows


def side_by_side(
    graphs: Array, costs: Array, sinks: Array, limits: Array, *, two_way: bool = True
) -> Array:
    """Maximum flows from node 0 of many small graphs, as one flow through all of them."""
    nodes = max(graphs.max(), sinks.max()) + 1
    sources = 2 + nodes * np.arange(len(graphs))
    is_link = graphs[..., 0] != graphs[..., 1]
    one, other = ((graphs[..., end] + sources[:, None])[is_link] for end in (0, 1))
    costs = np.broadcast_to(costs, is_link.shape)[is_link]
    if two_way:
        one, other, costs = np.append(one, other), np.append(other, one), np.tile(costs, 2)
    # Nothing beyond what a sink can take is let in, so that a finished graph is not searched again.
    intake = np.bincount(other, costs, sources[-1] + nodes)
    limits = np.minimum(limits, intake[sources + sinks])
    tails = np.concatenate([one, 0 * sources, sources + sinks], dtype=np.int32)
    heads = np.concatenate([other, sources, 0 * sources + 1], dtype=np.int32)
    capacities = np.concatenate([costs, limits, limits]).astype(np.int32)
    whole = sparse.csr_array((capacities, (tails, heads)), shape=(len(intake), len(intake)))
    flow = csgraph.maximum_flow(whole, 0, 1).flow
    outflow, first_row = np.zeros(len(intake), dtype=int), slice(*flow.indptr[:2])
    outflow[flow.indices[first_row]] = flow.data[first_row]
    return outflow[sources]
