"""Standard laws of one number, with both tails and their inverses in logarithms.

Every function takes the family's ``shape`` last, which most ignore. Callers silence NumPy.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.models.inputs import Marginal

_LOG_ROOT = 0.5 * np.log(2 * np.pi)


class Family(ABC):
    discrete = False
    support = (-np.inf, np.inf)

    @abstractmethod
    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        """The log-density, inside the support."""

    @abstractmethod
    def below(self, z: Floats, shape: Floats) -> Floats:
        """The log-probability of ``z`` or less."""

    @abstractmethod
    def above(self, z: Floats, shape: Floats) -> Floats:
        """The log-probability of ``z`` or more."""

    @abstractmethod
    def from_below(self, log: Floats, shape: Floats) -> Floats:
        """The inverse of `below`, up to the median."""

    @abstractmethod
    def from_above(self, log: Floats, shape: Floats) -> Floats:
        """The inverse of `above`, from the median on."""

    def draw(self, n: int, rng: np.random.Generator, shape: Floats) -> Floats:
        return self.from_above(-rng.standard_exponential(n), shape)


class Normal(Family):
    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        return -0.5 * z * z - _LOG_ROOT

    def below(self, z: Floats, shape: Floats) -> Floats:
        if (z < 9).all():
            return _log_ndtr(z)
        logs, short = np.zeros(np.shape(z)), np.flatnonzero(z < 9)  # most rows are often uncut
        logs.put(short, _log_ndtr(np.take(z, short)))
        return logs

    def above(self, z: Floats, shape: Floats) -> Floats:
        return self.below(-z, shape)

    def from_below(self, log: Floats, shape: Floats) -> Floats:
        return special.ndtri_exp(log)

    def from_above(self, log: Floats, shape: Floats) -> Floats:
        return -special.ndtri_exp(log)

    def draw(self, n: int, rng: np.random.Generator, shape: Floats) -> Floats:
        return rng.standard_normal(n)


class Exponential(Family):
    support = (0.0, np.inf)

    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        return -z

    def below(self, z: Floats, shape: Floats) -> Floats:
        return np.log(-np.expm1(-z))

    def above(self, z: Floats, shape: Floats) -> Floats:
        return -z

    def from_below(self, log: Floats, shape: Floats) -> Floats:
        return -np.log1p(-np.exp(log))

    def from_above(self, log: Floats, shape: Floats) -> Floats:
        return -log


class Gamma(Family):
    support = (0.0, np.inf)

    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        return special.xlogy(shape - 1, z) - z - special.gammaln(shape)

    def below(self, z: Floats, shape: Floats) -> Floats:
        return np.log(special.gammainc(shape, z))

    def above(self, z: Floats, shape: Floats) -> Floats:
        return np.log(special.gammaincc(shape, z))

    def from_below(self, log: Floats, shape: Floats) -> Floats:
        return special.gammaincinv(shape, np.exp(log))

    def from_above(self, log: Floats, shape: Floats) -> Floats:
        return special.gammainccinv(shape, np.exp(log))

    def draw(self, n: int, rng: np.random.Generator, shape: Floats) -> Floats:
        return rng.standard_gamma(shape, n)


class Uniform(Family):
    support = (0.0, 1.0)

    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        return np.zeros_like(z)

    def below(self, z: Floats, shape: Floats) -> Floats:
        return np.log(z)

    def above(self, z: Floats, shape: Floats) -> Floats:
        return np.log1p(-z)

    def from_below(self, log: Floats, shape: Floats) -> Floats:
        return np.exp(log)

    def from_above(self, log: Floats, shape: Floats) -> Floats:
        return -np.expm1(log)


class Bernoulli(Family):
    discrete = True

    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        return np.log((z == 1) * shape + (z == 0) * (1 - shape))

    def below(self, z: Floats, shape: Floats) -> Floats:
        return np.log((z >= 1) * shape + (z >= 0) * (1 - shape))

    def above(self, z: Floats, shape: Floats) -> Floats:
        return np.log((z <= 1) * shape + (z <= 0) * (1 - shape))

    def from_below(self, log: Floats, shape: Floats) -> Floats:
        return (log > np.log1p(-shape)).astype(float)

    def from_above(self, log: Floats, shape: Floats) -> Floats:
        return (log <= np.log(shape)).astype(float)


class Continuous(Family):
    """Any continuous law of an input, through its checked map from the standard normal."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal, self.support = marginal, marginal.support

    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        return self.marginal.logpdf(z)

    def below(self, z: Floats, shape: Floats) -> Floats:
        return special.log_ndtr(self._normal(z))

    def above(self, z: Floats, shape: Floats) -> Floats:
        return special.log_ndtr(-self._normal(z))

    def from_below(self, log: Floats, shape: Floats) -> Floats:
        return self.marginal.from_normal(special.ndtri_exp(log), _refuse)

    def from_above(self, log: Floats, shape: Floats) -> Floats:
        return self.marginal.from_normal(-special.ndtri_exp(log), _refuse)

    def _normal(self, z: Floats) -> Floats:
        low, high = self.support
        normal, inside = np.where(z <= low, -np.inf, np.inf), (z > low) & (z < high)
        normal[inside] = self.marginal.to_normal(np.asarray(z)[inside])
        return normal


class Listed(Family):
    """Any discrete law of an input whose values can be listed."""

    discrete = True

    def __init__(self, marginal: Marginal) -> None:
        self.values, self.logs = marginal.atoms()
        self.rising = np.r_[-np.inf, np.logaddexp.accumulate(self.logs)]
        self.falling = np.r_[np.logaddexp.accumulate(self.logs[::-1])[::-1], -np.inf]

    def logpdf(self, z: Floats, shape: Floats) -> Floats:
        index = np.searchsorted(self.values[:-1], z)
        return np.where(self.values[index] == z, self.logs[index], -np.inf)

    def below(self, z: Floats, shape: Floats) -> Floats:
        return self.rising[np.searchsorted(self.values, z, "right")]

    def above(self, z: Floats, shape: Floats) -> Floats:
        return self.falling[np.searchsorted(self.values, z)]

    def from_below(self, log: Floats, shape: Floats) -> Floats:
        return self.values[np.searchsorted(self.rising[1:-1], log)]

    def from_above(self, log: Floats, shape: Floats) -> Floats:
        return self.values[np.searchsorted(-self.falling[1:-1], -log, "right")]


def _log_ndtr(z: Floats) -> Floats:
    """Faster than SciPy's own, which is needed only where this one underflows."""
    logs = np.asarray(np.log(special.ndtr(z)))
    if (far := z < -37).any():
        logs[far] = special.log_ndtr(z[far])
    return logs


def _refuse(message: Any) -> None:
    raise ValueError(message)
