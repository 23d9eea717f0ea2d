"""The law of one term, discretised into cells on each of which the term is nearly constant.

The table only defines the proposal. Within its cell a draw follows the original law, and its term
is computed afresh, so an error in the table adds variance but no bias.
"""

import math
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.methods.conditioned_walk import tuning
from dask_rare.models import usercode
from dask_rare.models.inputs import Marginal, Warn
from dask_rare.models.inputs.base import unheard
from dask_rare.models.mean import SampleMean
from dask_rare.stats.tilting import CellTilts, heavy_tails

_HUGE = 1e100


# Unevenly spaced, so that a continuous term is not mistaken for one on a lattice.
_STEPS = np.arange(-tuning.GRID_EDGES, tuning.GRID_EDGES + 1) / tuning.GRID_DENSITY
_EDGES = tuning.GRID_SCALE * np.sinh(_STEPS)
_FINEST = 2.0**-44


@dataclass(frozen=True)
class Grid:
    """The ``terms`` at sorted standard normal ``points``: cell edges and midpoints in turn."""

    model: SampleMean
    points: Floats
    terms: Floats

    @classmethod
    def of(cls, model: SampleMean) -> "Grid":
        """A grid that is refined by bisection around the term's jumps, kinks and poles."""
        low, high = model.law.quantiles.reach
        edges = _EDGES[(low <= _EDGES) & (high >= _EDGES)]
        points = np.sort(np.r_[edges, (edges[1:] + edges[:-1]) / 2])
        grid = cls(model, points, _terms_at(model, _physical(model, points)))
        while finer := grid.halved(grid._curved_cells(), share=tuning.CURVED_SHARE):
            grid = finer
        return grid

    @property
    def is_finest(self) -> Array:
        """Which cells cannot be halved again."""
        return np.diff(self.points[::2]) <= _FINEST

    def halved(self, cells: Array, share: float = 1.0) -> "Grid | None":
        """Bisect the first of ``cells``, within a ``share`` of the cells left. None if none is."""
        room = int(share * (tuning.MAX_CELLS - len(self.points) // 2))
        cells = cells[~self.is_finest[cells]][:room]
        if not len(cells):
            return None
        places = np.r_[2 * cells + 1, 2 * cells + 2]
        added = (self.points[places - 1] + self.points[places]) / 2
        terms = np.insert(self.terms, places, _terms_at(self.model, _physical(self.model, added)))
        return Grid(self.model, np.insert(self.points, places, added), terms)

    def _curved_cells(self) -> Array:
        """The cells on which the term is far from linear, those nearest the median first."""
        left, middle, right = self.terms[:-1:2], self.terms[1::2], self.terms[2::2]
        with np.errstate(all="ignore"):
            bend, rise = np.abs(left + right - 2 * middle), np.abs(right - left)
            is_curved = bend > np.maximum(tuning.CURVED * rise, 1e-9 * np.abs(middle))
        cells = np.flatnonzero(is_curved | (np.isfinite([left, middle, right]).sum(axis=0) % 3 > 0))
        return cells[np.argsort(np.abs(self.points[2 * cells + 1]), kind="stable")]


def _physical(model: SampleMean, points: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return model.law.from_normal(points, unheard)


def _terms_at(model: SampleMean, x: Floats) -> Floats:
    """The transform at ``x``, which includes values far beyond any ordinary draw."""
    try:
        with np.errstate(all="ignore"):
            return model.values(x.copy()).copy()
    except ModelError:
        raise
    except Exception as error:
        context = f"It must take an array of any values of the law, here {x.min()} to {x.max()}."
        raise usercode.raised("The transform", error, context) from error


@dataclass(frozen=True)
class Table:
    """The term's typical, least and greatest value on each cell.

    A cell is one of the ``atoms`` of a discrete law, or else one of the ``slices`` of the standard
    normal line. Values that are not finite are replaced by their neighbours'.
    """

    law: Marginal
    log_masses: Floats
    values: Floats
    lows: Floats
    highs: Floats
    #: The cells within which the term may exceed its tabulated range.
    is_open: Array
    #: Whether the term's lower tail, and its upper, has no moment generating function.
    heavy: tuple[bool, bool]
    atoms: Floats | None = None
    slices: CellTilts | None = None

    def draw(self, cells: Array, rng: np.random.Generator, warn: Warn) -> Floats:
        """A draw of the law from within each of these cells."""
        if self.slices is None:
            assert self.atoms is not None
            return self.atoms[cells]
        return self.law.from_normal(self.slices.inside(cells, rng), warn)

    def log_mass_beyond(self) -> float:
        """The log-probability of the two tails beyond the grid."""
        return -math.inf if self.slices is None else float(np.logaddexp(*self.log_masses[[0, -1]]))

    def span(self) -> float:
        """The span of the lattice on which the term lies, or 0 if it lies on none."""
        values = np.unique(np.r_[self.values, self.lows, self.highs])
        if len(values) < 2:
            return 0.0
        offsets, least = values[1:] - values[0], float(np.diff(values).min())
        for parts in range(1, tuning.MAX_DIVISOR + 1):
            if offsets[-1] > tuning.MAX_SPANS * least / parts:
                break
            span = offsets[-1] / round(offsets[-1] * parts / least)
            if np.abs(offsets / span - np.rint(offsets / span)).max() < 1e-8:
                return float(span)
        return 0.0


def discrete_table(model: SampleMean) -> Table | None:
    """The table of a discrete law, if its values are few enough to list."""
    try:
        atoms, log_masses = model.law.atoms()
    except ValueError:
        return None
    raw, is_open = _terms_at(model, atoms), np.zeros(len(atoms), bool)
    is_open[[0, -1]] = np.isinf(model.law.support)
    heavy = heavy_tails(raw, log_masses) if is_open.any() else (False, False)
    values = _filled(raw, log_masses, atoms)
    return Table(model.law, log_masses, values, values, values, is_open, heavy, atoms=atoms)


def continuous_table(grid: Grid) -> Table:
    """The table of the grid's cells, and one more cell for each tail beyond them."""
    model, edges, at_edges = grid.model, grid.points[::2], grid.terms[::2]
    starts = np.r_[edges[0], edges]
    slices = CellTilts(edges, starts, model.law)
    raw, log_masses = np.r_[at_edges[0], grid.terms[1::2], at_edges[-1]], slices.log_masses
    heavy = heavy_tails(raw, log_masses)
    values = _filled(raw, log_masses, _physical(model, starts))
    # A cell bisected to the limit holds a jump or a pole, which its ends do not describe.
    is_open = np.r_[True, grid.is_finest, True]
    ends = np.array([np.r_[np.nan, at_edges], np.r_[at_edges, np.nan]])
    seen = np.vstack([np.where((np.abs(ends) < _HUGE) & ~is_open, ends, values), values])
    lows, highs = seen.min(axis=0), seen.max(axis=0)
    return Table(model.law, log_masses, values, lows, highs, is_open, heavy, slices=slices)


def _filled(values: Floats, log_masses: Floats, x: Floats) -> Floats:
    """Replace non-finite values by their neighbours'. Draws there keep their true values."""
    is_finite = np.isfinite(values)
    likeliest = int(np.argmax(np.where(is_finite, -np.inf, log_masses)))
    if not is_finite[likeliest] and log_masses[likeliest] > math.log(tuning.ROUNDED_MASS):
        found = f"The transform returned {values[likeliest]} near x={x[likeliest]}"
        if np.isnan(values[likeliest]):
            raise ModelError(f"{found}.")
        raise ValueError(f"{found}, and ConditionedWalk needs finite terms. Use Auto.")
    finite = np.flatnonzero(is_finite)
    nearest = np.rint(np.interp(np.arange(len(values)), finite, np.arange(len(finite))))
    return np.clip(values[finite[nearest.astype(int)]], -_HUGE, _HUGE)
