"""The states and the most probable cuts of a network with one-way links or nodes that fail.

Both are parts that carry one-way arcs, as `Unreachable` sets out. A state is a row that marks the
parts that have failed so far. Two have the same future if they leave the same nodes in doubt,
joined by the same working arcs, and have reached the same tails of the arcs that are still to draw.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from dask_rare.arrays import Array, Floats
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.networks.cuts import side_by_side
from dask_rare.methods.zero_variance.networks.frontier import APART, JOINED
from dask_rare.models.networks.events import Unreachable, adjacency, reached

_UNCUT = 2**20  # what a working arc carries: so little that parallel ones fit in 32 bits


@dataclass(frozen=True, eq=False)
class ArcPlan:
    """The ``arcs`` that can matter, on nodes numbered outwards from the source, which is 0.

    ``turns`` has the place of each arc's part in the order of drawing, or -1 if it never fails.
    ``failure`` and ``columns`` are as in a `Plan`. With no parts, the outcome ``is_certain`` or
    not.
    """

    arcs: Array
    turns: Array
    failure: Floats
    columns: Array
    is_sink: Array
    is_certain: bool = False

    @property
    def widest(self) -> int:
        """The most nodes that are part-way drawn at one time."""
        nodes, turns = self.arcs[self.turns >= 0].ravel(), self.turns[self.turns >= 0].repeat(2)
        first, last = np.full(len(self.is_sink), len(self.failure)), np.zeros(len(self.is_sink))
        np.minimum.at(first, nodes, turns)
        np.maximum.at(last, nodes, turns)
        return max(int(((first <= k) & (last > k)).sum()) for k in range(len(self.failure)))


def arc_plan_of(event: Unreachable) -> ArcPlan:
    failure, nodes = event.failure[event.parts], len(event.is_terminal)
    cases = np.array([failure < 1, failure == 0])
    at_best, at_worst = reached(event.ends, cases, event.source, nodes)[:, event.is_terminal]
    if at_worst.all() or not at_best.all():
        none = np.empty(0, dtype=int)
        return ArcPlan(none, none, failure[none], none, none, not at_best.all())
    graph = adjacency(event.ends[failure < 1], nodes)
    sinks = np.flatnonzero(event.is_terminal)
    leads_on = csgraph.dijkstra(graph.T, indices=sinks, unweighted=True, min_only=True) < np.inf
    order = csgraph.breadth_first_order(graph, event.source, return_predecessors=False)
    order, ranks = order[leads_on[order]], np.full(nodes, -1)
    ranks[order] = np.arange(len(order))
    arcs = ranks[event.ends]
    used = np.flatnonzero((failure < 1) & (arcs[:, 0] >= 0) & (arcs[:, 1] > 0))
    used = used[np.lexsort((arcs[used].min(axis=1), arcs[used].max(axis=1)))]
    columns = np.array([*dict.fromkeys(event.parts[used[failure[used] > 0]].tolist())])
    turns = np.full(len(event.failure), -1)
    turns[columns] = np.arange(len(columns))
    is_sink = event.is_terminal[order]
    return ArcPlan(arcs[used], turns[event.parts[used]], event.failure[columns], columns, is_sink)


@dataclass(frozen=True, eq=False)
class ArcStates:
    """Each state's ``failed`` parts, with a last column for the part that never does."""

    failed: Array
    reached: Array

    def __len__(self) -> int:
        return len(self.failed)

    def take(self, rows: Array) -> "ArcStates":
        return ArcStates(self.failed[rows], self.reached[rows])


class ArcCuts:
    """What `Cuts` is for two-way links."""

    def __init__(self, plan: ArcPlan, pause: Callable[[], None]) -> None:
        self.plan, self.pause, self.count = plan, pause, 0
        costs = -np.log(plan.failure)
        self.unit = max(tuning.FINEST_UNIT, 2 * costs.sum() / _UNCUT)
        self.costs = np.maximum(np.rint(costs / self.unit), 1).astype(np.int32)
        self._sinks = np.flatnonzero(plan.is_sink[1:]) + 1
        self._untouched = self._flows(0, self.first(), 0 * self._sinks, self._sinks)

    def first(self) -> ArcStates:
        failed = np.zeros((1, len(self.costs) + 1), dtype=bool)
        return ArcStates(failed, self._reached(self.plan.turns[None] < 0))

    def _reached(self, works: Array) -> Array:
        return reached(self.plan.arcs, works, 0, len(self.plan.is_sink))

    def advance(self, part: int, states: ArcStates) -> tuple[ArcStates, Array]:
        """As `frontier.advance`."""
        plan, failed = self.plan, np.vstack([states.failed, states.failed])
        failed[len(states) :, part] = True
        may_work, is_drawn = ~failed[:, plan.turns], plan.turns <= part
        surely, possibly = self._reached(may_work & is_drawn), self._reached(may_work)
        is_joined = surely[:, plan.is_sink].all(axis=1)
        is_open = ~is_joined & possibly[:, plan.is_sink].all(axis=1)
        fates, rows = np.where(is_joined, JOINED, APART), np.flatnonzero(is_open)
        doubt, (tails, heads) = possibly & ~surely, plan.arcs.T
        feeds = np.where(is_drawn, may_work & doubt[:, tails], surely[:, tails]) & doubt[:, heads]
        codes = np.ascontiguousarray(np.packbits(np.hstack([doubt, feeds])[rows], axis=1))
        keys = codes.view(f"V{codes.shape[1]}").ravel()
        _, first, fates[rows] = np.unique(keys, return_index=True, return_inverse=True)
        return ArcStates(failed, surely).take(rows[first]), fates.reshape(2, -1)

    def cheapest(self, drawn: int, states: ArcStates) -> Array:
        """The cost of each state's minimum cut after ``drawn`` parts."""
        self.count += len(states)
        plan, lacking = self.plan, ~states.reached[:, self._sinks]
        # If every node is a sink, a drawn arc lies only in the cuts of those up to its head.
        is_ahead = self._sinks > plan.arcs[plan.turns < drawn].max(initial=0)
        is_ahead &= plan.is_sink[1:].all()
        best = np.full(len(states), self._untouched[is_ahead].min(initial=_UNCUT))
        rows, which = np.nonzero(lacking & ~is_ahead)
        np.minimum.at(best, rows, self._flows(drawn, states, rows, self._sinks[which]))
        return best

    def _flows(self, drawn: int, states: ArcStates, rows: Array, sinks: Array) -> Array:
        """For each of ``rows``, the flow to its sink from what is reached and all earlier sinks."""
        plan, flows = self.plan, np.zeros(len(rows), dtype=int)
        nodes = np.arange(len(plan.is_sink))
        costs = np.where(plan.turns < drawn, _UNCUT, self.costs[plan.turns])
        stride = max(tuning.LINKS_AT_ONCE // len(costs), 1)
        for start in range(0, len(rows), stride):
            self.pause()
            some = slice(start, start + stride)
            is_source = states.reached[rows[some]] | (plan.is_sink & (nodes < sinks[some, None]))
            is_source[np.arange(len(is_source)), sinks[some]] = False
            graphs = np.where(is_source, 0, nodes)[:, plan.arcs]
            graphs[states.failed[rows[some]][:, plan.turns] | (graphs[..., 1] == 0)] = 0
            limits = np.full(len(graphs), _UNCUT)
            flows[some] = side_by_side(graphs, costs, sinks[some], limits, two_way=False)
        return flows
