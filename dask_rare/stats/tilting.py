"""The exponential twists of one law: its density times ``exp(twist * value)``, normalised.

Values are standardised, and points are standard normal coordinates. Each function takes a column
for every input that has this law.
"""

import math
from abc import ABC, abstractmethod
from functools import lru_cache

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs import Marginal
from dask_rare.models.inputs.discrete import Atoms
from dask_rare.models.inputs.laws import FARTHEST, ClassicLaw, normal_score

_HALF_GRID = np.r_[np.arange(0, 8, 1 / 16), np.arange(8, 36.01, 1 / 8)]
_GRID = np.r_[-_HALF_GRID[:0:-1], _HALF_GRID]
_MOST_ATOMS = 4000
_LOG_LARGEST_TWIST = 400.0  # times any value below 1e100, that is still a float
_TWIST_TOLERANCE = 1e-7  # relative; any twist gives exact weights, so this only costs variance


class Tilts(ABC):
    #: The standard deviation, or what stands for it, in units of the marginal's own scale.
    unit = 1.0
    #: Whether the lower tail, and the upper, are too heavy for any twist towards them.
    heavy = (False, False)

    @abstractmethod
    def values(self, points: Floats) -> Floats: ...

    @abstractmethod
    def twists(self, means: Floats, count: float) -> Floats:
        """The twists that give these means, which come from ``count`` points."""

    @abstractmethod
    def log_normalisers(self, twists: Floats) -> Floats: ...

    @abstractmethod
    def draw(self, twists: Floats, n: int, rng: np.random.Generator) -> Floats: ...


class NormalTilts(Tilts):
    """A twist moves the mean."""

    def values(self, points: Floats) -> Floats:
        return points

    def twists(self, means: Floats, count: float) -> Floats:
        return means

    def log_normalisers(self, twists: Floats) -> Floats:
        return twists**2 / 2

    def draw(self, twists: Floats, n: int, rng: np.random.Generator) -> Floats:
        return twists + rng.standard_normal((n, len(twists)))


class GammaTilts(Tilts):
    """A twist changes the rate."""

    def __init__(self, marginal: Marginal, shape: float, stretch: float) -> None:
        self.quantiles, self.shape, self.stretch = marginal.quantiles, shape, stretch
        self.root = math.sqrt(shape)
        self.unit = stretch * self.root

    def values(self, points: Floats) -> Floats:
        return self.quantiles.from_normal(np.ascontiguousarray(points)) / self.unit - self.root

    def twists(self, means: Floats, count: float) -> Floats:
        return self.root * means / np.maximum(self.root + means, 1e-12)

    def log_normalisers(self, twists: Floats) -> Floats:
        return -self.shape * np.log1p(-twists / self.root) - twists * self.root

    def draw(self, twists: Floats, n: int, rng: np.random.Generator) -> Floats:
        x = rng.standard_gamma(self.shape, (n, len(twists))) / (1 - twists / self.root)
        with np.errstate(divide="ignore"):
            below, above = special.gammainc(self.shape, x), special.gammaincc(self.shape, x)
            return np.clip(normal_score(np.log(below), np.log(above)), -FARTHEST, FARTHEST)


class CellTilts(Tilts):
    """Any law, cut at ``edges`` into cells that are each twisted as if they had one value.

    Within a cell the law keeps its own shape, so the weights are exactly those of what is drawn.
    A discrete law has a cell for each value, and then the twist is the usual one.
    """

    def __init__(self, edges: Floats, values: Floats, marginal: Marginal) -> None:
        self.edges, self.discrete = edges, marginal.discrete
        low, high = np.r_[-np.inf, edges], np.r_[edges, np.inf]
        # Cells above the median are mirrored, so that all are measured in the lower tail.
        self.signs = np.where(low > -high, -1.0, 1.0)
        self.log_before = special.log_ndtr(np.where(self.signs > 0, low, -high))
        log_through = special.log_ndtr(np.where(self.signs > 0, high, -low))
        with np.errstate(divide="ignore"):
            self.log_masses = log_through + np.log(-np.expm1(self.log_before - log_through))
        masses, reach = np.exp(self.log_masses), marginal.quantiles.reach
        seen = np.where((high >= reach[0]) & (low <= reach[1]), values, np.nan)
        self.heavy = tuple(np.isinf(marginal.support) & heavy_tails(seen, self.log_masses))
        values = np.clip(values, -1e100, 1e100)
        if any(self.heavy):  # no twist goes there, and the mean need not exist
            ends = values[np.searchsorted(edges, [-8.0, 8.0])]
            values = np.clip(values, *np.where(self.heavy, ends, [-np.inf, np.inf]))
        centred = values - masses @ values
        self.unit = math.sqrt(masses @ centred**2) or 1.0
        self.cells = centred / self.unit

    def values(self, points: Floats) -> Floats:
        return self.cells[np.searchsorted(self.edges, points)]

    def twists(self, means: Floats, count: float) -> Floats:
        if self.discrete:  # a value that a few points happen to lack must still be drawn
            ends = self.cells[[0, -1]]
            means = np.clip(means, *(ends * count * ends**2 / (count * ends**2 + 2)))
        signs = np.sign(means)[:, None]
        offsets = signs * (self.cells - means[:, None])
        return signs[:, 0] * twist_sizes(self.log_masses, offsets, offsets)

    def log_normalisers(self, twists: Floats) -> Floats:
        return special.logsumexp(self._log_masses(twists), axis=1)

    def draw(self, twists: Floats, n: int, rng: np.random.Generator) -> Floats:
        totals = np.cumsum(special.softmax(self._log_masses(twists), axis=1), axis=1)
        cells = np.array([np.searchsorted(row, row[-1] * rng.random(n), "right") for row in totals])
        return self.inside(cells, rng).T

    def inside(self, cells: Array, rng: np.random.Generator) -> Floats:
        """A standard normal draw from within each of these cells."""
        inside = self.log_masses[cells] - rng.standard_exponential(cells.shape)
        log_tails = np.minimum(np.logaddexp(self.log_before[cells], inside), -1e-300)
        return self.signs[cells] * special.ndtri_exp(log_tails)

    def _log_masses(self, twists: Floats) -> Floats:
        return self.log_masses + twists[:, None] * self.cells


