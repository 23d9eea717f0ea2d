"""The function h of Doob's h-transform, which conditions a random walk on where it ends.

With S the sum of all n terms, and expectations under the twisted law::

    h_k(s) = E[exp(-twist * (S - low)); low <= S <= high | the first k terms sum to s]
           = E[h_{k+1}(s + term)]

Each term is split between the two nearest points of a lattice, so a step of this recursion is one
convolution. Under the twist h is not small, and only positive numbers are added, so it keeps its
relative accuracy.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.conditioned_walk import tuning


@dataclass(frozen=True)
class Lattice:
    """A law ``kernel`` on the points ``origin + step * k``, from ``k = first`` on.

    A cell gives the share ``above`` of its probability to ``kernel[below + 1]``, and the rest to
    ``kernel[below]``.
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
        shares = np.r_[masses * (1 - above), masses * above]
        kernel: Array = np.bincount(np.r_[below, below + 1], shares)
        return cls(origin, step, int(floors.min()), kernel, below, above)

    def choices(self, masses: Floats) -> tuple[Floats, Array]:
        """Sorted keys and their cells. A search for ``k + U(0, 1)`` draws a cell given point k."""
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


def sum_bounds(
    values: Floats, masses: Floats, terms: int, ends: tuple[float, float], depth: float
) -> tuple[Floats, Floats]:
    """Lower and upper bounds on the partial sums of 0 to ``terms`` terms.

    A walk leaves these bounds and ends between ``ends`` with probability below ``exp(-depth)``.
    """
    lows, highs = (sign * _chernoff_bounds(sign * values, masses, terms, depth) for sign in (-1, 1))
    return np.maximum(lows, ends[0] - highs[::-1]), np.minimum(highs, ends[1] - lows[::-1])


def _chernoff_bounds(values: Floats, masses: Floats, terms: int, depth: float) -> Floats:
    """Chernoff's bounds on the sums of 0 to ``terms`` terms."""
    values, logs = values[masses > 0], np.log(masses[masses > 0])
    counts = np.arange(terms + 1)
    bounds = counts * values.max()
    for rate in np.array(tuning.CHERNOFF_RATES) / (np.ptp(values) or 1.0):
        log_mgf = special.logsumexp(logs + rate * values)
        bounds = np.minimum(bounds, (counts * log_mgf + depth) / rate)
    return bounds


class HFunction:
    """``h_k`` on the lattice points from ``lows[k]`` to ``highs[k]``; ``h_n`` is ``terminal``.

    To save memory only every ``sqrt(n)``-th row is kept, and the rest are recomputed when needed.
    ``floor`` is added for sampling, so that the proposal is positive everywhere.
    """

    def __init__(
        self, lattice: Lattice, lows: Array, highs: Array, terminal: Floats, floor: float
    ) -> None:
        self.lattice, self.lows, self.highs, self.floor = lattice, lows, highs, floor
        self.terms = len(lows) - 1
        self.stride = math.isqrt(self.terms)
        self.kept, row = {self.terms: terminal}, terminal
        for count in range(self.terms - 1, -1, -1):
            row = self._before(count, row)
            if count % self.stride == 0:
                self.kept[count] = row

    @property
    def chance(self) -> float:
        """``h_0(0)``, the value before any term."""
        return float(self.kept[0][0])

    def next_rows(self) -> Iterator[Floats]:
        """For k = 0, 1, ..., ``h_{k+1} + floor`` at every point that the next term can reach."""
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
        """One step of the backward recursion: ``h_count`` from the row that follows it."""
        return np.correlate(self._ahead(count, following), self.lattice.kernel)
