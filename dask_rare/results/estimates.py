"""Estimates that carry their own sampling law, so that they give an interval at any level."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

from scipy import special

from dask_rare.records import record

SMALLEST = math.ulp(0.0)


class Estimate(ABC):
    """A value, its standard error and its intervals.

    ``name`` is what the field calls the interval. ``allowance_share`` is the part of the squared
    error that is not sampling error: see `dask_rare.stats.allowances`.
    """

    name: ClassVar[str] = "bound"
    allowance_share: float = 0.0

    @abstractmethod
    def point(self) -> float:
        """The value."""

    @abstractmethod
    def error(self) -> float:
        """The standard error."""

    @abstractmethod
    def interval(self, level: float) -> tuple[float, float]:
        """A two-sided interval that holds the truth with probability ``level``."""

    def log_point(self) -> float:
        value = self.point()
        return math.log(value) if value > 0 else -math.inf if value == 0 else math.nan

    def relative_error(self) -> float:
        return self.error() / abs(self.point()) if self.point() else math.inf

    def degrees_of_freedom(self) -> float:
        """Of the standard error: the fewer, the less sure that error is."""
        return getattr(self, "df", math.inf)

    def widened(self, allowance: float) -> Self:
        """With this much more relative error, added in quadrature. A bound stays as it is."""
        return self

    def _share_with(self, own: float, added: float) -> float:
        total = math.hypot(own, added)
        return 1 - (1 - self.allowance_share) * (own / total) ** 2 if 0 < total < math.inf else 0.0

    def details(self) -> dict[str, Any]:
        """The interval's name, and the two parts whose squares add up to the relative error's."""
        error, share = float(self.relative_error()), float(self.allowance_share)
        parts = {"sampling_error": error * (1 - share) ** 0.5, "allowance": error * share**0.5}
        return {"interval": self.name, **(parts if error < math.inf else {})}

    def figures(self) -> dict[str, float]:
        """As they stand in a record of ``Result.levels``."""
        value, log_value, error = self.point(), self.log_point(), self.relative_error()
        figures = {"value": value, "log_value": log_value, "rel_error": error}
        return {name: figure for name, figure in figures.items() if not math.isnan(figure)}

    def seen(self) -> bool:
        """False while the event has not been observed, and only a bound is known."""
        return True


def student_quantile(level: float, df: float) -> float:
    """Half the width, in standard errors, of a two-sided Student interval."""
    return float(special.stdtrit(min(max(df, 1.0), 1e9), 0.5 + level / 2))


def _probability(log_value: float) -> float:
    return math.exp(min(log_value, 0.0))


@record("binomial")
@dataclass(frozen=True)
class Binomial(Estimate):
    """Hits in independent trials, with the exact interval of Clopper and Pearson (1934)."""

    name = "Clopper-Pearson"
    hits: int = 0
    trials: int = 0

    def degrees_of_freedom(self) -> float:
        return 2.0 * self.hits  # the wait for each rare hit is exponential: a chi-square with 2 df

    def point(self) -> float:
        return self.hits / max(self.trials, 1)

    def error(self) -> float:
        if not self.hits:
            return math.inf
        return math.sqrt(self.point() * (1 - self.point()) / self.trials)

    def interval(self, level: float) -> tuple[float, float]:
        tail, misses = (1 - level) / 2, self.trials - self.hits
        low = special.betaincinv(self.hits, misses + 1, tail) if self.hits else 0.0
        high = special.betainccinv(self.hits + 1, misses, tail) if misses else 1.0
        return float(low), float(high)

    def seen(self) -> bool:
        return self.hits > 0


@record("log_student")
@dataclass(frozen=True)
class LogStudent(Estimate):
    """A probability whose logarithm has a Student error with ``df`` degrees of freedom.

    ``skew`` raises the logarithm of the interval's top, as `allowances.skewed` derives.
    """

    name = "log-Student"
    log_value: float
    rel_error: float
    df: float = math.inf
    allowance_share: float = 0.0
    skew: float = 0.0

    def widened(self, allowance: float) -> Self:
        share = self._share_with(self.rel_error, allowance)
        return replace(self, rel_error=math.hypot(self.rel_error, allowance), allowance_share=share)

    def details(self) -> dict[str, Any]:
        return super().details() | ({"interval": "Cornish-Fisher"} if self.skew else {})

    def point(self) -> float:
        return _probability(self.log_value)

    def log_point(self) -> float:
        return min(self.log_value, 0.0)

    def error(self) -> float:
        return self.point() * self.rel_error

    def relative_error(self) -> float:
        return self.rel_error

    def interval(self, level: float) -> tuple[float, float]:
        half = student_quantile(level, self.df) * self.rel_error
        top = min(self.log_value + self.skew, 0.0) + half
        return _probability(self.log_point() - half), max(_probability(top), SMALLEST)


@record("bound")
@dataclass(frozen=True)
class Bound(Estimate):
    """An unseen event inside a set of probability ``outer``, where ``misses`` trials missed it."""

    outer: Estimate | None = None
    misses: int = 0

    def point(self) -> float:
        return 0.0

    def error(self) -> float:
        return math.inf

    def interval(self, level: float) -> tuple[float, float]:
        outer = self.outer.interval(level)[1] if self.outer else 1.0
        return 0.0, max(outer * Binomial(0, self.misses).interval(level)[1], SMALLEST)

    def seen(self) -> bool:
        return False


@record("approximation")
@dataclass(frozen=True)
class Approximation(Estimate):
    """A probability from a formula whose error is unknown, so that it has no interval."""

    name = "none: the value is an approximation of unknown error"
    log_value: float

    def point(self) -> float:
        return _probability(self.log_value)

    def log_point(self) -> float:
        return min(self.log_value, 0.0)

    def error(self) -> float:
        return math.nan

    def relative_error(self) -> float:
        return math.nan

    def interval(self, level: float) -> tuple[float, float]:
        return math.nan, math.nan


@record("student")
@dataclass(frozen=True)
class Student(Estimate):
    """A mean of either sign, with a Student interval. By default, one of which nothing is known."""

    name = "Student"
    value: float = 0.0
    standard_error: float = math.inf
    df: float = math.inf
    allowance_share: float = 0.0

    def widened(self, allowance: float) -> Self:
        own, added = self.standard_error, allowance * abs(self.value)
        share = self._share_with(own, added)
        return replace(self, standard_error=math.hypot(own, added), allowance_share=share)

    def seen(self) -> bool:
        return self.value != 0 or self.standard_error < math.inf

    def point(self) -> float:
        return self.value

    def error(self) -> float:
        return self.standard_error

    def relative_error(self) -> float:
        return 0.0 if self.standard_error == 0 else super().relative_error()

    def interval(self, level: float) -> tuple[float, float]:
        half = student_quantile(level, self.df) * self.standard_error
        return self.value - half, self.value + half


@record("open_above")
@dataclass(frozen=True)
class OpenAbove(LogStudent):
    """A probability that may omit a region which no draw reached. ``missing`` bounds its mass.

    That bound is added to the interval's top, up to a known ``ceiling``.
    """

    name = "log-Student, open above"
    missing: Estimate = field(default_factory=Bound)
    ceiling: float = 1.0

    def interval(self, level: float) -> tuple[float, float]:
        low, high = super().interval(level)
        return low, max(high, min(high + self.missing.interval(level)[1], self.ceiling))


@record("with_gap")
@dataclass(frozen=True)
class WithGap(Estimate):
    """A probability that leaves out a region of probability ``missing``, added to its top."""

    inner: Estimate
    missing: float

    def point(self) -> float:
        return self.inner.point()

    def log_point(self) -> float:
        return self.inner.log_point()

    def error(self) -> float:
        return self.inner.error()

    def relative_error(self) -> float:
        return self.inner.relative_error()

    def interval(self, level: float) -> tuple[float, float]:
        low, high = self.inner.interval(level)
        return low, min(high + self.missing, 1.0)

    def details(self) -> dict[str, Any]:
        return self.inner.details()

    def seen(self) -> bool:
        return self.inner.seen()
