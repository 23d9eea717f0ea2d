"""What every kind of inputs offers to the methods."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Array, Floats

if TYPE_CHECKING:
    from dask_rare.models.inputs.marginal import Marginal

Warn = Callable[[str], None]


class Inputs(ABC):
    """A law of ``size`` physical inputs. Methods work on *points* of ``dim`` coordinates.

    Where ``standard`` is true, points are independent standard normals. Where it is false (a law
    known only by a sampler and a log-density), points are the physical values themselves.
    ``marginals`` holds the law of each input if they are independent, and is None otherwise.
    """

    dim: int
    size: int
    names: tuple[str, ...] | None = None
    standard: bool = True
    marginals: "tuple[Marginal, ...] | None" = None

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """``(n, dim)`` independent points."""
        return rng.standard_normal((n, self.dim))

    @abstractmethod
    def to_physical(self, points: Floats, warn: Warn) -> Floats:
        """A fresh ``(n, size)`` array. ``warn`` is told of tails that could not be inverted."""

    def to_points(self, physical: Any) -> Floats:
        """``(n, dim)`` points that `to_physical` maps to the ``(n, size)`` rows ``physical``.

        A row that the inputs cannot take gives a row of NaN. Where many points map to one row,
        as for a discrete input or under a Student copula, a typical one is given.
        """
        x = np.array(physical, float)
        if x.ndim != 2 or x.shape[1] != self.size:
            raise ValueError(f"physical must have shape (n, {self.size}), not {x.shape}")
        points, finite = np.full((len(x), self.dim), np.nan), np.isfinite(x).all(axis=1)
        if finite.any():
            with np.errstate(all="ignore"):
                points[finite] = self._to_points(x[finite])
        points[~np.isfinite(points).all(axis=1)] = np.nan
        return points

    @abstractmethod
    def _to_points(self, x: Floats) -> Floats:
        """`to_points` of finite rows. One NaN is enough to rule a row out."""

    @abstractmethod
    def logpdf(self, x: Floats) -> Floats:
        """The log-density of physical rows (the log-mass, along discrete inputs)."""

    @abstractmethod
    def same_as(self, other: "Inputs") -> bool:
        """Whether ``other`` has the same names and maps points to the same values."""

    def support(self) -> tuple[Floats, Floats, Array]:
        """For each input: its lowest value, its highest, and whether it is discrete."""
        return np.full(self.size, -np.inf), np.full(self.size, np.inf), np.zeros(self.size, bool)

    @abstractmethod
    def describe(self) -> list[str]:
        """A few lines that tell this law from others, and are the same in every process."""

    def __repr__(self) -> str:
        return f"<{'; '.join(self.describe())}>"


def unheard(message: str) -> None:
    """A `Warn` that drops its messages."""


def input_title(names: tuple[str, ...] | None, column: int) -> str:
    return f"input {names[column]!r}" if names else f"input {column}"


def spell(number: float) -> str:
    """The shortest text that gives a number back exactly."""
    return repr(float(number) + 0.0).removesuffix(".0")


def digest(*arrays: Any) -> str:
    """A short stand-in for numbers that are too many to spell."""
    joined = np.concatenate([np.ravel(array) for array in arrays]) + 0.0
    return "#" + hashlib.sha256(joined.astype("<f8").tobytes()).hexdigest()[:12]
