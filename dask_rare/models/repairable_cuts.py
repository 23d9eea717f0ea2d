"""The ways in which a repairable system goes down, learnt from its rule alone.

A *cut* is a least set of failures that brings the system down. Where any of several types would do
as well as another, as in "any 8 servers", they form one *class*, and one cut stands for all.
"""

from collections.abc import Callable

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.repairable_rates import Rates

Rule = Callable[[Array], Array]

_SEARCHES = 4096
_MOST_CUTS = 128
#: The cost, as minus the logarithm of a probability, of a failure that cannot happen.
_IMPOSSIBLE = 1e4


def costs_of(chances: Floats) -> Floats:
    return np.where(chances > 0, -np.log(np.where(chances > 0, chances, 1.0)), _IMPOSSIBLE)


class Cuts:
    """The likeliest cuts that a random search finds.

    Cut ``c`` needs ``needs[c, r]`` failures among the types ``members[c, r]`` of each class ``r``.
    Minus the logarithm of the probability of one of them is roughly ``costs[c, r]``.
    """

    def __init__(self, rates: Rates, is_down: Rule) -> None:
        self.rates = rates
        found = np.unique(_search(rates, is_down), axis=0)
        if not len(found):
            found = rates.counts[None]
        self._keep(*_classes(found, _substitutes(found, rates.counts, is_down)))
        kept = np.argsort(self.distances(0 * found[:1])[0], kind="stable")[:_MOST_CUTS]
        classes = (self.needs[kept] > 0).sum(axis=1).max()
        self._keep(self.members[kept, :classes], self.needs[kept, :classes])

    def _keep(self, members: Array, needs: Array) -> None:
        rates, shocks = self.rates, self.rates.shocks
        self.members, self.needs = members, needs
        flows = rates.counts * rates.failure
        weights = members * (flows + 1e-300 * rates.counts)
        repair = weights @ rates.repair / np.maximum(weights.sum(axis=2), 1e-300)
        others = rates.overhauls.rates.sum() + flows.sum() + shocks.rates.sum()
        pace = (repair * needs).sum(axis=1) / needs.sum(axis=1) + (others or 1.0)
        #: How many of each class each kind of failure takes.
        self.covers = members @ rates.damage.T
        covered = np.minimum(self.covers[:, :, len(flows) :], needs[:, :, None])
        shared = costs_of(shocks.rates / pace[:, None]) / np.maximum(covered.sum(axis=1), 1)
        by_shock = np.where(covered > 0, shared[:, None], np.inf).min(axis=2, initial=np.inf)
        single = costs_of(members @ flows / pace[:, None])
        self.costs = np.minimum(single, by_shock)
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


def _search(rates: Rates, is_down: Rule) -> Array:
    """Wreck the system, then repair each type in a random order as far as it stays down."""
    rng = np.random.default_rng(0)
    wreck = rates.counts * ((rates.failures(0 * rates.counts[None])[0] > 0) @ (rates.damage > 0))
    x = rng.integers(wreck + 1, size=(_SEARCHES, len(wreck)))
    if is_down(wreck[None])[0]:
        x[(np.arange(_SEARCHES) % 4 > 0) | ~is_down(x)] = wreck
    x = x[is_down(x)]
    # A type that is repaired early is seldom in the cut, so half the orders put rare ones first.
    rarity = costs_of(rates.failure / (rates.failure.max() or 1.0)).clip(max=30)
    leaning = rng.uniform(-1, 1, (len(x), 1)).clip(min=0)
    rows = np.arange(len(x))
    for kinds in np.argsort(rng.gumbel(size=x.shape) - rarity * leaning).T:
        up = np.full(len(x), -1)
        while len(tried := np.flatnonzero(x[rows, kinds] - up > 1)):
            trial, middle = x[tried], (up + x[rows, kinds])[tried] // 2
            trial[np.arange(len(tried)), kinds[tried]] = middle
            down = is_down(trial)
            x[tried[down]], up[tried[~down]] = trial[down], middle[~down]
    return x


def _substitutes(cuts: Array, counts: Array, is_down: Rule) -> list[Array]:
    """For each cut, and each of its types (rows), the types whose failure would do in its place."""
    cut, kind = np.nonzero(cuts)
    found = np.zeros((len(cut), len(counts)), dtype=bool)
    for other, count in enumerate(counts):
        trial = cuts[cut]
        trial[np.arange(len(cut)), kind] -= 1
        trial[:, other] += 1
        possible = trial[:, other] <= count
        found[possible, other] = is_down(trial[possible])
    return np.split(found, np.flatnonzero(np.diff(cut)) + 1)


def _classes(cuts: Array, substitutes: list[Array]) -> tuple[Array, Array]:
    """The distinct cuts as ``members`` and ``needs``. No type is in two classes of a cut."""
    distinct = {}
    for cut, rows in zip(cuts, substitutes, strict=True):
        kinds = np.flatnonzero(cut)
        # A type that the cut exhausts cannot be tried as a substitute, so compare by the others.
        outside = rows & (cut == 0)
        mutual = rows[:, kinds] & rows[:, kinds].T
        alike = mutual | (outside[:, None] == outside).all(axis=2) & outside.any(axis=1)
        leaders = alike.argmax(axis=1)
        labels = np.full(len(cut), -1)
        for leader in sorted(set(leaders), key=lambda row: -outside[row].sum()):
            labels[outside[leader]] = leader  # the narrowest class has the last word
        labels[kinds] = leaders
        members = np.unique(labels == np.unique(leaders)[:, None], axis=0)
        needs = members @ cut
        distinct[members.tobytes(), needs.tobytes()] = members, needs
    most = max(len(needs) for _, needs in distinct.values())
    all_members = np.zeros((len(distinct), most, cuts.shape[1]), dtype=np.int64)
    all_needs = np.zeros((len(distinct), most), dtype=np.int64)
    for row, (members, needs) in enumerate(distinct.values()):
        all_members[row, : len(needs)], all_needs[row, : len(needs)] = members, needs
    return all_members, all_needs