@lru_cache(maxsize=512)
def tilts_of(marginal: Marginal) -> Tilts:
    """The twists of a marginal, before its location and scale."""
    law, name = marginal.quantiles.law, marginal.shape.partition("(")[0]
    if isinstance(law, ClassicLaw) and marginal.shape.endswith(")"):
        if name == "norm":
            return NormalTilts()
        if name in ("expon", "gamma", "erlang", "chi2"):
            stretch = 2.0 if name == "chi2" else 1.0
            # Below this shape, draws underflow to 0.
            if (shape := (law.arguments or (1.0,))[0] / stretch) >= 0.1:
                return GammaTilts(marginal, shape, stretch)
    if atoms := _atoms(marginal):
        return CellTilts(atoms.thresholds[1:-1], atoms.values - marginal.loc, marginal)
    middles = np.r_[_GRID[0], (_GRID[1:] + _GRID[:-1]) / 2, _GRID[-1]]
    return CellTilts(_GRID, _quantiles(marginal, middles), marginal)


def _atoms(marginal: Marginal) -> Atoms | None:
    try:
        values, log_masses = marginal.atoms()
    except ValueError:
        return None
    return Atoms(marginal.quantiles.law, values, log_masses) if len(values) <= _MOST_ATOMS else None


def _quantiles(marginal: Marginal, points: Floats) -> Floats:
    return marginal.quantiles.from_normal(np.clip(points, *marginal.quantiles.reach))


def twist_sizes(log_masses: Floats, values: Floats, offsets: Floats) -> Floats:
    """For each row, the twist of at least 0 towards ``values`` under which ``offsets`` has mean 0.

    That mean rises with the twist, so the twist's logarithm is found by bisection.
    """
    logs, step = np.zeros((len(offsets), 1)), _LOG_LARGEST_TWIST
    while (step := step / 2) > _TWIST_TOLERANCE:
        exponents = log_masses + np.exp(logs) * values
        masses = np.exp(exponents - exponents.max(axis=1, keepdims=True))
        logs -= step * np.sign((masses * offsets).sum(axis=1, keepdims=True))
    return np.exp(logs[:, 0])


def heavy_tails(values: Floats, log_masses: Floats) -> tuple[bool, bool]:
    """Whether the lower tail of these cells, and the upper, has no moment generating function."""
    return _is_heavy(-values, log_masses), _is_heavy(values, log_masses)


def _is_heavy(values: Floats, log_masses: Floats) -> bool:
    """Whether the logarithm of the upper tail falls ever more slowly, as far as the table sees."""
    usable = np.isfinite(values) & (log_masses > -np.inf)
    is_inner = np.arange(len(values)) % max(len(values) - 1, 1) > 0
    order = np.lexsort((is_inner[usable], -values[usable]))
    falling, depths = values[usable][order], -np.logaddexp.accumulate(log_masses[usable][order])
    is_last = np.r_[falling[1:] < falling[:-1], True]  # of the cells that share a value
    # The greatest value is a bound if it is met well before the table ends.
    is_bounded = depths[0] > 1.1 * depths[is_last][0] + 3
    if is_bounded or is_last.sum() < 8:
        return False
    rising, depths = falling[is_last][::-1], depths[is_last][::-1]
    deepest = min(depths[-4], 650.0)
    marks = np.searchsorted(depths, deepest * np.array([0.1, 0.3, 1.0]))
    with np.errstate(all="ignore"):
        near, far = np.diff(depths[marks]) / np.diff(rising[marks])
    # A power of x beside an exponential tail slows it too, but less and less.
    return bool(far < near * (1 - min(12 / deepest, 0.3)))
