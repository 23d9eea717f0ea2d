"""Which states a sweep goes on with, when it has more than it has room for.

The rule is that of Fearnhead and Clifford (2003), "On-line inference for hidden Markov models via
particle filters": states above a threshold all stay, the others stay with a chance in proportion to
their priority, and none is taken twice.
"""

import numpy as np

from dask_rare.arrays import Array, Floats


def powers(failure: Floats) -> Floats:
    """The powers of the guide by which states compete for room, besides the guide itself.

    The guide counts one cut, and a sound state has many: up to some factor more for each link of
    its cut. That factor is unknown, but acts like a power below 1, so every scale of it gets a say.
    """
    halvings = np.log2(max(-np.log(failure.min()), 1.0))
    return 1 - 0.5 ** np.arange(int(halvings) + 2)


def thin(
    replicates: Array,
    log_weights: Floats,
    log_guides: Floats,
    clipped_weights: Floats,
    room: Array,
    rng: np.random.Generator,
) -> tuple[Array, Floats]:
    """The rows that stay, at most ``room[s]`` of sweep ``s``, and the log of each one's chance.

    ``replicates`` is sorted, and says which each row is of. Half of the priority goes by weight
    times guide, and half by weight times the guide to the `powers` that are ``clipped_weights``.
    """
    counts = np.bincount(replicates, minlength=len(room))
    stays, log_chances = np.ones(len(replicates), dtype=bool), np.zeros(len(replicates))
    if (is_full := counts > room).any():
        # A table with a line for each sweep that is too full, padded with -inf.
        rows = np.flatnonzero(is_full[replicates])
        rows = rows[np.lexsort((log_guides[rows], replicates[rows]))]  # like states side by side
        filled = np.arange(counts.max()) < counts[is_full, None]
        weights, guides = np.full(filled.shape, -np.inf), np.zeros(filled.shape)
        weights[filled], guides[filled] = log_weights[rows], log_guides[rows]
        doubts = np.logaddexp.reduce(
            [_shares(weights + power * guides) for power in clipped_weights]
        )
        priorities = np.logaddexp(_shares(weights + guides), _shares(doubts))
        chances = _log_chances(priorities, room[is_full])
        stays[rows], log_chances[rows] = _systematic(chances, rng)[filled], chances[filled]
    return np.flatnonzero(stays), log_chances[stays]


def _shares(logs: Floats) -> Floats:
    logs = logs - logs.max(axis=1, keepdims=True)
    return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))


def _log_chances(priorities: Floats, room: Array) -> Floats:
    """Logarithms of chances in proportion to the priorities, capped at 1, that add up to room."""
    # If the k highest stay for certain, the rest share room - k. The true threshold is the least.
    rest = np.logaddexp.accumulate(np.sort(priorities, axis=1), axis=1)[:, ::-1]
    places = room[:, None] - np.arange(priorities.shape[1])
    thresholds = np.where(places > 0, rest - np.log(np.maximum(places, 1)), np.inf)
    return np.minimum(priorities - thresholds.min(axis=1, keepdims=True), 0.0)


def _systematic(log_chances: Floats, rng: np.random.Generator) -> Array:
    is_sure = log_chances == 0
    offsets = rng.random((len(log_chances), 1))
    passed = np.floor(offsets + np.where(is_sure, 0.0, np.exp(log_chances)).cumsum(axis=1))
    return is_sure | (np.diff(passed, axis=1, prepend=0.0) > 0)
