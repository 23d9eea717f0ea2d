"""One interface to SciPy's classic and new-style distributions."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import special, stats

from dask_rare.arrays import Floats

# The normal tail beyond this is smaller than the smallest float.
FARTHEST = 38.5
#: What random variables in SciPy's newer style call the methods of frozen distributions.
NEWER_NAMES = {"ppf": "icdf", "isf": "iccdf", "sf": "ccdf", "logsf": "logccdf"}


def normal_score(log_below: Floats, log_above: Floats) -> Floats:
    """The standard normal value with these tail probabilities, taken from the smaller."""
    nearer = special.ndtri_exp(np.minimum(np.minimum(log_below, log_above), 0.0))
    return np.where(log_below <= log_above, nearer, -nearer)


class Law(ABC):
    """A distribution of one number. Its methods may be slow, and wrong in the far tails."""

    discrete: bool
    support: tuple[float, float]
    # Whether these come from formulas. If not, SciPy integrates, differentiates or sums.
    has_density = True
    has_tails = True
    has_quantiles = True
    # Whether even one value of the density takes an integral or a long sum.
    is_costly = False

    @abstractmethod
    def _call(self, method: str, values: Floats) -> Any:
        """Call a method by the name that it has on a frozen distribution."""

    def call(self, method: str, values: Any) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(self._call(method, np.asarray(values, float)), float)

    def logpdf(self, x: Floats) -> Floats:
        return self.call("logpmf" if self.discrete else "logpdf", x)

    def from_normal(self, u: Floats) -> Floats:
        """Quantiles, each through its nearer tail."""
        x, upper = np.empty(u.shape), u > 0
        for method, side in ("isf", upper), ("ppf", ~upper):
            if side.any():
                x[side] = self.call(method, special.ndtr(-np.abs(u[side])))
        return x

    def to_normal(self, x: Floats) -> Floats:
        return normal_score(self.call("logcdf", x), self.call("logsf", x))

    def landmarks(self) -> Floats:
        """Places where narrow features of the density may hide."""
        return np.empty(0)


class ClassicLaw(Law):
    """An ``rv_continuous`` or ``rv_discrete`` with its arguments."""

    def __init__(self, family: Any, arguments: tuple[float, ...]) -> None:
        # SciPy's own families are kept by name, which keeps their generator out of pickles.
        self._family = builtin_name(family) or family
        self.arguments = arguments
        self.discrete = isinstance(family, stats.rv_discrete)
        with np.errstate(all="ignore"):
            low, high = family.support(*arguments)
        if self._family == "pearson3" and abs(skew := arguments[0]) > 1e-3:
            # SciPy reports the whole line, though this is a shifted gamma law.
            low, high = (-2 / skew, high) if skew > 0 else (low, -2 / skew)
        self.support = float(low), float(high)
        self.has_density = defines(family, "_pdf", "_logpdf")
        self.has_quantiles = defines(family, "_ppf")
        self.is_costly = family.name in _COSTLY
        self.has_tails = defines(family, "_cdf", "_sf") or self._family == "zipf"

    @property
    def builtin(self) -> str | None:
        """The family's name in ``scipy.stats``, unless it is the user's own."""
        return self._family if isinstance(self._family, str) else None

    def _call(self, method: str, values: Floats) -> Any:
        if self._family == "zipf" and method in ("logsf", "logcdf"):
            # SciPy would add up every mass below each value.
            power = self.arguments[0]
            above = special.zeta(power, np.floor(values) + 1) / special.zeta(power)
            return np.log(above) if method == "logsf" else np.log1p(-above)
        family = getattr(stats, self._family) if isinstance(self._family, str) else self._family
        return getattr(family, method)(values, *self.arguments)


_COSTLY = frozenset({"ksone", "kstwo", "levy_stable", "studentized_range"})


def builtin_name(family: Any) -> str | None:
    """The name in ``scipy.stats`` of a family, unless it is the user's own."""
    known: Any = getattr(stats, str(family.name), None)
    if type(known) is not type(family) or (known.a, known.b) != (family.a, family.b):
        return None
    # The stable laws have settings, such as their parameterisation, on the instance.
    return None if family.name == "levy_stable" else family.name


def defines(family: Any, *methods: str) -> bool:
    base = stats.rv_discrete if isinstance(family, stats.rv_discrete) else stats.rv_continuous
    return any(
        getattr(type(family), name, None) is not getattr(base, name, None) for name in methods
    )


class ListedLaw(Law):
    """Rising values, not necessarily whole, and their masses. It has only ``logpmf``."""

    discrete = True

    def __init__(self, values: Floats, masses: Floats) -> None:
        self.values, self.log_masses = values[masses > 0], np.log(masses[masses > 0])
        self.support = float(self.values[0]), float(self.values[-1])

    def _call(self, method: str, values: Floats) -> Any:
        if method != "logpmf":
            raise NotImplementedError(method)
        nearest = np.searchsorted(self.values[:-1], values)
        return np.where(self.values[nearest] == values, self.log_masses[nearest], -np.inf)


class _Normal(stats.Normal):
    """``stats.Normal`` turns into the standard normal when copied or pickled. This does not."""

    def __new__(cls, **parameters: Any) -> "_Normal":
        return object.__new__(cls)


def _parts(variable: Any) -> Iterator[Any]:
    """A random variable, and all those that it is made from."""
    yield variable
    inner = [variable._dist] if hasattr(variable, "_dist") else getattr(variable, "components", [])
    for part in inner:
        yield from _parts(part)


def is_discrete(variable: Any) -> bool:
    return "DiscreteDistribution" in [base.__name__ for base in type(variable).mro()]


class VariableLaw(Law):
    """A random variable in SciPy's newer style, such as ``stats.truncate(stats.Normal(), 0)``."""

    def __init__(self, variable: Any) -> None:
        replacements: dict[int, Any] = {
            id(part): _Normal(mu=part.mu, sigma=part.sigma)
            for part in _parts(variable)
            if type(part) is stats.Normal
        }
        self._variable = copy.deepcopy(variable, replacements)
        self.discrete = is_discrete(variable)
        low, high = variable.support()
        self.support = float(low), float(high)

    def _call(self, method: str, values: Floats) -> Any:
        return getattr(self._variable, NEWER_NAMES.get(method, method))(values)

    def landmarks(self) -> Floats:
        parts = [VariableLaw(part) for part in getattr(self._variable, "components", [])]
        scores = np.array([-30.0, -12, -5, -2, 0, 2, 5, 12, 30])
        return np.concatenate([[], *(np.r_[p.from_normal(scores), p.support] for p in parts)])
