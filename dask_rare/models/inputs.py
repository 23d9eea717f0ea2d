"""The law of a model's inputs, and the map to it from the space in which methods work."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats

Warn = Callable[[str], None]


class Inputs(ABC):
    """A law of ``size`` physical inputs. Methods work on *points* of ``dim`` coordinates.

    Where ``standard`` is true, points are independent standard normals. Where it is false (a law
    known only by a sampler and a log-density), points are the physical values themselves.
    """

    dim: int
    size: int
    names: tuple[str, ...] | None = None
    standard: bool = True

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """``(n, dim)`` independent points."""
        return rng.standard_normal((n, self.dim))

    @abstractmethod
    def to_physical(self, points: Floats, warn: Warn) -> Floats:
        """A fresh ``(n, size)`` array. ``warn`` hears of tails that could not be inverted."""

    @abstractmethod
    def logpdf(self, x: Floats) -> Floats:
        """The log-density of physical rows (the log-mass, along discrete inputs)."""

    @abstractmethod
    def same_as(self, other: "Inputs") -> bool:
        """Whether ``other`` has the same names and maps points to the same values."""


class StandardNormals(Inputs):
    def __init__(self, size: int) -> None:
        self.dim = self.size = size

    def to_physical(self, points: Floats, warn: Warn) -> Floats:
        return points.copy()

    def logpdf(self, x: Floats) -> Floats:
        return -0.5 * (x * x).sum(axis=1) - 0.5 * self.size * np.log(2 * np.pi)

    def same_as(self, other: Inputs) -> bool:
        return isinstance(other, StandardNormals) and other.size == self.size


def as_inputs(inputs: Any, argument: str = "inputs") -> Inputs:
    """Normalise whatever a user may give as ``inputs``. Errors name ``argument``."""
    if isinstance(inputs, Inputs):
        return inputs
    return StandardNormals(checks.whole(argument, inputs))
