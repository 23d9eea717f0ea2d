"""The chance that the terms still to come carry a sum into its interval.

Terms are twisted so that their mean is the interval's nearer end, and then shared between the two
nearest points of a lattice. The chance follows by one convolution a term. Under the twist it is
not small, and as only positive numbers are added, it keeps its digits where it is.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats


@dataclass(frozen=True)
class Lattice:
    """The points ``origin + step * k``; and a law on them, from ``k = first`` on.

    Each cell gives the share ``above`` of its mass to the point after ``below``, an index into
    ``kernel``, and the rest to that point.
    """

    origin: float
    step: float
    first: int
    kernel: Floats
    below: Array
    above: Floats

    @classmethod
    def of(cls, values: Floats, masses: Floats, origin: float, step: float) -> "Lattice":
        places = (values - origin) / step
        places = np.where(np.abs(places - np.rint(places)) < 1e-7, np.rint(places), places)
        floors = np.floor(places)
        below, above = (floors - floors.min()).astype(np.intp), places - floors
        kernel: Array = np.bincount(
            np.r_[below, below + 1], np.r_[masses * (1 - above), masses * above]
        )
        return cls(origin, step, int(floors.min()), kernel, below, above)

    def choices(self, masses: Floats) -> tuple[Floats, Array]:
        """Rising keys and their cells: ``k`` plus a uniform number finds a cell of point ``k``."""
        points = np.r_[self.below, self.below + 1]
        shares = np.r_[masses * (1 - self.above), masses * self.above]
        order = np.argsort(points, kind="stable")
        order = order[shares[order] > 0]
        points = points[order]
        running = np.cumsum(shares[order] / self.kernel[points])
        keys = running + points - (np.cumsum(self.kernel > 0) - 1)[points]
        keys = np.clip(keys, points, points + 1)
        is_last = np.r_[points[1:] > points[:-1], True]
        return np.where(is_last, points + 1, keys), order % len(masses)


def corridor(
    values: Floats, masses: Floats, terms: int, ends: tuple[float, float], depth: float
) -> tuple[Floats, Floats]:
    """For each count of terms, the least and the greatest sum that matters.

    A walk leaves these bounds and ends between ``ends`` with a chance below ``exp(-depth)``.
    """
    lows, highs = -_furthest(-values, masses, terms, depth), _furthest(values, masses, terms, depth)
    return np.maximum(lows, ends[0] - highs[::-1]), np.minimum(highs, ends[1] - lows[::-1])


def _furthest(values: Floats, masses: Floats, terms: int, depth: float) -> Floats:
    """Chernoff's bounds on the sums of 0 to ``terms`` terms."""
    values, logs = values[masses > 0], np.log(masses[masses > 0])
    counts = np.arange(terms + 1)
    bounds = counts * values.max()
    for rate in 2.0 ** np.arange(-4, 14) / (np.ptp(values) or 1.0):
        bounds = np.minimum(
            bounds, (counts * special.logsumexp(logs + rate * values) + depth) / rate
        )
    return bounds


class Guide:
    """After each count of terms, the chance from each lattice point between ``lows`` and ``highs``.

    ``goal`` is its value after the last term. Only one row in so many is kept, and the rest are
    computed again on the way. ``floor`` is added for drawing, so that no draw is ruled out.
    """

    def __init__(
        self, lattice: Lattice, lows: Array, highs: Array, goal: Floats, floor: float
    ) -> None:
        self.lattice, self.lows, self.highs, self.floor = lattice, lows, highs, floor
        self.terms = len(lows) - 1
        self.stride = math.isqrt(self.terms)
        self.kept, row = {self.terms: goal}, goal
        for count in range(self.terms - 1, -1, -1):
            row = self._before(count, row)
            if count % self.stride == 0:
                self.kept[count] = row

    @property
    def chance(self) -> float:
        """The chance before any term."""
        return float(self.kept[0][0])

    def outlooks(self) -> Iterator[Floats]:
        """For each term in turn, the chance at every point that it may lead to."""
        for start in range(0, self.terms, self.stride):
            stop = min(start + self.stride, self.terms)
            rows = [self.kept[stop]]
            for count in range(stop - 1, start, -1):
                rows.append(self._before(count, rows[-1]))
            for count in range(start, stop):
                yield self._ahead(count, rows.pop()) + self.floor

    def _ahead(self, count: int, following: Floats) -> Floats:
        """The row after ``count + 1`` terms, cut or padded to what the row before it reaches."""
        size = self.highs[count] - self.lows[count] + len(self.lattice.kernel)
        shift = self.lows[count + 1] - self.lows[count] - self.lattice.first
        start, stop = max(shift, 0), min(shift + len(following), size)
        ahead = np.zeros(size)
        if start < stop:
            ahead[start:stop] = following[start - shift : stop - shift]
        return ahead

    def _before(self, count: int, following: Floats) -> Floats:
        return np.correlate(self._ahead(count, following), self.lattice.kernel)
