"""What every kind of inputs offers to the methods."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Array, Floats

if TYPE_CHECKING:
    from dask_rare.models.inputs.marginal import Marginal

Warn = Callable[[str], None]
#: A function's keyword arguments: the column of each, or the columns of a vector.
Arguments = dict[str, int | list[int]]

_MOST_LISTED = 30


@dataclass(frozen=True, eq=False)
class MomentScores:
    """``d log f(X) / d mean`` and ``d log f(X) / d std``, with a column for each physical input.

    A column is NaN just where ``reasons`` has a clause that says why, and not "".
    """

    by_mean: Floats
    by_std: Floats
    reasons: tuple[str, ...]


class Inputs(ABC):
    """A law of ``size`` physical inputs. Methods work on *points* of ``dim`` coordinates.

    Where ``standard`` is true, points are independent standard normals. Where it is false (a law
    known only by a sampler and a log-density), points are the physical values themselves.
    ``marginals`` holds the law of each coordinate's input if they are independent, and is None
    otherwise. ``marginal_laws`` holds that of each physical column, constants too, or None for a
    conditional one. ``names`` has a name for each column, and ``arguments`` says how a score gets
    the columns by name; where it is None, the score gets one array.
    """

    dim: int
    size: int
    names: tuple[str, ...] | None = None
    arguments: Arguments | None = None
    standard: bool = True
    marginals: "tuple[Marginal, ...] | None" = None
    marginal_laws: "tuple[Marginal | None, ...]" = ()

    @property
    def coordinate_columns(self) -> tuple[int, ...]:
        """For each coordinate, the column that it sets once those that it depends on are set.

        It is -1 for the shared scale of a Student copula, and throughout a singular copula.
        """
        return tuple(range(self.dim))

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

    def moment_scores(self, points: Any) -> MomentScores:
        """The score functions of each input's mean and deviation, at ``(n, dim)`` points.

        Each is for a change within the input's family that keeps its other moment, its support,
        the other inputs' laws and the copula. Its mean in an event is the derivative of the
        event's log-probability.
        """
        points = np.asarray(points, float)
        if points.ndim != 2 or points.shape[1] != self.dim:
            raise ValueError(f"points must have shape (n, {self.dim}), not {points.shape}")
        return self._moment_scores(points)

    @abstractmethod
    def _moment_scores(self, points: Floats) -> MomentScores: ...

    @abstractmethod
    def same_as(self, other: "Inputs") -> bool:
        """Whether ``other`` has the same names and maps points to the same values."""

    def _same_independent(self, other: "Inputs") -> bool:
        if other.marginals is None or (other.names, other.dim) != (self.names, self.dim):
            return False
        mine, theirs = ([law and law.key for law in one.marginal_laws] for one in (self, other))
        return mine == theirs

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


def as_keywords(arguments: Arguments, x: Floats) -> dict[str, Any]:
    """Physical rows as a function's arguments. One row alone gives floats, and 1-D vectors."""
    if x.ndim == 2:
        return {name: x[:, place] for name, place in arguments.items()}
    row = x.tolist()
    return {name: row[i] if isinstance(i, int) else x[i] for name, i in arguments.items()}


def listing(names: Sequence[Any]) -> str:
    return ", ".join(map(repr, names[:_MOST_LISTED])) + ", ..." * (len(names) > _MOST_LISTED)


def input_title(names: tuple[str, ...] | None, column: int) -> str:
    return f"input {names[column]!r}" if names else f"input {column}"


def spell(number: float) -> str:
    """The shortest text that gives a number back exactly."""
    return repr(float(number) + 0.0).removesuffix(".0")


def digest(*arrays: Any) -> str:
    """A short stand-in for numbers that are too many to spell."""
    joined = np.concatenate([np.ravel(array) for array in arrays]) + 0.0
    return "#" + hashlib.sha256(joined.astype("<f8").tobytes()).hexdigest()[:12]
