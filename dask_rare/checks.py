"""Checks of users' arguments. Each names the argument and returns it as a plain Python value."""

import math
from collections.abc import Iterable
from itertools import pairwise
from numbers import Integral, Real
from typing import Any

import numpy as np

# The limits of the manual's table.
MOST_INPUTS = 1_000_000  # each is an object on the driver, and a particle of so many is 8 MB
MOST_PATHS = 1_000_000  # the driver holds them, and joins their pieces one by one
MOST_SAMPLES = 10_000_000  # rows from a result, which keeps at most 10,000 different ones
MOST_BLOCKS = 100_000  # in a launch: at 6 ms each, ten minutes of the scheduler's time
MOST_DRAWS_AT_ONCE = 1_000_000_000  # in a batch: what a kill may lose


def number(name: str, value: Any) -> float:
    """A real number; infinite is allowed, NaN is not."""
    if isinstance(value, np.ndarray | np.bool_) and np.ndim(value) == 0:
        value = value.item()
    if not isinstance(value, Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if math.isnan(value):
        raise ValueError(f"{name} must not be NaN")
    return float(value)


def positive(name: str, value: Any) -> float:
    """A finite number above zero."""
    if not 0 < (checked := number(name, value)) < math.inf:
        raise ValueError(f"{name} must be positive and finite, not {value}")
    return checked


def zero_or_positive(name: str, value: Any) -> float:
    """A finite number that is not below zero."""
    return 0.0 if number(name, value) == 0 else positive(name, value)


def fraction(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    if not 0 < (checked := number(name, value)) < 1:
        raise ValueError(f"{name} must be between 0 and 1 (exclusive), not {value}")
    return checked


def whole(name: str, value: Any, least: int = 1, most: float = math.inf) -> int:
    """A whole number, however it is spelled: ``1e6`` and NumPy integers pass."""
    if isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value}")
    if not isinstance(value, Integral) and not number(name, value).is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    if value > most:
        raise ValueError(f"{name} must be at most {most:,}, not {int(value):,}")
    return int(value)


def size(name: str, value: Any, least: int = 1, most: float = math.inf) -> int | None:
    """A whole number, or None to leave it to the method."""
    return None if value is None else whole(name, value, least, most)


def monotonic(name: str, values: Any) -> tuple[float, ...]:
    """Finite numbers that strictly rise or strictly fall."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence of numbers, not {type(values).__name__}")
    checked = tuple(number(name, value) for value in values)
    directions = {np.sign(after - before) for before, after in pairwise(checked)}
    if not all(map(math.isfinite, checked)) or directions not in (set(), {1}, {-1}):
        raise ValueError(f"{name} must be finite, and strictly rising or falling: got {checked}")
    return checked


def function(name: str, value: Any) -> Any:
    """Anything callable."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}")
    return value
