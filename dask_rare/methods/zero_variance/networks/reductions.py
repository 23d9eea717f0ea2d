"""Steps that shrink many graphs at once, each keeping the chance that they fall apart.

A link costs minus the log of its failure probability. Every step can be undone at random: given the
failed links of the graphs after it, `undo` draws those of the graphs before it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.networks.events import components


@dataclass(frozen=True, eq=False)
class Graphs:
    """``count`` connected graphs side by side. ``owner`` is each node's graph, and never falls."""

    ends: Array
    costs: Floats
    owner: Array
    count: int

    @cached_property
    def starts(self) -> Array:
        """Each graph's first link, and the end of the last's."""
        return np.searchsorted(self.owner[self.ends[:, 0]], np.arange(self.count + 1))

    def by_node(self, values: Floats | None = None) -> Array:
        """The sum of ``values`` over each node's links; by default, their number."""
        both = None if values is None else values.repeat(2)
        return np.bincount(self.ends.ravel(), both, len(self.owner))


class Draw:
    """Rows that each have a state of one graph, in ``failed``: an entry for each row and link."""

    def __init__(self, graphs: Graphs, chosen: Array, rng: np.random.Generator) -> None:
        """Drawn from the links' own law."""
        sizes = np.diff(graphs.starts)[chosen]
        self.chosen, self.rows = chosen, np.repeat(np.arange(len(chosen)), sizes)
        self._offsets = np.cumsum(sizes) - sizes - graphs.starts[chosen]
        self.links = np.arange(len(self.rows)) - self._offsets[self.rows]
        self.failed = rng.standard_exponential(len(self.rows)) > graphs.costs[self.links]

    def at(self, rows: Array, links: Array) -> Array:
        return self._offsets[rows] + links


def log_works(costs: Floats) -> Floats:
    """The log of ``1 - exp(-costs)``."""
    with np.errstate(divide="ignore"):
        return np.where(costs < 1, np.log(-np.expm1(-costs)), np.log1p(-np.exp(-costs)))


class Contraction:
    """``copies`` of each graph, in which a ``share`` of every link's cost has been drawn.

    A link is two in parallel, with that share of its cost and the rest. If the first works, the
    link's ends become one node.
    """

    def __init__(
        self, before: Graphs, copies: Array, share: Floats, rng: np.random.Generator
    ) -> None:
        self.before, self.parents = before, np.repeat(np.arange(before.count), copies)
        drawn = replace(before, costs=before.costs * share[before.owner[before.ends[:, 0]]])
        draw = Draw(drawn, self.parents, rng)
        firsts = np.searchsorted(before.owner, np.arange(before.count + 1))
        sizes = np.diff(firsts)[self.parents]
        shifts = np.cumsum(sizes) - sizes - firsts[self.parents]
        ends = before.ends[draw.links] + shifts[draw.rows, None]
        fused = components(ends[~draw.failed], int(sizes.sum()))
        owner = np.empty(fused.max() + 1, dtype=int)
        owner[fused] = np.repeat(np.arange(len(sizes)), sizes)
        self._sources = draw.links[draw.failed]
        costs = (before.costs - drawn.costs)[self._sources]
        self.after = Graphs(fused[ends[draw.failed]], costs, owner, len(sizes))

    def undo(self, later: Draw, rng: np.random.Generator) -> Draw:
        draw = Draw(self.before, self.parents[later.chosen], rng)
        draw.failed[:] = False
        draw.failed[draw.at(later.rows, self._sources[later.links])] = later.failed
        return draw


