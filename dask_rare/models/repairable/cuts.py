"""The cuts of a repairable system, and how far a state is from each."""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.repairable.rates import Rates
from dask_rare.models.repairable.search import Rule, find_cuts

_MOST_CUTS = 128  # the likeliest are kept, and one for each type: a state is measured against all
#: The cost, as minus the logarithm of a probability, of a failure that cannot happen.
_IMPOSSIBLE = 1e4


def costs_of(chances: Floats) -> Floats:
    return np.where(chances > 0, -np.log(np.where(chances > 0, chances, 1.0)), _IMPOSSIBLE)


class Cuts:
    """The likeliest cuts that a random search finds.

    Cut ``c`` needs ``needs[c, r]`` failures among the types ``members[c, r]`` of each class ``r``.
    Minus the logarithm of the probability of a single one is roughly ``costs[c, r]``.
    """

    def __init__(self, rates: Rates, is_down: Rule) -> None:
        self.rates = rates
        self._keep(*find_cuts(rates, is_down))
        order = np.argsort(self.distances(0 * rates.counts[None])[0], kind="stable")
        first_with_type = (self.members.sum(axis=1) > 0)[order].argmax(axis=0)
        kept = order[np.union1d(np.arange(min(len(order), _MOST_CUTS)), first_with_type)]
        classes = (self.needs[kept] > 0).sum(axis=1).max()
        self._keep(self.members[kept, :classes], self.needs[kept, :classes])

    def _keep(self, members: Array, needs: Array) -> None:
        rates, shocks = self.rates, self.rates.shocks
        self.members, self.needs = members, needs
        flows = rates.counts * rates.failure
        weights = members * (flows + 1e-300 * rates.counts)
        repair = weights @ rates.repair / np.maximum(weights.sum(axis=2), 1e-300)
        others = rates.group_repairs.rates.sum() + flows.sum() + shocks.rates.sum()
        step_size = (repair * needs).sum(axis=1) / needs.sum(axis=1) + (others or 1.0)
        #: How many of each class each kind of failure takes.
        self.covers = np.concatenate([members, members @ shocks.members.T], axis=2)
        #: Whether each kind of repair sets each cut back.
        types = members.any(axis=1)
        self.undone = np.hstack([types, types @ rates.group_repairs.members.T > 0])
        covered = np.minimum(self.covers[:, :, len(flows) :], needs[:, :, None])
        shared = costs_of(shocks.rates / step_size[:, None]) / np.maximum(covered.sum(axis=1), 1)
        by_shock = np.where(covered > 0, shared[:, None], np.inf).min(axis=2, initial=np.inf)
        self.costs = single = costs_of(members @ flows / step_size[:, None])
        # Single failures grow rarer as a class runs out, and repairs quicker as failures mount.
        lacking = np.arange(1, needs.sum(axis=1).max() + 1)
        sizes = np.maximum(members @ rates.counts, 1)[:, :, None]
        left = np.clip((sizes - needs[:, :, None] + lacking) / sizes, 1e-9, 1.0)
        failed = np.clip(needs.sum(axis=1)[:, None] - lacking, 1, rates.crews)
        each = single[:, :, None] - np.log(left)
        self._by_class = _running(np.minimum(each, by_shock[:, :, None]))
        self._by_cut = _running(np.log(failed) * (single <= by_shock).all(axis=1)[:, None])

    def distances(self, x: Array) -> Floats:
        """A rough cost of completing each cut (columns) from each state (rows)."""
        cut, rank = np.nonzero(self.needs)
        failed = (x.astype(float) @ self.members[cut, rank].T).astype(np.intp)
        lacking = np.maximum(self.needs[cut, rank] - failed, 0)
        firsts = np.flatnonzero(rank == 0)
        total = np.add.reduceat(lacking, firsts, axis=1)
        by_class = np.add.reduceat(self._by_class[cut, rank, lacking], firsts, axis=1)
        return by_class + self._by_cut[np.arange(len(firsts)), total]


def _running(steps: Floats) -> Floats:
    """The sums of the first 0, 1, 2, ... steps, along the last axis."""
    return np.concatenate([0 * steps[..., :1], np.cumsum(steps, axis=-1)], axis=-1)
