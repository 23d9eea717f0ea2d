"""A checked table of a continuous law's quantiles, built from its log-density alone.

The method follows Derflinger, Hörmann and Leydold (2010), "Random variate generation by numerical
inversion when only the density is known": integrate the density over short pieces, interpolate the
inverse on each, and split those that miss. Here masses are logarithms, summed from each end, and
the error is measured on the normal scale, so the far tails are as accurate as the centre.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.laws import FARTHEST, Law, normal_score
from dask_rare.models.inputs.quantiles import Quantiles
from dask_rare.models.inputs.stretched import Axis, StretchedDensity

# Errors on the normal scale: the one aimed at, and the most at which a piece still counts.
_TOLERANCE = 1e-10
_USABLE = 1e-6
_MOST_PIECES = 4000  # bounds the time to build a table, and its size on the way to workers
_DEGREE = 5  # of each piece's polynomial: a higher one needs fewer pieces, but each draw costs more
_CELLS_PER_UNIT = 32  # of the guide table: fine enough that most draws need no search
_MOST_PASSES = 80  # of splitting, which a jump in the density could otherwise keep going
_MOST_PARTS = 6  # into which a pass splits a piece, since a large error predicts the need poorly
_LEAST_REACH = 4  # a table that is accurate to a smaller normal score is of no use for rare events

# The even nodes of a piece fix its polynomial, and the odd ones check it.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 2 * _DEGREE + 1))) / 2
# Lobatto's seven-point rule includes both ends, so no jump of the density slips between two nodes.
_LEGENDRE = np.polynomial.Legendre.basis(6, domain=[0, 1])
_RULE = np.r_[0, _LEGENDRE.deriv().roots().real, 1]
_WEIGHTS = 1 / (42 * _LEGENDRE(_RULE) ** 2)
# The rule is accurate on a piece across which the log-density falls by no more than this.
_STEEPEST = 20


@dataclass(frozen=True)
class _Fit:
    """For each piece: normal scores at its nodes, its polynomial, and how far that misses."""

    scores: Floats
    coefficients: Floats
    errors: Floats
    log_total: float


class Table(Quantiles):
    """Rising polynomials from the normal scale to a stretched axis."""

    def __init__(self, law: Law, axis: Axis, fit: _Fit, reach: tuple[float, float]) -> None:
        super().__init__(law)
        self._axis, self.reach = axis, reach
        starts, ends = fit.scores[:, 0], fit.scores[:, -1]
        kept = (
            (ends > starts) & (ends > -FARTHEST) & (starts < FARTHEST) & np.isfinite(ends - starts)
        )
        self._starts, self._widths = starts[kept], (ends - starts)[kept]
        self._ends = np.r_[self._starts[1:], np.inf]
        self._coefficients = np.ascontiguousarray(fit.coefficients[kept].T)
        self._range = max(self._starts[0], -FARTHEST), min(ends[kept][-1], FARTHEST)
        # Each cell of an even grid knows a piece at or just before it, which spares most searches.
        cells = self._range[0] + np.arange(2 * FARTHEST * _CELLS_PER_UNIT + 1) / _CELLS_PER_UNIT
        self._guide = np.searchsorted(self._ends, cells - 1e-9).astype(np.int16)

    def from_normal(self, u: Floats) -> Floats:
        flat = np.minimum(np.maximum(u, self._range[0]), self._range[1]).ravel()
        cells = ((flat - self._range[0]) * _CELLS_PER_UNIT).astype(np.intp)
        pieces = self._guide.take(cells).astype(np.intp)
        later = np.flatnonzero(flat > self._ends.take(pieces))
        pieces[later] = self._ends.searchsorted(flat[later])
        along = (flat - self._starts.take(pieces)) / self._widths.take(pieces)
        y = _polynomial(self._coefficients.take(pieces, axis=1), along)
        with np.errstate(over="ignore"):
            return self._axis.restore(y).reshape(u.shape)

    def to_normal(self, x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            y = self._axis.stretch(x)
        pieces = np.searchsorted(self._coefficients[0, 1:], y)
        coefficients = self._coefficients[:, pieces]
        slopes = np.polynomial.polynomial.polyder(coefficients)
        along = np.full(y.shape, 0.5)
        for _ in range(6):
            miss = _polynomial(coefficients, along) - y
            along = np.clip(along - miss / _polynomial(slopes, along), 0, 1)
        return self._starts[pieces] + along * self._widths[pieces]


def tabulate(law: Law, axis: Axis, marks: Floats) -> Table | None:
    """A table of the law, or None if its density does not yield one that passes the checks.

    ``marks`` are values of the law at which to start looking for its mass.
    """
    density = StretchedDensity(law, axis, np.r_[marks, law.landmarks()])
    fit = _refine(density)
    reach = _reach(density, fit)
    if abs(fit.log_total) > 1e-3 and not law.has_tails:
        raise ValueError(f"its density integrates to {np.exp(fit.log_total):.6g}, not 1")
    if not (abs(fit.log_total) < _USABLE and reach[0] < -_LEAST_REACH and reach[1] > _LEAST_REACH):
        return None
    table = Table(law, axis, fit, reach)
    return table if not law.has_tails or _misses_no_mass(table) else None


def _misses_no_mass(table: Table) -> bool:
    """Whether the law's own tails are no heavier than the table's, allowing for rounding."""
    for side, method in (-1, "cdf"), (1, "sf"):
        distances = np.array([0, 0.7, 2, 4, 5.5, 7]).clip(0, abs(table.reach[side > 0]))
        x = table.from_normal(side * distances)
        tails = table.law.call(method, x + side * 4 * np.abs(np.spacing(x)))
        if (tails > ndtr(-distances) * (1 + 1e-4) + 1e-13).any():
            return False
    return True


def _refine(density: StretchedDensity) -> _Fit:
    """Split pieces until each is accurate, or there are too many."""
    knots = density.knots
    masses = _log_masses(density, knots[:-1], knots[1:])
    for _ in range(_MOST_PASSES):
        fit = _fit(density.axis, knots, masses)
        widths = np.diff(knots)
        split = (fit.errors > _TOLERANCE) & (widths > 256 * np.abs(np.spacing(knots[1:])))
        # Errors fall as the sixth power of the width.
        needed = np.ceil(1.1 * (fit.errors / _TOLERANCE) ** (1 / (_DEGREE + 1)))
        counts = np.where(split, needed.clip(2, _MOST_PARTS), 1).astype(int)
        if not split.any() or counts.sum() > _MOST_PIECES:
            break
        parents = np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(parents)) - (np.cumsum(counts) - counts)[parents]
        knots = np.r_[knots[parents] + (widths / counts)[parents] * ranks, knots[-1]]
        masses, fresh = masses[parents], split[parents]
        masses[fresh] = _log_masses(density, knots[:-1][fresh], knots[1:][fresh])
    return fit


def _log_masses(density: StretchedDensity, starts: Floats, ends: Floats) -> Floats:
    """The mass between each two neighbouring nodes of each piece."""
    widths, gaps = (ends - starts)[:, None], np.diff(_NODES)
    along = np.r_[(_NODES[:-1, None] + gaps[:, None] * _RULE[:-1]).ravel(), 1]
    logs = density(starts[:, None] + widths * along)
    logs = logs[:, (len(_RULE) - 1) * np.arange(len(gaps))[:, None] + np.arange(len(_RULE))]
    peaks = logs.max(axis=2).clip(-1e300)
    return peaks + np.log((np.exp(logs - peaks[..., None]) * _WEIGHTS).sum(axis=2) * widths * gaps)


def _fit(axis: Axis, knots: Floats, masses: Floats) -> _Fit:
    below = np.r_[-np.inf, np.logaddexp.accumulate(masses.ravel())]
    above = np.r_[np.logaddexp.accumulate(masses.ravel()[::-1])[::-1], -np.inf]
    scores = np.maximum.accumulate(normal_score(below - below[-1], above - above[0]))
    scores = scores[2 * _DEGREE * np.arange(len(masses))[:, None] + np.arange(len(_NODES))]
    spans, widths = scores[:, -1] - scores[:, 0], np.diff(knots)
    along = (scores - scores[:, :1]) / spans[:, None]
    shape = _interpolate(along[:, ::2], _NODES[::2])
    misses = np.abs(_polynomial(shape.T[..., None], along[:, 1::2]) - _NODES[1::2]).max(axis=1)
    # The derivative stays above a fifth of its first value on these, and the rest become lines.
    rises = 0.8 * shape[:, 1] > (np.abs(shape[:, 2:]) * np.arange(2, _DEGREE + 1)).sum(axis=1)
    shape[~rises] = np.eye(_DEGREE + 1)[1]
    x = axis.restore(knots)
    rounding = np.abs(np.spacing(x)) / np.exp(axis.log_slope(x)) + np.abs(np.spacing(knots))
    rounding = 4 * np.fmin(np.fmin(rounding[:-1], rounding[1:]), 1e-4) / widths
    errors = spans * np.maximum(np.where(rises, misses, 1) - rounding, 0)
    falls = spans * np.abs(scores).max(axis=1)
    errors = np.maximum(errors, _TOLERANCE * (falls / _STEEPEST) ** 12)
    errors[np.isnan(errors)] = np.inf
    errors[(scores[:, -1] < -FARTHEST) | (scores[:, 0] > FARTHEST)] = 0
    coefficients = shape * widths[:, None]
    coefficients[:, 0] = knots[:-1]
    return _Fit(scores, coefficients, errors, float(below[-1]))


def _reach(density: StretchedDensity, fit: _Fit) -> tuple[float, float]:
    """The normal scores between which no piece misses, and no guessed tail carries weight."""
    starts, ends = fit.scores[:, 0], fit.scores[:, -1]
    poor = fit.errors > _USABLE
    reach: list[Any] = [
        ends[poor & (starts < 0)].max(initial=-38.0),
        starts[poor & (ends > 0)].min(initial=38.0),
    ]
    for index, tail in enumerate((density.lower, density.upper)):
        if tail.is_guess:
            log_mass = np.array(tail.height - np.log(tail.decay) + np.log(1e4))
            trusted = -float(normal_score(log_mass, np.array(0.0)))
            reach[index] = min(reach[1], trusted) if index else max(reach[0], -trusted)
    return float(reach[0]), float(reach[1])


def _interpolate(points: Floats, values: Floats) -> Floats:
    """Coefficients, constant first, of the polynomial through each row of points."""
    differences = np.tile(values, (len(points), 1))
    for order in range(1, _DEGREE + 1):
        gaps = points[:, order:] - points[:, :-order]
        differences[:, order:] = np.diff(differences[:, order - 1 :]) / gaps
    coefficients = np.zeros_like(differences)
    for order in range(_DEGREE, -1, -1):
        raised = np.column_stack([differences[:, order], coefficients[:, :-1]])
        coefficients = raised - points[:, order, None] * coefficients
    return coefficients


def _polynomial(coefficients: Array, at: Floats) -> Floats:
    total = coefficients[-1] * at
    for coefficient in coefficients[-2:0:-1]:
        total += coefficient
        total *= at
    return total + coefficients[0]
