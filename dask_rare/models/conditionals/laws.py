"""Laws of one number whose parameters differ from row to row: what conditionals return."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.conditionals.families import Family


def numbers(name: str, value: Any) -> Floats:
    """One number, or one for each row. Infinite is allowed, NaN is not."""
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be numbers, not {type(value).__name__}") from None
    if values.ndim > 1:
        raise ValueError(f"{name} must be a number or one for each row, not shape {values.shape}")
    if np.isnan(values).any():
        raise ValueError(f"{name} must not be NaN. Where there is no bound, give an infinite one")
    return values


class Law(ABC):
    """A law for each row. Every one of its ``parameters`` is one number, or one for each row."""

    parameters: tuple[Floats, ...]
    discrete = False

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        """One draw for each of ``n`` rows; NaN where the law is truncated to nothing."""

    @abstractmethod
    def logpdf(self, x: Any) -> Floats:
        """The log-density, or the log-mass of a discrete law. Outside the support it is -inf."""

    @abstractmethod
    def edges(self) -> tuple[Floats, Floats]:
        """The two places where the law is cut off; infinite where it is not."""

    @abstractmethod
    def _with(self, parameters: list[Floats]) -> Self: ...

    def take(self, rows: Array) -> Self:
        """The laws of the rows with these indices."""
        return self._with([p[rows] if p.ndim else p for p in self.parameters])


class Truncated(Law):
    """A law that can be truncated. Bounds are inclusive, and may be infinite or differ by row."""

    def __init__(self, family: Family, *parameters: Any, two_tails: bool = False) -> None:
        """``parameters`` are the shape, the location, the scale, and the two bounds."""
        self._family, self._two_tails, self.discrete = family, two_tails, family.discrete
        self.parameters = tuple(map(np.asarray, parameters))

    def above(self, low: Any) -> "Truncated":
        """The law, given that the value is at least ``low``."""
        return self.between(low, np.inf)

    def below(self, high: Any) -> "Truncated":
        """The law, given that the value is at most ``high``."""
        return self.between(-np.inf, high)

    def between(self, low: Any, high: Any) -> "Truncated":
        """The law, given that the value is from ``low`` to ``high``."""
        if self._two_tails:
            raise ValueError("A law cannot be cut further after outside")
        *own, start, stop = self.parameters
        low, high = numbers("low", low), numbers("high", high)
        if (start > -np.inf).any() or (stop < np.inf).any():
            low, high = np.maximum(start, low), np.minimum(stop, high)
        return Truncated(self._family, *own, low, high)

    def outside(self, low: Any, high: Any) -> "Truncated":
        """The law, given that the value is at most ``low`` or at least ``high``."""
        *own, start, stop = self.parameters
        if self._two_tails or (start > -np.inf).any() or (stop < np.inf).any():
            raise ValueError("outside must be a law's only cut")
        low, high = numbers("low", low), numbers("high", high)
        return Truncated(self._family, *own, low, high, two_tails=True)

    def edges(self) -> tuple[Floats, Floats]:
        return self.parameters[3], self.parameters[4]

    @np.errstate(all="ignore")
    def logpdf(self, x: Any) -> Floats:
        (shape, loc, scale, _, _), x = self.parameters, np.asarray(x, dtype=float)
        z, inside = (x - loc) / scale, self._holds(x)
        if (support := self._family.support) != (-np.inf, np.inf):
            inside = inside & (z >= support[0]) & (z <= support[1])
        return np.where(inside, self._family.logpdf(z, shape) - self._log_divisor, -np.inf)

    @np.errstate(all="ignore")
    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        # A draw of the whole law that falls inside is a draw of the cut one, and much cheaper.
        shape, loc, scale, _, _ = self.parameters
        x = loc + scale * self._family.draw(n, rng, shape)
        if len(missed := np.flatnonzero(~self._holds(x))):
            rest = self.take(missed)
            interval = rest._one_side(len(missed), rng) if self._two_tails else rest
            x[missed] = interval._invert(rng.random(len(missed)))
        return x

    def _with(self, parameters: list[Floats]) -> "Truncated":
        return Truncated(self._family, *parameters, two_tails=self._two_tails)

    def _holds(self, x: Floats) -> Array:
        low, high = self.edges()
        return (x <= low) | (x >= high) if self._two_tails else (x >= low) & (x <= high)

    def _tail(self, bound: Floats, *, upper: bool, strict: bool = False) -> Floats:
        """The whole law's log-probability beyond a bound."""
        shape, loc, scale, _, _ = self.parameters
        if strict and self.discrete:
            bound = np.nextafter(bound, np.inf if upper else -np.inf)
        z = (bound - loc) / scale
        if (support := self._family.support) != (-np.inf, np.inf):
            z = np.clip(z, *support)
        return (self._family.above if upper else self._family.below)(z, shape)

    @cached_property
    def _log_mass(self) -> Floats:
        low, high = self.edges()
        if self._two_tails:
            both = _log_sum(self._tail(low, upper=False), self._tail(high, upper=True))
            return np.where(low < high, both, 0.0)
        if (high == np.inf).all():
            return self._tail(low, upper=True)
        if (low == -np.inf).all():
            return self._tail(high, upper=False)
        from_low, to_high = self._tail(low, upper=True), self._tail(high, upper=False)
        beyond = np.where(
            from_low < to_high,
            self._tail(high, upper=True, strict=True),
            self._tail(low, upper=False, strict=True),
        )
        nearer = np.minimum(from_low, to_high)
        return np.where(beyond < nearer, nearer + np.log(-np.expm1(beyond - nearer)), -np.inf)

    @cached_property
    def _log_divisor(self) -> Floats:
        mass = self._log_mass
        return np.where(mass > -np.inf, mass + np.log(self.parameters[2]), np.inf)

    def _one_side(self, n: int, rng: np.random.Generator) -> "Truncated":
        *own, low, high = self.parameters
        left = np.log(rng.random(n)) < self._tail(low, upper=False) - self._log_mass
        bounds = np.where(left, -np.inf, high), np.where(left, low, np.inf)
        return Truncated(self._family, *own, *bounds)

    def _invert(self, u: Floats) -> Floats:
        """The quantiles ``u`` of an interval's law, each through the nearer tail."""
        (shape, loc, scale, low, high), mass = self.parameters, self._log_mass
        u = np.clip(u, 2.0**-54, 1 - 2.0**-53)
        below = _log_sum(self._tail(low, upper=False, strict=True), np.log(u) + mass)
        above = _log_sum(self._tail(high, upper=True, strict=True), np.log1p(-u) + mass)
        z, possible = np.full(len(u), np.nan), mass > -np.inf
        for side, logs, inverse in (
            (possible & (below <= above), below, self._family.from_below),
            (possible & (below > above), above, self._family.from_above),
        ):
            z[side] = inverse(logs[side], shape[side] if shape.ndim else shape)
        return np.clip(loc + scale * z, low, high)


