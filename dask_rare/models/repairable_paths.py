"""The most likely path from a state of a repairable system to being down.

Its probability is the guess of L'Ecuyer and Tuffin (2011). Here the path heads for the cut that is
cheapest from the state, and each step also counts the failures that would have served as well.
Without those, the guess for "any 8 of 80" would be too low by orders of magnitude.
"""

from functools import cached_property

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.repairable_cuts import Cuts, Rule, costs_of
from dask_rare.models.repairable_rates import Rates

_TILE = 1024


class LikeliestPath:
    """The logarithm of the path's probability, from each of some states."""

    def __init__(self, rates: Rates, is_down: Rule) -> None:
        self.rates, self.is_down = rates, is_down

    @cached_property
    def cuts(self) -> Cuts:
        return Cuts(self.rates, self.is_down)

    def __call__(self, x: Array) -> Floats:
        tiles = [self._best(x[first : first + _TILE]) for first in range(0, len(x), _TILE)]
        return np.concatenate([np.empty(0), *tiles])

    def _best(self, x: Array) -> Floats:
        cut = self.cuts.distances(x).argmin(axis=1)
        best = self._follow(x, cut)
        # Failures outside the cut are soon repaired, and their repairs cost the path nothing.
        core = x * self.cuts.members.sum(axis=1)[cut]
        rows = (core != x).any(axis=1) & core.any(axis=1)
        best[rows] = np.maximum(best[rows], self._follow(core[rows], cut[rows]))
        return np.minimum(best, 0.0)

    def _follow(self, x: Array, cut: Array) -> Floats:
        """Fail components until the rule says down, which may be before the cut is complete."""
        rates, found = self.rates, np.full(len(x), -np.inf)
        live, log_path = np.arange(len(x)), np.zeros(len(x))
        while len(live):
            failures = rates.failures(x)
            total = failures.sum(axis=1) + rates.repairs(x).sum(axis=1)
            picks, log_rate = self._best_failure(x, cut[live], failures)
            moved = failures.sum(axis=1) > 0
            x = np.minimum(x + rates.damage[picks], rates.counts)[moved]
            live, log_path = live[moved], (log_path + log_rate + costs_of(total))[moved]
            down = self.is_down(x)
            found[live[down]] = log_path[down]
            x, live, log_path = x[~down], live[~down], log_path[~down]
        return found

    def _best_failure(self, x: Array, cut: Array, failures: Floats) -> tuple[Array, Floats]:
        """The failure that does most for the cut, and the log-rate of all that do as much."""
        cuts, rows = self.cuts, np.arange(len(x))
        lacking = np.maximum(cuts.needs[cut] - np.einsum("nrk,nk->nr", cuts.members[cut], x), 0)
        covered = np.minimum(cuts.covers[cut], lacking[:, :, None])
        gains = np.einsum("nrj,nr->nj", covered, cuts.costs[cut])
        helps = covered.any(axis=1) & (failures > 0)
        is_stuck = ~helps.any(axis=1)  # then any failure may help
        worth = np.where(helps | is_stuck[:, None], gains - costs_of(failures), -np.inf)
        worth[(failures == 0) & failures.any(axis=1, keepdims=True)] = -np.inf
        picks = worth.argmax(axis=1)
        alike = np.where(is_stuck, 1.0, np.exp(worth - worth[rows, picks, None]).sum(axis=1))
        return picks, np.log(alike) - costs_of(failures[rows, picks])
