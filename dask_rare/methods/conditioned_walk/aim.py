"""Twist the law of a term towards one interval of the mean, and fit a guide to it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.conditioned_walk.guide import Guide, Lattice, corridor
from dask_rare.stats.tilting import twist_sizes

#: Products in the convolution for one term. More are spent only where the chance needs them.
_USUAL_WORK = 2e5
_MOST_WORK = 1e10  # over all terms
_MOST_HALVINGS = 4
#: How far the logarithm of the chance may move when the step is halved: at best, and at worst.
_SETTLED, _UNSETTLED = 0.1, 0.5
#: Minus the logarithms of the chances that a guide neglects, tried in turn.
_DEPTHS = (26.0, 60.0, 200.0, 600.0)
#: What is neglected must be smaller than the chance itself by this much, as a logarithm.
_MARGIN = 14.0


@dataclass(frozen=True)
class Aim:
    """Cells in the order of their ``values``, and the wanted sums, from ``low`` to ``high``.

    The interval is not below the mean, so that ``twist`` is not negative. If the values are evenly
    spaced by ``span``, the interval ends half a span beyond the sums that it holds.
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
        """For each cell, the logarithm of its twisted mass over its own."""
        exponents = self._exponents(self.twist)
        return exponents - special.logsumexp(self.log_masses + exponents)

    @cached_property
    def masses(self) -> Floats:
        return np.exp(self.log_masses + self.log_ratios)

    @cached_property
    def log_bound(self) -> float:
        """Chernoff's bound on the probability, which the guide's chance multiplies."""
        return self.terms * float(special.logsumexp(self.log_masses + self._exponents(self.twist)))

    def _exponents(self, twist: float) -> Floats:
        return twist * (self.values - self.low / self.terms) if twist else 0 * self.values

    def twisted(self) -> "Aim":
        """With the twist that moves the mean to the interval, or all but to the greatest value."""
        offsets = self.values - max(self.low / self.terms, self.values[0])
        is_top = self.values == self.values[-1]
        if self.low + self.span >= self.terms * self.values[-1]:
            offsets = is_top - (1 - 0.01 / self.terms)
        if self.low == -math.inf or special.softmax(self.log_masses) @ offsets >= 0:
            return self
        (twist,) = twist_sizes(self.log_masses, self._exponents(1.0), offsets[None])
        return replace(self, twist=float(twist))

    def capped(self) -> "Aim":
        """A term that reaches an endless interval by itself need be no larger."""
        least = float(self.values[0])
        if self.high < math.inf or self.low <= self.terms * least or self.terms == 1:
            return self
        excess = 1.5 * (self.low - self.terms * least)
        cap = least + (self.span * math.ceil(excess / self.span) if self.span else excess)
        cap = max(cap, self.values[np.argmax(self.values > least)])
        values, lows, highs = (np.minimum(x, cap) for x in (self.values, self.lows, self.highs))
        return replace(self, values=values, lows=lows, highs=highs)

    @cached_property
    def most_masses(self) -> Floats:
        """The twisted mass that each cell would have if all of it had its greatest value."""
        logs = self.log_masses + self.log_ratios + self.twist * (self.highs - self.values)
        return np.exp(np.minimum(logs, 0.0))

    def blur(self) -> float:
        """The variance of a log-weight that comes from the term's changes within cells."""
        changes = np.minimum(self.twist * (self.highs - self.lows), 1e3)
        return self.terms * float(self.most_masses @ changes**2) / 12

    def coarse_cells(self) -> Array:
        """The cells that matter and are wide beside the twist or the interval, the worst first."""
        scale = min(1 / self.twist if self.twist else math.inf, 4 * (self.high - self.low))
        widths = self.highs - self.lows
        cells = np.flatnonzero((widths > scale / 32) & (self.terms * self.most_masses > 1e-6))
        return cells[np.argsort(-(self.most_masses * widths)[cells], kind="stable")]

    def guide(self) -> Guide | None:
        """None if the lattice never reaches the interval."""
        for depth in _DEPTHS:
            guide = self._settled(depth)
            if guide.chance > math.exp(_MARGIN - depth) * guide.kept[self.terms].max():
                return guide
        return None

    def _settled(self, depth: float) -> Guide:
        """A guide on a lattice so fine that a finer one would give the same chance."""
        values = self._trimmed(depth)
        lows, highs = corridor(values, self.masses, self.terms, self._ends(depth), depth)
        extent = float(np.ptp(values)) or self.span or 1.0
        area = max(float((highs - lows).max()), extent) * extent
        step, finest = math.sqrt(area / _USUAL_WORK), math.sqrt(area * self.terms / _MOST_WORK)
        # On a lattice finer than the cells, a sum could get through where the guide sees no way.
        width = float(self.masses @ np.minimum(self.highs - self.lows, extent))
        step, finest, guide = max(step, width), max(finest, width), None
        for _ in range(_MOST_HALVINGS + 1):
            if self.span >= step / 2:
                return self._on_lattice(values, self.span, depth)
            coarse = guide or self._on_lattice(values, 2 * step, depth)
            guide, least = self._on_lattice(values, step, depth), coarse.floor
            change = abs(math.log((guide.chance + least) / (coarse.chance + least)))
            if change < _SETTLED or (step := step / 2) < finest:
                break
        if change > _UNSETTLED:
            raise ValueError(
                "The terms vary on scales too far apart for ConditionedWalk, as under a heavy "
                "tail. Use Auto."
            )
        assert guide
        return guide

    def _trimmed(self, depth: float) -> Floats:
        """The values, with those too unlikely to matter moved in to the others."""
        least = math.exp(-depth) / self.terms
        first = np.searchsorted(np.cumsum(self.masses), least)
        last = np.searchsorted(np.cumsum(self.masses[::-1]), least)
        return np.clip(self.values, self.values[first], self.values[-1 - last])

    def _ends(self, depth: float) -> tuple[float, float]:
        return self.low, min(self.high, self.low + depth / self.twist if self.twist else math.inf)

    def _on_lattice(self, values: Floats, step: float, depth: float) -> Guide:
        origin = float(values[np.searchsorted(np.cumsum(self.masses), 0.5)])
        lattice = Lattice.of(values, self.masses, origin, step)
        low, high = ((end - self.terms * origin) / step for end in self._ends(depth))
        places = lattice.first + np.arange(len(lattice.kernel), dtype=float)
        lows, highs = corridor(places, lattice.kernel, self.terms, (low - 1, high + 1), depth)
        lows = np.floor(np.minimum(lows, places[-1] * self.terms)).astype(np.intp)
        highs = np.ceil(np.maximum(highs, lows)).astype(np.intp)
        lows[0] = highs[0] = 0
        points = np.arange(lows[-1], highs[-1] + 1)
        # Where the sum can be a lattice point exactly, that point is either in or out.
        is_exact = (step == self.span) | (points == 0) & (self.masses[values == origin].sum() > 0.5)
        goal = _goal(points, is_exact, low, high, self.twist * step)
        return Guide(lattice, lows, highs, goal, math.exp(-depth) * (goal.max() or 1.0))


def _goal(points: Floats, is_exact: Floats, low: float, high: float, rate: float) -> Floats:
    """The weight ``exp(-rate * (sum - low))`` within the interval, averaged round each point."""
    start, stop = (
        np.clip(low, points - 0.5, points + 0.5),
        np.clip(high, points - 0.5, points + 0.5),
    )
    inside = (low <= points) & (points <= high)
    if not rate:
        return np.where(is_exact, inside, stop - start)
    average = (stop - start) * special.exprel(-rate * (stop - start))
    return np.where(is_exact, inside, average) * np.exp(
        -rate * np.maximum(np.where(is_exact, points, start) - low, 0)
    )
