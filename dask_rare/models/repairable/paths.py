"""The most likely path from a state of a repairable system to being down.

Its probability is the guess of L'Ecuyer and Tuffin (2011). Here the path heads for the cut that is
cheapest from the state, and each step also counts the failures that would have served as well.
Without those, the guess for "any 8 of 80" would be too low by orders of magnitude.
"""

from functools import cached_property

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.repairable.cuts import Cuts, costs_of
from dask_rare.models.repairable.rates import Rates
from dask_rare.models.repairable.search import Rule

_TILE = 1024  # states at a time, which bounds the memory of arrays by state, class and type
_TRIED = 6  # the nearest cuts that are followed, since distances rank them only roughly
#: A cut is tried unless its distance exceeds that of the best path by this much: it is then
#: unlikely to win.
_LEEWAY = 3.0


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
        """Distances are rough, so a few of the nearest cuts are tried."""
        distances = self.cuts.distances(x)
        nearest = np.argsort(distances, axis=1, kind="stable")[:, :_TRIED]
        best, rows = self._follow(x, nearest[:, 0]), np.arange(len(x))
        for cut in nearest.T[1:]:
            close = distances[rows, cut] < _LEEWAY - best
            best[close] = np.maximum(best[close], self._follow(x[close], cut[close]))
        return best

    def _follow(self, x: Array, cut: Array) -> Floats:
        """Fail components until the rule says down, which may be before the cut is complete.

        Along the path the system is a birth and death chain: only repairs within the cut set it
        back. As in the gambler's ruin, the probability is one over the sum of the running
        products of those repairs' rate over the useful failures' rate.
        """
        rates, found = self.rates, np.full(len(x), -np.inf)
        matters = self.cuts.undone[cut]
        live, log_odds, log_total = np.arange(len(x)), np.zeros(len(x)), np.zeros(len(x))
        while len(live):
            failures, repairs = rates.failures(x), rates.repairs(x)
            picks, log_rate = self._best_failure(x, cut[live], failures)
            setbacks = (repairs * matters[live]).sum(axis=1)
            setbacks = np.where(setbacks > 0, setbacks, repairs.sum(axis=1))
            log_odds = log_odds - costs_of(setbacks) - log_rate
            log_total = np.logaddexp(log_total, log_odds)
            moved = failures.sum(axis=1) > 0
            x = np.minimum(x + rates.damage[picks], rates.counts)
            down = self.is_down(x)
            found[live[down]] = -log_total[down]
            on = moved & ~down
            x, live, log_odds, log_total = x[on], live[on], log_odds[on], log_total[on]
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
