"""Exact order statistics of a sharded array, with traffic that does not grow with its blocks' size.

Each block reports some of its own order statistics. Those bound every value's rank, which brackets
the one wanted. The blocks then report on that bracket alone, until few enough values are inside to
gather. A block that knows roughly where the cut will fall reports densely there, and then the first
report is usually enough.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats

MARKS = 256  # order statistics in a block's report: each pass narrows the bracket about this much
MOST_GATHERED = 4096  # a block sends all its values in a bracket if they are this few, to end there
MOST_DENSE = 2**21  # the most that all blocks together report densely: 25 MB, to save a pass
_TRIAL = 4096  # a subsample of this size finds the cut roughly, and is quick to sort
# Half-widths, in binomial standard deviations, that leave room for blocks to differ: of the share
# of a block that is sorted (as for one draw), and of the ranks that are reported densely.
_SORTED, _DENSE = 0.1, 12


@dataclass(frozen=True)
class Sketch:
    """A block's ``count`` values in a bracket: ``marks[i]`` has ``ranks[i]`` values before it.

    Marks are order statistics, and include the least and the greatest value. ``above`` more values
    lie above the bracket. ``at_low`` and ``at_high`` lie on its ends, and are not in ``count``.
    """

    marks: Floats
    ranks: Array
    count: int
    above: int
    at_low: int
    at_high: int

    def within(self, low: float, high: float) -> "Sketch | None":
        """The full sketch of a narrower, finite bracket, if every value in it is a mark."""
        first, start, stop, last = _edges(self.marks, low, high)
        ranks = np.concatenate([[-1], self.ranks, [self.count]])
        if ranks[last + 1] - ranks[first] != last + 1 - first:
            return None
        above = self.above + self.at_high + self.count - int(ranks[last + 1])
        marks = self.marks[start:stop]
        return Sketch(marks, np.arange(len(marks)), len(marks), above, start - first, last - stop)


@dataclass(frozen=True)
class Cut:
    """An order statistic, and each block's count of values ``above`` it and ``equal`` to it."""

    value: float
    above: Array
    equal: Array


def _edges(ordered: Floats, low: float, high: float) -> tuple[int, int, int, int]:
    """Where the values at ``low``, those inside, and those at ``high`` begin and end."""
    first, stop = ordered.searchsorted([low, high], "left").tolist()
    start, last = ordered.searchsorted([low, high], "right").tolist()
    return first, start, max(start, stop), last


def _spaced(count: int, most: int) -> Array:
    kept = count if count <= most else min(most, MARKS)
    return np.arange(kept) * max(count - 1, 0) // max(kept - 1, 1)


def sketch(values: Floats, low: float = -np.inf, high: float = np.inf, most: int = MARKS) -> Sketch:
    """Summarise the values strictly between ``low`` and ``high``: all of them, up to ``most``."""
    higher = values > high
    ordered = np.sort(values[(values >= low) & ~higher])
    _, start, stop, last = _edges(ordered, low, high)
    ranks, above = _spaced(stop - start, most), int(np.count_nonzero(higher))
    return Sketch(ordered[start + ranks], ranks, stop - start, above, start, last - stop)


def sketch_near(values: Floats, top: float, blocks: int) -> Sketch:
    """A sketch of all values that is finest where the best fraction ``top`` of them ends.

    It sorts only the values near there. ``blocks`` is how many blocks report.
    """
    count, least, greatest = len(values), values.min(initial=np.inf), values.max(initial=-np.inf)
    if count <= MARKS or math.isinf(least) or math.isinf(greatest):
        return sketch(values)
    window, before = values, 0
    if count > 4 * _TRIAL:
        trial = np.sort(values[:: count // _TRIAL])
        ends = np.clip(1 - top + np.array([-_SORTED, _SORTED]) * math.sqrt(top * (1 - top)), 0, 1)
        low, high = trial[(ends * (len(trial) - 1)).astype(int)]
        not_below = values >= low
        window = values.take(np.flatnonzero(not_below & (values <= high)))
        before = count - int(np.count_nonzero(not_below))
    window, ranks = np.sort(window), _spaced(len(window), MARKS)
    half = int(_DENSE * math.sqrt(count * top * (1 - top)))
    if 2 * half * blocks <= MOST_DENSE:
        centre = int(count * (1 - top)) - before
        start, stop = np.clip([centre - half, centre + half], 0, len(window))
        ranks = np.concatenate([ranks[ranks < start], np.arange(start, stop), ranks[ranks >= stop]])
    marks = np.concatenate([[least], window[ranks], [greatest]])
    ranks, once = np.unique(np.concatenate([[0], before + ranks, [count - 1]]), return_index=True)
    return Sketch(marks[once], ranks.astype(np.int32 if count < 2**31 else int), count, 0, 0, 0)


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
        low, high = _narrow(sketches, int(inside.sum()) - wanted)
        known = [narrower for s in sketches if (narrower := s.within(low, high))]
        sketches = known if len(known) == len(sketches) else resketch(low, high)


def _narrow(sketches: Sequence[Sketch], before: int) -> tuple[float, float]:
    """Two marks that surely enclose the value that has ``before`` values before it in order."""
    marks = np.concatenate([s.marks for s in sketches])
    order = np.argsort(marks, kind="stable")
    # Bound each mark's overall rank, by counting the values between it and its block's neighbours.
    behind = np.concatenate([np.diff(s.ranks, prepend=-1) for s in sketches])[order]
    ahead = np.concatenate([np.diff(s.ranks, append=s.count) for s in sketches])[order]
    top = np.searchsorted(np.cumsum(behind), before + 1)
    bottom = np.searchsorted(np.cumsum(ahead), before + 1)
    return float(marks[order[bottom]]), float(marks[order[top]])
