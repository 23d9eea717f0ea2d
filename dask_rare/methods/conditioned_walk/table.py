"""The law of one term, as cells of known mass on each of which the term is nearly constant.

The table only steers the draws. A draw keeps the law's own shape within its cell, and its term is
computed afresh, so an error in the table costs variance and never bias.
"""

import math
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.methods.conditioned_walk.survey import Survey, physical, terms_at
from dask_rare.models.inputs import Marginal, Warn
from dask_rare.models.mean import SampleMean
from dask_rare.stats.tilting import CellTilts, heavy_tails

#: A term may be infinite or NaN on this little mass through rounding alone, as ``log(1 - x)`` is.
_ROUNDED_MASS = 1e-12
_HUGE = 1e100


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
    #: The cells within which the term may go further than the table saw.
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
        """How likely a draw is to lie further out than the table looked."""
        return -math.inf if self.slices is None else float(np.logaddexp(*self.log_masses[[0, -1]]))

    def span(self) -> float:
        """The step of the evenly spaced values that the term takes, or 0 if it takes others."""
        values = np.unique(np.r_[self.values, self.lows, self.highs])
        if len(values) < 2:
            return 0.0
        offsets, least = values[1:] - values[0], float(np.diff(values).min())
        for parts in range(1, 101):
            if offsets[-1] > 1e7 * least / parts:
                break
            span = offsets[-1] / round(offsets[-1] * parts / least)
            if np.abs(offsets / span - np.rint(offsets / span)).max() < 1e-8:
                return float(span)
        return 0.0


def listed(model: SampleMean) -> Table | None:
    """The table of a discrete law, if its values are few enough to list."""
    try:
        atoms, log_masses = model.law.atoms()
    except ValueError:
        return None
    raw, is_open = terms_at(model, atoms), np.zeros(len(atoms), bool)
    is_open[[0, -1]] = np.isinf(model.law.support)
    heavy = heavy_tails(raw, log_masses) if is_open.any() else (False, False)
    values = _filled(raw, log_masses, atoms)
    return Table(model.law, log_masses, values, values, values, is_open, heavy, atoms=atoms)


def sliced(survey: Survey) -> Table:
    """The survey's cells, and one more for the whole of each tail beyond them."""
    model, edges, at_edges = survey.model, survey.points[::2], survey.terms[::2]
    starts = np.r_[edges[0], edges]
    slices = CellTilts(edges, starts, model.law)
    raw, log_masses = np.r_[at_edges[0], survey.terms[1::2], at_edges[-1]], slices.log_masses
    heavy = heavy_tails(raw, log_masses)
    values = _filled(raw, log_masses, physical(model, starts))
    # A cell that was halved to the last holds a jump or a pole, which its ends do not describe.
    is_open = np.r_[True, survey.is_finest, True]
    ends = np.array([np.r_[np.nan, at_edges], np.r_[at_edges, np.nan]])
    seen = np.vstack([np.where((np.abs(ends) < _HUGE) & ~is_open, ends, values), values])
    lows, highs = seen.min(axis=0), seen.max(axis=0)
    return Table(model.law, log_masses, values, lows, highs, is_open, heavy, slices=slices)


def _filled(values: Floats, log_masses: Floats, x: Floats) -> Floats:
    """Each value that is not finite, replaced by a neighbour. Real draws there still count."""
    is_finite = np.isfinite(values)
    likeliest = int(np.argmax(np.where(is_finite, -np.inf, log_masses)))
    if not is_finite[likeliest] and log_masses[likeliest] > math.log(_ROUNDED_MASS):
        found = f"The transform returned {values[likeliest]} near x={x[likeliest]}"
        if np.isnan(values[likeliest]):
            raise ModelError(f"{found}.")
        raise ValueError(f"{found}, and ConditionedWalk needs finite terms. Use Auto.")
    finite = np.flatnonzero(is_finite)
    nearest = np.rint(np.interp(np.arange(len(values)), finite, np.arange(len(finite))))
    return np.clip(values[finite[nearest.astype(int)]], -_HUGE, _HUGE)
