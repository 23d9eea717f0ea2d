"""Estimates that carry their own sampling law, so that they give an interval at any level."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from scipy import special

from dask_rare.records import record

SMALLEST = math.ulp(0.0)


class Estimate(ABC):
    """A value, its standard error and its intervals."""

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

    hits: int = 0
    trials: int = 0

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
    """A probability whose logarithm has a Student error with ``df`` degrees of freedom."""

    log_value: float
    rel_error: float
    df: float = math.inf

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
        centre = self.log_point()
        return _probability(centre - half), max(_probability(centre + half), SMALLEST)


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


@record("student")
@dataclass(frozen=True)
class Student(Estimate):
    """A mean of either sign, with a Student interval."""

    value: float
    standard_error: float
    df: float = math.inf

    def point(self) -> float:
        return self.value

    def error(self) -> float:
        return self.standard_error

    def relative_error(self) -> float:
        return 0.0 if self.standard_error == 0 else super().relative_error()

    def interval(self, level: float) -> tuple[float, float]:
        half = student_quantile(level, self.df) * self.standard_error
        return self.value - half, self.value + half
