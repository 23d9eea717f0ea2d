"""The normal correlation that gives two marginals a chosen Pearson correlation.

By Mehler's formula, the Pearson correlation is a power series in the normal one, whose terms are
products of the two marginals' coefficients in Hermite polynomials.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
from scipy.optimize import brentq

from dask_rare.arrays import Floats
from dask_rare.models.inputs.discrete import Atoms
from dask_rare.models.inputs.independent import Independent
from dask_rare.models.inputs.marginal import Marginal

_MOST_TERMS = 600  # a law with jumps converges slowly, so its series is cut here and corrected
_RULE, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class _Expansion:
    """A marginal, scaled to mean 0 and variance 1, as a function of a standard normal."""

    def __init__(self, marginal: Marginal, title: str) -> None:
        self._quantiles, self.jumps = marginal.quantiles, _jumps(marginal)
        u, weights, root_density = _quadrature(self.jumps)
        with np.errstate(all="ignore"):
            self._mean = (weights * root_density**2 * self._quantiles.from_normal(u)).sum()
            self._deviation = 1.0
            squares = weights * (self(u) * root_density) ** 2
        variance = squares.sum()
        if not (1e-28 * self._mean**2 < variance < np.inf) or (
            squares[np.abs(u) > 36].sum() > 1e-6 * variance
        ):
            raise ValueError(f"pearson needs {title} to have a finite, positive variance")
        self._deviation = np.sqrt(variance)
        weighted = weights * root_density * self(u)
        before, hermite = np.zeros_like(u), root_density
        terms, unexplained = [0.0], 1.0
        while len(terms) <= _MOST_TERMS and unexplained > 1e-13:
            order = len(terms)
            before, hermite = hermite, (u * hermite - np.sqrt(order - 1) * before) / np.sqrt(order)
            terms.append((weighted * hermite).sum())
            unexplained -= terms[-1] ** 2
        self.terms = np.array(terms)

    def __call__(self, u: Floats) -> Floats:
        return (self._quantiles.from_normal(u) - self._mean) / self._deviation


def _jumps(marginal: Marginal) -> Floats:
    """The normal values at which a discrete marginal steps. Very many steps are as good as none."""
    with suppress(ValueError):
        thresholds = Atoms(marginal.quantiles.law, *marginal.atoms()).thresholds
        return thresholds[np.abs(thresholds) < 37]
    return np.empty(0)


def _quadrature(jumps: Floats) -> tuple[Floats, Floats, Floats]:
    """Nodes that straddle no jump, their weights, and the root of the normal density there."""
    edges = np.union1d(np.linspace(-37, 37, 1481), jumps)
    halves = np.diff(edges)[:, None] / 2
    u = (edges[:-1, None] + halves * (1 + _RULE)).ravel()
    return u, (halves * _WEIGHTS).ravel(), np.exp(-u * u / 4) / (2 * np.pi) ** 0.25


def _pearson_curve(first: _Expansion, second: _Expansion) -> Callable[[float], float]:
    """The Pearson correlation as a function of the normal one."""
    count = min(len(first.terms), len(second.terms))
    terms, powers = first.terms[:count] * second.terms[:count], np.arange(count)
    left_over = {-1: 0.0, 1: 0.0}
    if count > _MOST_TERMS:  # The series has not converged, so pin it to its exact ends.
        for sign in left_over:
            u, weights, root_density = _quadrature(np.r_[first.jumps, sign * second.jumps])
            end = (weights * (first(u) * root_density) * (second(sign * u) * root_density)).sum()
            left_over[sign] = end - (terms * sign**powers).sum()

    def curve(normal: float) -> float:
        rest = left_over[1 if normal > 0 else -1] * abs(normal) ** (3 * count)
        return (terms * normal**powers).sum() + rest

    return curve


def match_pearson(pearson: Floats, inputs: Independent) -> Floats:
    """The correlation matrix of normal scores under which ``inputs`` have ``pearson``."""
    expansions: dict[str, _Expansion] = {}
    curves = cache(lambda first, second: _pearson_curve(expansions[first], expansions[second]))
    solve = cache(_solve)
    matched = np.eye(len(pearson))
    for row, column in np.argwhere(np.triu(pearson, 1)).tolist():
        for index in row, column:
            if (marginal := inputs.marginals[index]).shape not in expansions:
                expansions[marginal.shape] = _Expansion(marginal, inputs.title(index))
        curve = curves(inputs.marginals[row].shape, inputs.marginals[column].shape)
        if (normal := solve(curve, pearson[row, column])) is None:
            raise ValueError(
                f"pearson asks for a correlation of {pearson[row, column]:g} between "
                f"{inputs.title(row)} and {inputs.title(column)}, but these laws allow only "
                f"{curve(-1.0):.4g} to {curve(1.0):.4g}"
            )
        matched[row, column] = matched[column, row] = normal
    return matched


def _solve(curve: Callable[[float], float], target: float) -> float | None:
    end = float(np.sign(target))
    room = end * (curve(end) - target)
    if abs(room) <= 1e-9 * abs(target):
        return end
    return brentq(lambda normal: curve(normal) - target, 0, end, xtol=1e-14) if room > 0 else None
