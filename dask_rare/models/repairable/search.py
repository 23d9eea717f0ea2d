"""The ways in which a repairable system goes down, learnt from its rule alone.

A *cut* (minimal cut set) is a least set of failures that brings the system down. Where any of
several types would do as well as another, as in "any 8 servers", they form one *class*, and one cut
stands for all.
"""

import itertools
from collections.abc import Callable

import numpy as np

from dask_rare.arrays import Array
from dask_rare.models.repairable.rates import Rates

Rule = Callable[[Array], Array]
#: For each class, a mask of its types, and how many of their components must fail.
Classes = tuple[Array, Array]

_SEARCHES = 4096  # random searches for a cut; they run as one batch, so many cost little
_TRIALS = 16  # fillings of a cut's classes, from likeliest types to random, that must all be down
_MOST_NOISE = 4  # on the log-rates in the last of those, so that rare types are tried too
_RANDOM_START = 4  # one search in so many starts from a random state, as a rule may not be monotone


def find_cuts(rates: Rates, is_down: Rule) -> Classes:
    """Distinct cuts, as ``(cuts, classes, types)`` members and ``(cuts, classes)`` needs."""
    rng = np.random.default_rng(0)  # the same cuts in every task
    cuts = np.unique(_search(rates, is_down, rng), axis=0)
    if not len(cuts):
        return _stacked([(np.eye(len(rates.counts), dtype=bool), rates.counts)])
    which, kinds = np.nonzero(cuts)
    works, fails = _swaps(cuts[which], kinds, rates.counts, is_down)
    # A swap may work in one cut by chance. If its class then fails the trials, allow only the
    # swaps that work in every cut, and failing that none.
    of_kind = kinds == np.arange(cuts.shape[1])[:, None]
    ever_fails = (of_kind @ fails)[kinds]
    itself = of_kind.T
    found: list[Classes] = []
    left, starts = np.arange(len(cuts)), np.flatnonzero(np.diff(which)) + 1
    for swaps in ((works, fails), (works & ~ever_fails, ever_fails), (itself, ~itself)):
        by_cut = np.split(np.stack(swaps, axis=1), starts)
        tried = [_classes(cuts[row], by_cut[row][:, 0], by_cut[row][:, 1]) for row in left]
        sound = _are_sound(*_stacked(tried), rates, is_down, rng)
        found += itertools.compress(tried, sound)
        if not len(left := left[~sound]):
            break
    return _stacked(list({(c[0].tobytes(), c[1].tobytes()): c for c in found or tried}.values()))


def _search(rates: Rates, is_down: Rule, rng: np.random.Generator) -> Array:
    """Fail all that can fail, then repair each type in random order while the system stays down."""
    worst = rates.counts * ((rates.failures(0 * rates.counts[None])[0] > 0) @ (rates.damage > 0))
    x = rng.integers(worst + 1, size=(_SEARCHES, len(worst)))
    if is_down(worst[None])[0]:
        x[(np.arange(_SEARCHES) % _RANDOM_START > 0) | ~is_down(x)] = worst
    x = x[is_down(x)]
    # A type that is repaired early is seldom in the cut, so half the orders put rare ones first.
    bias = rng.uniform(-1, 1, (len(x), 1)).clip(min=0) * _log_rates(rates)
    rows = np.arange(len(x))
    turns = rng.gumbel(size=x.shape) + bias
    turns[rows[::2], rows[::2] // 2 % len(worst)] = np.inf  # each type comes last in some search
    for kinds in np.argsort(turns).T:
        up = np.full(len(x), -1)
        while len(tried := np.flatnonzero(x[rows, kinds] - up > 1)):
            trial, middle = x[tried], (up + x[rows, kinds])[tried] // 2
            trial[np.arange(len(tried)), kinds[tried]] = middle
            down = is_down(trial)
            x[tried[down]], up[tried[~down]] = trial[down], middle[~down]
    return x


def _log_rates(rates: Rates) -> Array:
    return np.log(np.maximum(rates.failure / (rates.failure.max() or 1.0), 1e-12))


def _swaps(cuts: Array, kinds: Array, counts: Array, is_down: Rule) -> tuple[Array, Array]:
    """The types (columns) that would do in place of one of ``kinds``, and those that would not."""
    works, tried = np.zeros((2, *cuts.shape), dtype=bool)
    for other, count in enumerate(counts):
        trial = cuts.copy()
        trial[np.arange(len(cuts)), kinds] -= 1
        trial[:, other] += 1
        tried[:, other] = possible = trial[:, other] <= count
        works[possible, other] = is_down(trial[possible])
    return works, tried & ~works


def _classes(cut: Array, works: Array, fails: Array) -> Classes:
    """A cut's classes, from the `_swaps` of each of its types. No type is in two."""
    kinds = np.flatnonzero(cut)
    # A type that the cut exhausts cannot be tried as a substitute, so compare by the others too.
    outside, within, apart = works & (cut == 0), works[:, kinds], fails[:, kinds]
    alike = (outside[:, None] == outside).all(axis=2) & outside.any(axis=1)
    leaders = ((alike | within | within.T) & ~(apart | apart.T)).argmax(axis=1)
    labels, distinct = np.full(len(cut), -1), sorted(set(leaders.tolist()))
    for leader in sorted(distinct, key=lambda row: -outside[row].sum()):
        labels[outside[leader]] = leader  # the narrowest class comes last, and wins
    labels[kinds] = leaders
    members = labels == np.array(distinct)[:, None]
    members = members[np.argsort(members.argmax(axis=1))]
    return members, members @ cut


def _stacked(cuts: list[Classes]) -> Classes:
    most, width = max(len(needs) for _, needs in cuts), cuts[0][0].shape[1]
    all_members = np.zeros((len(cuts), most, width), dtype=np.int64)
    all_needs = np.zeros((len(cuts), most), dtype=np.int64)
    for row, (members, needs) in enumerate(cuts):
        all_members[row, : len(needs)], all_needs[row, : len(needs)] = members, needs
    return all_members, all_needs


def _are_sound(
    members: Array, needs: Array, rates: Rates, is_down: Rule, rng: np.random.Generator
) -> Array:
    """The cuts that are down however their classes are filled, in a few trials."""
    sound = np.ones(len(needs), dtype=bool)
    for noise in np.linspace(0, _MOST_NOISE, _TRIALS):
        order = np.argsort(-_log_rates(rates) - noise * rng.gumbel(size=len(rates.counts)))
        room = (members * rates.counts)[:, :, order]
        taken = np.clip(needs[:, :, None] - (np.cumsum(room, axis=2) - room), 0, room)
        sound &= is_down(taken.sum(axis=1)[:, np.argsort(order)])
    return sound
