"""Rare outcomes that lie in the middle of a uniform draw, where no tail reaches them.

In ``where(u < 0.3, up, where(u < 0.3 + 1e-8, burst, down))`` the burst is a *sliver* of ``u``.
Bisection between ``up`` and ``down`` must fall into it. A rearrangement of the unit interval, which
leaves the draw uniform, then moves it to the lower tail.
"""

from collections.abc import Callable, Iterable

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.sampling.ensemble import tuning

#: The number of a call within a step, and the two ends of a range of its uniform draws.
Sliver = tuple[int, float, float]

_TOP = 1 - 2.0**-53
_FINEST = 2.0**-50  # a few floats: what is narrower may be rounding


def find(outcomes: Callable[[Floats], Array]) -> list[tuple[float, float]]:
    """A step's slivers, if one is far from both ends. ``outcomes`` takes `CHECKED_ROWS` draws."""
    points = np.linspace(0, _TOP, tuning.CHECKED_ROWS)
    values = outcomes(points)
    while True:
        (changes,) = (values[1:] != values[:-1]).any(axis=1).nonzero()
        if len(changes) > tuning.MOST_OUTCOMES:  # the draw is not used to choose among a few
            return []
        if not len(wide := changes[np.diff(points)[changes] > _FINEST]):
            break
        between = np.linspace(points[wide], points[wide + 1], tuning.CHECKED_ROWS // len(wide) + 2)
        new = np.resize(between[1:-1], tuning.CHECKED_ROWS)
        points, firsts = np.unique(np.append(points, new), return_index=True)
        values = np.vstack([values, outcomes(new)])[firsts]
    edges = np.concatenate([[0.0], points[changes + 1], [1.0]])
    widths, margins = np.diff(edges), np.minimum(edges[:-1], 1 - edges[1:])
    is_rare = (widths < tuning.JUMP_TAIL) & (widths > 2 * _FINEST)
    if not (is_rare & (margins > tuning.SLIVER_MARGIN * widths)).any():
        return []
    return [*zip(edges[:-1][is_rare].tolist(), edges[1:][is_rare].tolist(), strict=True)]


def are_new(known: Iterable[Sliver], sliver: Sliver) -> bool:
    return all(np.abs(np.subtract(one, sliver)).max() > 2 * _FINEST for one in known)


def rearranged(u: Floats, slivers: list[Sliver]) -> Floats:
    """Uniform draws again, of which the lowest fall in the slivers, the narrowest first."""
    ranges = np.array(slivers)[:, 1:]
    edges = np.unique([0.0, *ranges.ravel(), 1.0])
    starts, widths = edges[:-1], np.diff(edges)
    is_rare = ((ranges[:, :1] <= starts) & (starts < ranges[:, 1:])).any(axis=0)
    order = np.argsort(np.where(is_rare, widths, np.inf), kind="stable")
    firsts = np.append(0.0, np.cumsum(widths[order])[:-1])
    piece = np.searchsorted(firsts, u, "right") - 1
    return np.minimum(starts[order][piece] + (u - firsts[piece]), _TOP)
