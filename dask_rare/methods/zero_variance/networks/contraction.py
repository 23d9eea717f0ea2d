"""Recursive contraction, for the chance that a large network is not all in one piece.

This follows the recursive estimator of Karger, "Faster (and still pretty simple) unbiased
estimators for network (un)reliability". A share of every link's cost is drawn, links that then work
are contracted, and two such copies of the graph go on with half the weight each. The share is set
so that a cut as likely as the whole event survives in one copy on average. A cut survives by its
own links alone, so none is hidden, wherever it lies and whatever the nodes' degrees.

Graphs shrink fast, and series and parallel reductions finish them exactly, so the work is nearly in
proportion to the number of links.
"""

import math
from collections.abc import Callable

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.equations import log, log_sums
from dask_rare.methods.zero_variance.networks.plan import Plan
from dask_rare.methods.zero_variance.networks.reductions import (
    Contraction,
    Draw,
    Graphs,
    Parallel,
    Series,
    log_works,
)
from dask_rare.results.sample import systematic


class Contractions:
    """``count`` independent, unbiased replicates. It ``is_exact`` if reductions alone suffice."""

    def __init__(
        self, plan: Plan, count: int, rng: np.random.Generator, pause: Callable[[], None]
    ) -> None:
        self._plan, self._rng, self._pause = plan, rng, pause
        owner = np.zeros(len(plan.is_terminal), dtype=int)
        self._graphs = Graphs(plan.ends, -np.log(plan.failure), owner, 1)
        self._steps: list[Contraction | Parallel | Series] = []
        # By step of the series kind: the log-weight that falls apart at each of its nodes.
        self._ends: dict[int, Floats] = {}
        # By graph: its replicate, its weight, and the most that it or an ancestor was sure to add.
        self._replicates, self._log_weights = np.zeros(1, dtype=int), np.zeros(1)
        self._log_floors, self.log_totals = np.full(1, -np.inf), np.full(1, -np.inf)
        self._reduce()
        self.is_exact = not len(self._graphs.ends)
        self._ends = {step: logs + math.log(count) for step, logs in self._ends.items()}
        self.log_totals = self.log_totals.repeat(count)
        if not self.is_exact:
            self._contract(count, are_replicates=True)
            self._reduce()
        while len(self._graphs.ends):
            self._contract(tuning.COPIES)
            self._reduce()

    def _take(self, step: Contraction | Parallel | Series) -> None:
        self._pause()
        self._steps.append(step)
        self._graphs = step.after

    def _contract(self, copies: int, *, are_replicates: bool = False) -> None:
        graphs = self._graphs
        is_open, costs = np.diff(graphs.starts) > 0, graphs.by_node(graphs.costs)
        # With S the sum of the nodes' chances of being cut off, about S / (2 + S) is sure to
        # happen.
        log_sum = log_sums(graphs.owner, np.where(graphs.by_node(), -costs, -np.inf), graphs.count)
        log_sure = self._log_weights + log_sum - np.logaddexp(math.log(2), log_sum)
        floors = np.max([self._log_floors, log_sure, self.log_totals[self._replicates]], axis=0)
        halving = math.log(tuning.COPIES)
        share = halving / np.maximum(self._log_weights - floors, halving)
        self._take(step := Contraction(graphs, copies * is_open, share, self._rng))
        self._replicates, self._log_floors = self._replicates[step.parents], floors[step.parents]
        self._log_weights = self._log_weights[step.parents]
        if are_replicates:
            self._replicates = np.arange(copies)
        else:
            self._log_weights -= math.log(copies)
        # A graph whose links are all drawn has fallen apart if it is more than one node.
        nodes = np.bincount(step.after.owner, minlength=step.after.count)
        is_drawn = share[step.parents] == 1
        self._bank(np.arange(len(nodes)), self._log_weights + log(is_drawn & (nodes > 1)))
        ends = step.after.ends.copy()
        spent = is_drawn[step.after.owner[ends[:, 0]]]
        ends[spent] = ends[spent, :1]
        self._graphs = Graphs(ends, step.after.costs, step.after.owner, step.after.count)

    def _reduce(self) -> None:
        """Reduce for as long as that removes a fair share of the links."""
        self._take(Parallel(self._graphs))
        while size := len(self._graphs.ends):
            self._take(step := Series(self._graphs, self._rng))
            owners, safe = step.before.owner[step.nodes], log_works(step.cut_costs)
            so_far = np.cumsum(safe) - safe
            earlier = so_far - so_far[np.searchsorted(owners, owners)]
            self._bank(owners, self._log_weights[owners] + earlier - step.cut_costs)
            self._log_weights += np.bincount(owners, safe, step.before.count)
            self._take(Parallel(self._graphs))
            if len(self._graphs.ends) > (1 - tuning.LEAST_REDUCTION) * size:
                return

    def _bank(self, graphs: Array, log_weights: Floats) -> None:
        self._ends[len(self._steps) - 1] = log_weights
        added = log_sums(self._replicates[graphs], log_weights, len(self.log_totals))
        self.log_totals = np.logaddexp(self.log_totals, added)

    def trace(self, points: Floats) -> None:
        """Overwrite rows of link states with draws given the event, by undoing the steps."""
        rng, sizes = self._rng, [len(logs) for logs in self._ends.values()]
        chosen = systematic(np.concatenate([*self._ends.values()]), len(points), rng)
        last = np.repeat([*self._ends], sizes)[chosen]
        entries = np.concatenate([np.arange(size) for size in sizes])[chosen]
        draw = Draw(self._steps[last.max()].after, entries[:0], rng)
        for index in range(last.max(), -1, -1):
            self._pause()
            step, new = self._steps[index], entries[last == index]
            graphs = step.before.owner[step.nodes[new]] if isinstance(step, Series) else new
            earlier, draw = draw, Draw(step.after, np.append(draw.chosen, graphs), rng)
            draw.failed[: len(earlier.failed)] = earlier.failed
            if isinstance(step, Series):
                draw = step.undo(draw, rng, np.append(np.full(len(earlier.chosen), -1), new))
            else:
                draw = step.undo(draw, rng)
        points[:, self._plan.columns] = draw.failed.reshape(len(points), -1)
