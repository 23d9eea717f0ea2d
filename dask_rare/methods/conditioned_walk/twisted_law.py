"""The exponentially twisted law of a term for one interval of the sum, and its h-function."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.conditioned_walk import tuning
from dask_rare.methods.conditioned_walk.h_function import HFunction, Lattice, sum_bounds
from dask_rare.stats.tilting import twist_sizes


@dataclass(frozen=True)
class TwistedLaw:
    """The law ``p(cell) exp(twist * value) / M(twist)``, for a sum in ``[low, high]``.

    Cells are sorted by their ``values``. The interval is not below the mean, so ``twist >= 0``. If
    the values lie on a lattice of step ``span``, the interval extends half a span beyond the sums
    that it contains.
    """

    values: Floats
    lows: Floats
    highs: Floats
    log_masses: Floats
    terms: int
    low: float
    high: float
    span: float
    twist: float = 0.0

    @cached_property
    def log_ratios(self) -> Floats:
        """For each cell, the log of its twisted probability over its original one."""
        exponents = self._exponents(self.twist)
        return exponents - special.logsumexp(self.log_masses + exponents)

    @cached_property
    def masses(self) -> Floats:
        return np.exp(self.log_masses + self.log_ratios)

    @cached_property
    def log_bound(self) -> float:
        """The log of Chernoff's bound. The probability is this bound times ``h_0(0)``."""
        return self.terms * float(special.logsumexp(self.log_masses + self._exponents(self.twist)))

    def _exponents(self, twist: float) -> Floats:
        return twist * (self.values - self.low / self.terms) if twist else 0 * self.values

    def twisted(self) -> "TwistedLaw":
        """With the twist that moves the mean to the interval, or nearly to the largest value."""
        offsets = self.values - max(self.low / self.terms, self.values[0])
        is_top = self.values == self.values[-1]
        if self.low + self.span >= self.terms * self.values[-1]:
            offsets = is_top - (1 - tuning.BELOW_MAXIMUM / self.terms)
        if self.low == -math.inf or special.softmax(self.log_masses) @ offsets >= 0:
            return self
        (twist,) = twist_sizes(self.log_masses, self._exponents(1.0), offsets[None])
        return replace(self, twist=float(twist))

    def capped(self) -> "TwistedLaw":
        """With large terms capped: above a threshold, one that reaches it alone is enough."""
        least = float(self.values[0])
        if self.high < math.inf or self.low <= self.terms * least or self.terms == 1:
            return self
        excess = tuning.CAP_FACTOR * (self.low - self.terms * least)
        cap = least + (self.span * math.ceil(excess / self.span) if self.span else excess)
        cap = max(cap, self.values[np.argmax(self.values > least)])
        values, lows, highs = (np.minimum(x, cap) for x in (self.values, self.lows, self.highs))
        return replace(self, values=values, lows=lows, highs=highs)

    @cached_property
    def max_masses(self) -> Floats:
        """An upper bound on each cell's twisted probability, from its largest value."""
        logs = self.log_masses + self.log_ratios + self.twist * (self.highs - self.values)
        return np.exp(np.minimum(logs, 0.0))

    def cell_variance(self) -> float:
        """The variance of a log-weight that is due to the term's variation within cells."""
        changes = np.minimum(self.twist * (self.highs - self.lows), 1e3)
        return self.terms * float(self.max_masses @ changes**2) / 12

    def coarse_cells(self) -> Array:
        """Likely cells that are too wide for the twist or the interval, the worst first."""
        decay = 1 / self.twist if self.twist else math.inf
        widest = min(decay, tuning.INTERVAL_SCALE * (self.high - self.low)) / tuning.CELLS_PER_SCALE
        widths, visits = self.highs - self.lows, self.terms * self.max_masses
        cells = np.flatnonzero((widths > widest) & (visits > tuning.MIN_VISITS))
        return cells[np.argsort(-(self.max_masses * widths)[cells], kind="stable")]

    def h_function(self) -> HFunction | None:
        """The h-function, or None if no sum on the lattice reaches the interval."""
        for depth in tuning.DEPTHS:
            h = self._converged(depth)
            if h.chance > math.exp(tuning.LOG_MARGIN - depth) * h.kept[self.terms].max():
                return h
        return None

    def _converged(self, depth: float) -> HFunction:
        """The h-function on a lattice whose step is halved until ``h_0(0)`` converges."""
        values = self._trimmed(depth)
        lows, highs = sum_bounds(values, self.masses, self.terms, self._ends(depth), depth)
        extent = float(np.ptp(values)) or self.span or 1.0
        area = max(float((highs - lows).max()), extent) * extent
        # On a lattice finer than the cells, h could be 0 at sums that can reach the interval.
        width = float(self.masses @ np.minimum(self.highs - self.lows, extent))
        step, h = max(math.sqrt(area / tuning.USUAL_WORK), width), None
        finest = max(math.sqrt(area * self.terms / tuning.MAX_WORK), width)
        for _ in range(tuning.MAX_HALVINGS + 1):
            if self.span >= step / 2:
                return self._on_lattice(values, self.span, depth)
            coarse = h or self._on_lattice(values, 2 * step, depth)
            h, least = self._on_lattice(values, step, depth), coarse.floor
            change = abs(math.log((h.chance + least) / (coarse.chance + least)))
            if change < tuning.CONVERGED or (step := step / 2) < finest:
                break
        if change > tuning.DIVERGED:
            raise ValueError(
                "The terms vary on scales too far apart for ConditionedWalk, as under a heavy "
                "tail. Use Auto."
            )
        assert h
        return h

    def _trimmed(self, depth: float) -> Floats:
        """The values, winsorised at a tail probability of ``exp(-depth) / terms``."""
        least = math.exp(-depth) / self.terms
        first = np.searchsorted(np.cumsum(self.masses), least)
        last = np.searchsorted(np.cumsum(self.masses[::-1]), least)
        return np.clip(self.values, self.values[first], self.values[-1 - last])

    def _ends(self, depth: float) -> tuple[float, float]:
        """The interval, cut where the likelihood ratio has fallen by ``exp(-depth)``."""
        return self.low, min(self.high, self.low + depth / self.twist if self.twist else math.inf)

    def _on_lattice(self, values: Floats, step: float, depth: float) -> HFunction:
        origin = float(values[np.searchsorted(np.cumsum(self.masses), 0.5)])
        lattice = Lattice.of(values, self.masses, origin, step)
        low, high = ((end - self.terms * origin) / step for end in self._ends(depth))
        places = lattice.first + np.arange(len(lattice.kernel), dtype=float)
        lows, highs = sum_bounds(places, lattice.kernel, self.terms, (low - 1, high + 1), depth)
        lows = np.floor(np.minimum(lows, places[-1] * self.terms)).astype(np.intp)
        highs = np.ceil(np.maximum(highs, lows)).astype(np.intp)
        lows[0] = highs[0] = 0
        points = np.arange(lows[-1], highs[-1] + 1)
        # Where the sum can be a lattice point exactly, that point is either in or out.
        is_exact = (step == self.span) | (points == 0) & (self.masses[values == origin].sum() > 0.5)
        terminal = _final_h(points, is_exact, low, high, self.twist * step)
        return HFunction(lattice, lows, highs, terminal, math.exp(-depth) * (terminal.max() or 1.0))


def _final_h(points: Floats, is_exact: Floats, low: float, high: float, rate: float) -> Floats:
    """``exp(-rate * (sum - low))`` on the interval, averaged over each lattice point's bin."""
    start, stop = (np.clip(end, points - 0.5, points + 0.5) for end in (low, high))
    inside = (low <= points) & (points <= high)
    average = (stop - start) * special.exprel(-rate * (stop - start))
    excess = np.maximum(np.where(is_exact, points, start) - low, 0) if rate else 0.0
    return np.where(is_exact, inside, average) * np.exp(-rate * excess)