class Linear(Law):
    """A density that runs straight from knot to knot. ``parameters`` are knots, then heights."""

    def __init__(self, *parameters: Floats) -> None:
        self.parameters, count = parameters, len(parameters) // 2
        knots, heights = parameters[:count], parameters[count:]
        self._pieces = list(zip(knots, knots[1:], heights, heights[1:], strict=False))

    def edges(self) -> tuple[Floats, Floats]:
        return self._pieces[0][0], self._pieces[-1][1]

    @np.errstate(all="ignore")
    def logpdf(self, x: Any) -> Floats:
        x, height = np.asarray(x, dtype=float), np.zeros(())
        for start, stop, first, last in self._pieces:
            line = (first * (stop - x) + last * (x - start)) / (stop - start)
            height = np.where((x >= start) & (x <= stop) & (start < stop), line, height)
        return np.log(np.where(height > 0, height / sum(self._areas()), 0.0))

    @np.errstate(all="ignore")
    def sample(self, n: int, rng: np.random.Generator) -> Floats:
        areas, x, u = self._areas(), np.full(n, np.nan), 1 - rng.random(n)
        left = rng.random(n) * sum(areas)
        for area, (start, stop, first, last) in zip(areas, self._pieces, strict=True):
            share = u * (first + last) / (first + np.hypot(first * (1 - u) ** 0.5, last * u**0.5))
            x = np.where((left >= 0) & (area > 0), start + share * (stop - start), x)
            left = left - area
        return x

    def _areas(self) -> list[Floats]:
        return [(stop - start) * (first + last) / 2 for start, stop, first, last in self._pieces]

    def _with(self, parameters: list[Floats]) -> "Linear":
        return Linear(*parameters)


def _log_sum(first: Floats, second: Floats) -> Floats:
    """``np.logaddexp``, from functions that NumPy vectorises."""
    larger = np.maximum(first, second)
    return larger + np.log1p(np.exp(np.fmax(np.minimum(first, second) - larger, -700.0)))