class Parallel:
    """Without loops and nodes of no links, and with parallel links as one."""

    def __init__(self, before: Graphs) -> None:
        one, other = before.ends.T
        self.before, real, nodes = before, np.flatnonzero(one != other), len(before.owner)
        keys = (np.minimum(one, other).astype(np.int64) * nodes + np.maximum(one, other))[real]
        keys, which = np.unique(keys, return_inverse=True)
        self._targets = np.full(len(one), -1)
        self._targets[real] = which
        ends = np.column_stack(np.divmod(keys, nodes))
        costs: Array = np.bincount(which, before.costs[real], len(keys))
        is_linked = np.bincount(ends.ravel(), minlength=nodes) > 0
        numbers = np.cumsum(is_linked) - 1
        self.after = Graphs(numbers[ends], costs, before.owner[is_linked], before.count)

    def undo(self, later: Draw, rng: np.random.Generator) -> Draw:
        """Where some of a group work, the first to do so is drawn, and those after it are free."""
        draw = Draw(self.before, later.chosen, rng)
        real = np.flatnonzero(self._targets[draw.links] >= 0)
        groups = later.at(draw.rows[real], self._targets[draw.links[real]])
        order = np.argsort(groups, kind="stable")
        real, groups = real[order], groups[order]
        edges = np.append(0.0, np.cumsum(self.before.costs[draw.links[real]]))
        spans = np.searchsorted(groups, np.arange(len(later.rows) + 1))
        waits = -np.log1p(np.expm1(-self.after.costs[later.links]) * rng.random(len(later.rows)))
        first = np.searchsorted(edges, edges[spans[:-1]] + waits, "right") - 1
        first = np.where(later.failed, spans[1:], first.clip(spans[:-1], spans[1:] - 1))[groups]
        places = np.arange(len(real))
        draw.failed[real] = (places < first) | ((places > first) & draw.failed[real])
        return draw


class Series:
    """Without some nodes of one or two links, no two of them neighbours, given none is cut off.

    A single link then works. Two in series become one, which fails if one of them does.
    ``nodes`` are those removed, and ``cut_costs`` what it costs to cut each off.
    """

    def __init__(self, before: Graphs, rng: np.random.Generator) -> None:
        degrees, (one, other) = before.by_node(), before.ends.T
        is_gone, rank = (degrees > 0) & (degrees <= 2), degrees + rng.random(len(degrees))
        is_gone[np.where(rank[one] > rank[other], one, other)[is_gone[one] & is_gone[other]]] = (
            False
        )
        links, sides = np.nonzero(is_gone[before.ends])
        order = np.argsort(before.ends[links, sides], kind="stable")
        links, far = links[order], before.ends[links, 1 - sides][order]
        self.before, self.nodes = before, np.flatnonzero(is_gone)
        last = np.cumsum(degrees[self.nodes]) - 1
        first = last - degrees[self.nodes] + 1
        self._first, self._last, is_pair = links[first], links[last], first < last
        a, b = before.costs[self._first], before.costs[self._last]
        self.cut_costs = a + b * is_pair
        self._log_odds = (log_works(b) - a) - (log_works(a) - b)  # that it is the first that fails
        fails = np.logaddexp(log_works(b) - a, log_works(a) - b)
        joint = np.logaddexp(0.0, log_works(a) + log_works(b) - fails)
        # The first link of a pair stands for both, and every other link that goes becomes a loop.
        ends, costs = before.ends.copy(), before.costs.copy()
        ends[self._last] = far[last, None]
        ends[self._first] = np.column_stack([far[first], far[last]])
        costs[self._first] = joint
        self.after = replace(before, ends=ends, costs=costs)

    def undo(self, later: Draw, rng: np.random.Generator, cut: Array) -> Draw:
        """In a row whose ``cut`` is not -1, that entry of ``nodes`` is the first to be cut off."""
        entries = np.full(len(self.before.costs), -1)
        entries[self._first] = np.arange(len(self.nodes))
        firsts = np.flatnonzero(entries[later.links] >= 0)
        which, rows = entries[later.links[firsts]], later.rows[firsts]
        lasts = later.at(rows, self._last[which])
        one_fails = later.failed[firsts] & (firsts != lasts)
        is_first = rng.logistic(size=len(rows)) < self._log_odds[which]
        by_chance = rng.standard_exponential(len(rows)) > self.cut_costs[which]
        is_cut = (which == cut[rows]) | ((which > cut[rows]) & (cut[rows] >= 0) & by_chance)
        later.failed[lasts] = is_cut | (one_fails & ~is_first)
        later.failed[firsts] = is_cut | (one_fails & is_first)
        return later
