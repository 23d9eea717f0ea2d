"""The tails of the laws that a NumPy generator draws from."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special, stats

from dask_rare.arrays import Array, Floats
from dask_rare.sampling.ensemble.tuning import PROBE_TAILS, TAIL


class Law(Protocol):
    """A law for each entry of a flat array of draws."""

    @property
    def least(self) -> float:
        """The smallest tail probability whose quantile is accurate."""

    def tails(self, values: Array, rng: np.random.Generator) -> tuple[Array, Floats, Array]:
        """The entries that may lie beyond `TAIL`, their tail probabilities, and the upper ones."""

    def quantiles(self, entries: Array, tails: Floats, is_upper: Array) -> Array:
        """The values of these entries that have these tail probabilities."""


@dataclass(frozen=True)
class Standard:
    """A continuous law with no parameters, whose ``tail`` is the lesser of its two."""

    tail: Callable[[Any], Any]
    lower: Callable[[Any], Any]
    upper: Callable[[Any], Any]
    least: float = 1e-300

    def tails(self, values: Array, rng: np.random.Generator) -> tuple[Array, Floats, Array]:
        (entries,) = ((values < self.lower(TAIL)) | (values > self.upper(TAIL))).nonzero()
        return entries, self.tail(values[entries]), values[entries] > self.upper(0.5)

    def quantiles(self, entries: Array, tails: Floats, is_upper: Array) -> Array:
        return np.where(is_upper, self.upper(tails), self.lower(tails))


NORMAL = Standard(lambda z: special.ndtr(-np.abs(z)), special.ndtri, lambda u: -special.ndtri(u))
UNIFORM = Standard(lambda x: np.minimum(x, 1 - x), lambda u: u, lambda u: 1 - np.maximum(u, 2**-53))
EXPONENTIAL = Standard(
    lambda x: np.minimum(np.exp(-x), -np.expm1(-x)), lambda u: -np.log1p(-u), lambda u: -np.log(u)
)


class Parametric:
    """A SciPy ``family`` with ``parameters`` that may differ from entry to entry."""

    least = 10.0**-PROBE_TAILS

    def __init__(self, family: Any, parameters: tuple[Any, ...], shape: tuple[int, ...]) -> None:
        self.family = family
        self._parameters = [
            np.broadcast_to(x, shape).ravel() if np.ndim(x) else x for x in parameters
        ]

    def _at(self, entries: Array) -> list[Any]:
        return [x[entries] if np.ndim(x) else x for x in self._parameters]

    def tails(self, values: Array, rng: np.random.Generator) -> tuple[Array, Floats, Array]:
        """A count stands for a range of probabilities, and gets a uniform draw from it."""
        entries = np.arange(len(values))
        if not any(map(np.ndim, self._parameters)):
            low, high = self.family.ppf([TAIL, 1 - TAIL], *self._parameters)
            entries = entries[(values <= low) | (values >= high)]
        values, given = values[entries], self._at(entries)
        which: Any = slice(None)
        if is_count := isinstance(self.family, stats.rv_discrete):
            if not any(map(np.ndim, given)):
                values, which = np.unique(values, return_inverse=True)
            own = self.family.pmf(values, *given)[which]
        below = self.family.cdf(values - is_count, *given)[which]
        above = self.family.sf(values, *given)[which]
        if is_count:
            place = rng.random(len(entries))
            below, above = below + place * own, above + (1 - place) * own
        return entries, np.minimum(below, above), above < below

    def quantiles(self, entries: Array, tails: Floats, is_upper: Array) -> Array:
        values = np.empty(len(entries))
        for side, inverse in ((is_upper, self.family.isf), (~is_upper, self.family.ppf)):
            if side.any():
                values[side] = inverse(tails[side], *self._at(entries[side]))
        return values


def _integers(
    low: Any, high: Any = None, size: Any = None, dtype: Any = None, endpoint: bool = False
) -> tuple[Any, ...]:
    low, high = (0, low) if high is None else (low, high)
    return stats.randint, low, np.add(high, float(endpoint))


#: A generator's method, and from its arguments SciPy's family and that family's arguments.
FAMILIES: dict[str, Callable[..., tuple[Any, ...]]] = {
    "beta": lambda a, b, size=None: (stats.beta, a, b),
    "binomial": lambda n, p, size=None: (stats.binom, n, p),
    "chisquare": lambda df, size=None: (stats.chi2, df),
    "gamma": lambda shape, scale=1.0, size=None: (stats.gamma, shape, 0, scale),
    "geometric": lambda p, size=None: (stats.geom, p),
    "gumbel": lambda loc=0.0, scale=1.0, size=None: (stats.gumbel_r, loc, scale),
    "integers": _integers,
    "laplace": lambda loc=0.0, scale=1.0, size=None: (stats.laplace, loc, scale),
    "logistic": lambda loc=0.0, scale=1.0, size=None: (stats.logistic, loc, scale),
    "negative_binomial": lambda n, p, size=None: (stats.nbinom, n, p),
    "pareto": lambda a, size=None: (stats.lomax, a),
    "poisson": lambda lam=1.0, size=None: (stats.poisson, lam),
    "rayleigh": lambda scale=1.0, size=None: (stats.rayleigh, 0, scale),
    "standard_cauchy": lambda size=None: (stats.cauchy,),
    "standard_gamma": lambda shape, size=None, dtype=None, out=None: (stats.gamma, shape),
    "standard_t": lambda df, size=None: (stats.t, df),
    "wald": lambda mean, scale, size=None: (stats.invgauss, np.divide(mean, scale), 0, scale),
    "weibull": lambda a, size=None: (stats.weibull_min, a),
}
