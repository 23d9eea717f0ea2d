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
_LARGEST_TWIST = 40.0  # on the scale of arcsinh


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
        self.edges, self.discrete, self.heavy = edges, marginal.discrete, _heavy_tails(marginal)
        low, high = np.r_[-np.inf, edges], np.r_[edges, np.inf]
        # Cells above the median are mirrored, so that all are measured in the lower tail.
        self.signs = np.where(low > -high, -1.0, 1.0)
        self.log_before = special.log_ndtr(np.where(self.signs > 0, low, -high))
        log_through = special.log_ndtr(np.where(self.signs > 0, high, -low))
        with np.errstate(divide="ignore"):
            self.log_masses = log_through + np.log(-np.expm1(self.log_before - log_through))
        masses = np.exp(self.log_masses)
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
        found, step = np.zeros(len(means)), _LARGEST_TWIST
        for _ in range(28):
            step /= 2
            logs = self._log_masses(np.sinh(found))
            masses = np.exp(logs - logs.max(axis=1, keepdims=True))
            found += step * np.sign(means * masses.sum(axis=1) - masses @ self.cells)
        return np.where(means == 0, 0.0, np.sinh(found))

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


def _heavy_tails(marginal: Marginal) -> tuple[bool, bool]:
    """A tail has a moment generating function unless its logarithm falls ever more slowly."""

    def is_heavy(side: int) -> bool:
        if np.isfinite(marginal.support[side]):
            return False
        far = min(abs(marginal.quantiles.reach[side]), 36.0) * np.array([0.3, 0.55, 1.0])
        with np.errstate(all="ignore"):
            strides = np.abs(np.diff(_quantiles(marginal, far if side else -far)))
            rates = -np.diff(special.log_ndtr(-far)) / strides
        return not rates[1] >= 0.93 * rates[0] or not np.isfinite(strides).all()

    return is_heavy(0), is_heavy(1)
