"""Resampling without replacement, for a replicate that has more states than its width.

The rule is that of Fearnhead and Clifford (2003), "On-line inference for hidden Markov models via
particle filters": states above a threshold all stay, the others stay with a probability in
proportion to their priority, and none is taken twice.
"""

import numpy as np

from dask_rare.arrays import Array, Floats


def flattening_powers(failure: Floats) -> Floats:
    """Powers below 1 of the most probable cut's probability, which also set priorities.

    That probability counts one cut, but a well-connected state has many: up to some factor more for
    each link of the cut. The factor is unknown, but acts like a power below 1, so a range of powers
    is used.
    """
    halvings = np.log2(max(-np.log(failure.min()), 1.0))
    return 1 - 0.5 ** np.arange(int(halvings) + 2)


def thin(
    replicates: Array,
    log_weights: Floats,
    log_cuts: Floats,
    powers: Floats,
    room: Array,
    rng: np.random.Generator,
) -> tuple[Array, Floats]:
    """The rows that stay, at most ``room`` per replicate, and their log inclusion probabilities.

    ``replicates`` is sorted, and gives each row's replicate. With c the probability of the most
    probable cut, ``exp(log_cuts)``, half of the priority goes by ``weight * c`` and half by
    ``weight * c ** power`` over the ``powers``.
    """
    counts = np.bincount(replicates, minlength=len(room))
    stays, log_chances = np.ones(len(replicates), dtype=bool), np.zeros(len(replicates))
    if (is_full := counts > room).any():
        # A table with a line for each replicate that is too full, padded with -inf.
        rows = np.flatnonzero(is_full[replicates])
        rows = rows[np.lexsort((log_cuts[rows], replicates[rows]))]  # similar states adjacent
        filled = np.arange(counts.max()) < counts[is_full, None]
        weights, cuts = np.full(filled.shape, -np.inf), np.zeros(filled.shape)
        weights[filled], cuts[filled] = log_weights[rows], log_cuts[rows]
        flattened = np.logaddexp.reduce([_shares(weights + power * cuts) for power in powers])
        priorities = np.logaddexp(_shares(weights + cuts), _shares(flattened))
        chances = _log_chances(priorities, room[is_full])
        stays[rows], log_chances[rows] = _systematic(chances, rng)[filled], chances[filled]
    return np.flatnonzero(stays), log_chances[stays]


def _shares(logs: Floats) -> Floats:
    logs = logs - logs.max(axis=1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


def _log_chances(priorities: Floats, room: Array) -> Floats:
    """Log inclusion probabilities: ``min(1, priority / threshold)``, which sum to ``room``."""
    # If the k highest stay for certain, the rest share room - k. The true threshold is the least.
    rest = np.logaddexp.accumulate(np.sort(priorities, axis=1), axis=1)[:, ::-1]
    places = room[:, None] - np.arange(priorities.shape[1])
    thresholds = np.where(places > 0, rest - np.log(np.maximum(places, 1)), np.inf)
    return np.minimum(priorities - thresholds.min(axis=1, keepdims=True), 0.0)


def _systematic(log_chances: Floats, rng: np.random.Generator) -> Array:
    """Systematic sampling within each row, with these inclusion probabilities."""
    is_sure = log_chances == 0
    offsets = rng.random((len(log_chances), 1))
    passed = np.floor(offsets + np.where(is_sure, 0.0, np.exp(log_chances)).cumsum(axis=1))
    return is_sure | (np.diff(passed, axis=1, prepend=0.0) > 0)
