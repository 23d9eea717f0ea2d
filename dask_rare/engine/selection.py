"""Exact order statistics of a sharded array, with traffic that does not grow with its blocks' size.

Each block reports evenly spaced order statistics of its values inside a bracket. Those bound every
value's rank, which narrows the bracket about a hundredfold, until few enough are inside to gather.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats

MARKS = 256
MOST_GATHERED = 4096


@dataclass(frozen=True)
class Sketch:
    """A block's ``count`` values in a bracket: ``marks[i]`` has ``ranks[i]`` values before it.

    ``above`` more lie above the bracket. ``at_low`` and ``at_high`` lie on its ends, and are not
    counted among those inside.
    """

    marks: Floats
    ranks: Array
    count: int
    above: int
    at_low: int
    at_high: int


@dataclass(frozen=True)
class Cut:
    """An order statistic, and each block's count of values ``above`` it and ``equal`` to it."""

    value: float
    above: Array
    equal: Array


def sketch(values: Floats, low: float = -np.inf, high: float = np.inf, most: int = MARKS) -> Sketch:
    """Summarise the values strictly between ``low`` and ``high``: all of them, up to ``most``."""
    not_below = values if low == -np.inf else values[values >= low]
    ordered = np.sort(not_below)
    start = int(ordered.searchsorted(low, "right"))
    stop = max(start, int(ordered.searchsorted(high, "left")))
    beyond = int(ordered.searchsorted(high, "right"))
    count = stop - start
    kept = count if count <= most else min(most, MARKS)
    ranks = np.arange(kept) * max(count - 1, 0) // max(kept - 1, 1)
    return Sketch(ordered[start + ranks], ranks, count, len(ordered) - beyond, start, beyond - stop)


def select(
    rank: int,
    sketches: Sequence[Sketch],
    resketch: Callable[[float, float], Sequence[Sketch]],
) -> Cut:
    """The ``rank``-th largest value, from 1, given each block's sketch of all its values.

    ``resketch(low, high)`` asks the blocks for sketches of a narrower bracket.
    """
    low, high = -np.inf, np.inf
    while True:
        above, at_high, inside, at_low = np.array(
            [(s.above, s.at_high, s.count, s.at_low) for s in sketches]
        ).T
        wanted = rank - int(above.sum() + at_high.sum())
        if wanted <= 0:
            return Cut(high, above, at_high)
        if wanted > inside.sum():
            return Cut(low, above + at_high + inside, at_low)
        if all(len(s.marks) == s.count for s in sketches):
            value = float(np.sort(np.concatenate([s.marks for s in sketches]))[-wanted])
            higher = np.array([np.count_nonzero(s.marks > value) for s in sketches])
            equal = np.array([np.count_nonzero(s.marks == value) for s in sketches])
            return Cut(value, above + at_high + higher, equal)
        low, high = _narrow(sketches, int(inside.sum()) - wanted, low, high)
        sketches = resketch(low, high)


def _narrow(
    sketches: Sequence[Sketch], before: int, low: float, high: float
) -> tuple[float, float]:
    """Two marks that surely enclose the value that has ``before`` values before it in order."""
    marks = np.concatenate([s.marks for s in sketches])
    order = np.argsort(marks, kind="stable")
    # Each mark vouches for the values back to the previous mark, and for those on to the next.
    behind = np.concatenate([np.diff(s.ranks, prepend=-1) for s in sketches])[order]
    ahead = np.concatenate([np.diff(s.ranks, append=s.count) for s in sketches])[order]
    top = np.searchsorted(np.cumsum(behind), before + 1)
    bottom = np.searchsorted(np.cumsum(ahead), before + 1)
    return max(low, float(marks[order[bottom]])), min(high, float(marks[order[top]]))
