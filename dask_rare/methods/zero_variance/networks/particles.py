"""Particle systems, each of which gives an independent, unbiased estimate: a replicate.

At every link each particle branches into both outcomes. Branches that are disconnected add their
weight to the replicate's total, those in the same state merge, and the rest are resampled down to
the replicate's width. Replicates run side by side only to share the work on their states.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.methods.zero_variance.networks.cuts import Cuts
from dask_rare.methods.zero_variance.networks.frontier import APART
from dask_rare.methods.zero_variance.networks.reachability import ArcCuts
from dask_rare.methods.zero_variance.networks.thinning import flattening_powers, thin
from dask_rare.results.sample import systematic


@dataclass(frozen=True, eq=False)
class _Merger:
    """How one link's branches merged. Branch ``2 * i`` is particle i working; the next, failed.

    Target ``j`` is made of the ``branches`` whose ``bounds`` lie above j and up to j + 1, each in
    proportion to the gap below its bound.
    """

    branches: Array
    bounds: Floats
    starts: Array

    def pick(self, targets: Array, rng: np.random.Generator) -> Array:
        """A branch of each target, drawn by its weight."""
        found = np.searchsorted(self.bounds, targets + rng.random(len(targets)), "right")
        return self.branches[np.clip(found, self.starts[targets], self.starts[targets + 1] - 1)]


def _merged(branches: Array, keys: Array, log_weights: Floats) -> tuple[Array, Floats, _Merger]:
    """The distinct keys, the log of each one's total weight, and the way back to the branches."""
    order = np.argsort(keys, kind="stable")
    keys, log_weights = keys[order], log_weights[order]
    is_first = np.diff(keys, prepend=-1) > 0
    starts = np.flatnonzero(is_first)
    totals = np.logaddexp.reduceat(log_weights, starts)
    bounds = np.exp(log_weights - totals[is_first.cumsum() - 1]).cumsum()
    return keys[starts], totals, _Merger(branches[order], bounds, np.append(starts, len(keys)))


class ParticleSystems:
    """Run replicates of these ``widths``. ``is_exact`` says that no state was ever dropped."""

    def __init__(self, cuts: Cuts | ArcCuts, widths: Array, rng: np.random.Generator) -> None:
        self._cuts, self._widths, self._rng = cuts, widths, rng
        self.log_totals, self.is_exact = np.full(len(widths), -np.inf), True
        self._powers = flattening_powers(cuts.plan.failure)
        self._states: Any = cuts.first()
        # By particle: its replicate, the index of its state, and its weight.
        self._replicates, self._numbers = np.arange(len(widths)), np.zeros(len(widths), dtype=int)
        self._log_weights = np.zeros(len(widths))
        # By link: the disconnected branches and their weights; the merger and the survivors.
        self._ends: list[tuple[Array, Floats]] = []
        self._ancestry: list[tuple[_Merger, Array]] = []
        for link in range(len(cuts.plan.failure)):
            cuts.pause()
            if len(self._replicates):
                self._draw(link)

    def _draw(self, link: int) -> None:
        plan = self._cuts.plan
        states: Any
        states, fates = self._cuts.advance(link, self._states)
        costs = self._cuts.cheapest(link + 1, states)
        fates[np.isin(fates, np.flatnonzero(costs == 0))] = APART

        outcomes = np.array([np.log1p(-plan.failure[link]), np.log(plan.failure[link])])
        log_weights = (self._log_weights[:, None] + outcomes).ravel()
        fates, replicates = fates.T[self._numbers].ravel(), self._replicates.repeat(2)
        ended, going = np.flatnonzero(fates == APART), np.flatnonzero(fates >= 0)
        np.logaddexp.at(self.log_totals, replicates[ended], log_weights[ended])
        self._ends.append((ended, log_weights[ended]))

        keys = replicates[going] * len(states) + fates[going]
        keys, log_weights, merger = _merged(going, keys, log_weights[going])
        replicates, numbers = np.divmod(keys, max(len(states), 1))
        log_cuts = -self._cuts.unit * costs[numbers]
        kept, log_chances = thin(
            replicates, log_weights, log_cuts, self._powers, self._widths, self._rng
        )
        self._ancestry.append((merger, kept))
        self.is_exact &= len(kept) == len(keys) and not log_chances.any()
        self._replicates, self._log_weights = replicates[kept], log_weights[kept] - log_chances
        used, self._numbers = np.unique(numbers[kept], return_inverse=True)
        self._states = states.take(used)

    def trace(self, points: Floats) -> None:
        """Overwrite rows of link states with draws given the event, by tracing ancestors back.

        The rows come drawn from the links' own law, which is right for links that played no part.
        """
        links = np.repeat(np.arange(len(self._ends)), [len(ended) for ended, _ in self._ends])
        ended, log_weights = map(np.concatenate, zip(*self._ends, strict=True))
        chosen = systematic(log_weights, len(points), self._rng)
        last, branches = links[chosen], ended[chosen]
        for link in range(last.max(), -1, -1):
            (merger, kept), later, now = self._ancestry[link], last > link, last >= link
            branches[later] = merger.pick(kept[branches[later] // 2], self._rng)
            points[now, self._cuts.plan.columns[link]] = branches[now] % 2
