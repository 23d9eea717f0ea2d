"""Correlations as users state them: a matrix, a table with labels, or pairs."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.errors import RareWarning
from dask_rare.models.inputs.base import digest, listing, spell

_FLOAT_ROUNDING = 1e-10
_ROUNDINGS = (1e-3, 1e-2)  # a repair may change an entry by a unit of its third decimal, or second
_LEAST_EIGENVALUE = 1e-6  # of a repaired matrix, which so keeps a density and every coordinate
_MOST_PROJECTIONS = 100

Label = str | int


@dataclass(frozen=True, eq=False)
class Stated:
    """A symmetric matrix with a unit diagonal, and the ``labels`` of its rows if it has any.

    Where it was given as ``pairs``, an input that it does not mention is uncorrelated.
    """

    matrix: Floats
    labels: tuple[Label, ...] | None = None
    pairs: bool = False

    def rows_among(self, names: Sequence[str] | None, size: int, needed: list[int]) -> list[int]:
        """The input that each row stands for, of ``size`` inputs of which ``needed`` need a row."""
        if self.labels is None or not (names or self.pairs):
            if len(self.matrix) not in (size, len(needed)):
                raise ValueError(
                    f"copula is for {len(self.matrix)} inputs, but marginals has {size}"
                )
            return list(range(size)) if len(self.matrix) == size else needed
        known: list[Label] = [*(names or range(size))]
        unknown = [label for label in self.labels if label not in known]
        missing = [known[i] for i in needed if known[i] not in self.labels and not self.pairs]
        if unknown or missing:
            faults = [f"it names {listing(unknown)}"] * bool(unknown)
            faults += [f"it lacks {listing(missing)}"] * bool(missing)
            advice = " To correlate only some, give pairs: {('a', 'b'): 0.5}." * (not unknown)
            raise ValueError(
                f"The correlation's labels do not match the inputs: {', and '.join(faults)}. "
                f"The inputs are {listing(known)}.{advice}"
            )
        return [*map(known.index, self.labels)]


def read_correlation(name: str, given: Any) -> Stated:
    """Check all but definiteness. One number stands for the matrix of two inputs."""
    if isinstance(given, Mapping):
        return _of_pairs(name, given)
    try:
        matrix = np.array(float(given) if np.ndim(given) == 0 else given, float)
    except (TypeError, ValueError):
        advice = " Make a column of names the index." * hasattr(given, "columns")
        raise TypeError(f"{name} must be a matrix of numbers, not {given!r:.60}{advice}") from None
    if matrix.ndim == 0:
        matrix = np.array([[1, matrix], [matrix, 1]])
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    labels = None
    if hasattr(given, "columns") and hasattr(given, "index"):
        labels, order = _labels_of_table(name, given)
        matrix = matrix[order]
    return Stated(_checked(name, matrix, labels), labels)


def _labels_of_table(name: str, table: Any) -> tuple[tuple[Label, ...] | None, list[int]]:
    """The labels, and the row that goes with each column. The default 0, 1, ... are no labels."""
    default = list(range(len(table.columns)))
    rows, columns = ([*map(_label, axis)] for axis in (table.index, table.columns))
    if rows == columns == default:
        return None, default
    if sorted(rows, key=str) != sorted(columns, key=str):
        if default not in (rows, columns):
            raise ValueError(
                f"{name} must have the same labels on both sides, but its rows are "
                f"{listing(rows)} and its columns {listing(columns)}"
            )
        rows = columns = rows if columns == default else columns
    if len({*columns}) < len(columns):
        raise ValueError(f"{name} must have distinct labels, not {listing(columns)}")
    return tuple(columns), [*map(rows.index, columns)]


def _label(given: Any) -> Label:
    return int(given) if isinstance(given, Integral) else str(given)


def _of_pairs(name: str, pairs: Mapping[Any, Any]) -> Stated:
    for pair in pairs:
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise TypeError(
                f"{name} must map pairs of two inputs to numbers, as in {{('a', 'b'): 0.5}}, "
                f"but has the key {pair!r}"
            )
    if not pairs:
        raise ValueError(f"{name} must hold at least one pair")
    labels = tuple(dict.fromkeys(_label(one) for pair in pairs for one in pair))
    matrix = np.eye(len(labels))
    for pair, value in pairs.items():
        row, column = (labels.index(_label(one)) for one in pair)
        matrix[row, column] = matrix[column, row] = checks.number(f"{name}[{pair}]", value)
        if (other := pairs.get(pair[::-1], value)) != value:
            raise ValueError(f"{name} must give {pair} one value, not both {value} and {other}")
    return Stated(_checked(name, matrix, labels), labels, pairs=True)


def _checked(name: str, matrix: Floats, labels: Sequence[Label] | None) -> Floats:
    for fault, demand in (
        (~np.isfinite(matrix), "be finite"),
        (np.diag(np.abs(np.diag(matrix) - 1) > 1e-7), "have ones on its diagonal"),
        (np.abs(matrix) > 1 + 1e-7, "lie between -1 and 1"),
        (~np.isclose(matrix, matrix.T, rtol=0, atol=1e-7), "be symmetric"),
    ):
        if fault.any():
            row, column = np.argwhere(fault)[0]
            place = _place(labels, row, column)
            raise ValueError(f"{name} must {demand}: {place} is {matrix[row, column]}")
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1)
    matrix.flags.writeable = False
    return matrix


def _place(labels: Sequence[Label] | None, row: Any, column: Any) -> str:
    return str([labels[row], labels[column]] if labels else [int(row), int(column)])


def of_ranks(matrix: Floats, rank: str | None) -> Floats:
    """The correlation of normal scores that has this rank correlation (Kruskal 1958)."""
    if rank is None:
        return matrix
    if rank not in ("spearman", "kendall"):
        raise ValueError(f"rank must be 'spearman', 'kendall' or None, not {rank!r}")
    normal = np.sin(np.pi / 2 * matrix) if rank == "kendall" else 2 * np.sin(np.pi / 6 * matrix)
    return np.where(np.abs(matrix) == 1, matrix, normal)


def semi_definite(name: str, matrix: Floats, labels: Sequence[Label] | None = None) -> Floats:
    """The matrix itself; or with a warning, a valid one that differs from it by mere rounding."""
    if (least := np.linalg.eigvalsh(matrix)[0]) >= -_FLOAT_ROUNDING * len(matrix):
        return matrix
    fault = f"{name} must be positive semi-definite, but has eigenvalue {least:.3g}"
    repairs = (_repaired(matrix, most) for most in _ROUNDINGS if least >= -most * len(matrix))
    if (repaired := next((one for one in repairs if one is not None), None)) is None:
        raise ValueError(
            f"{fault}. That is more than rounding: these pairs cannot all hold at once"
        )
    row, column = np.unravel_index(np.abs(repaired - matrix).argmax(), matrix.shape)
    before, after = matrix[row, column], repaired[row, column]
    warnings.warn(
        f"{fault}. That may come from rounding, so it was repaired. The largest change is "
        f"{abs(after - before):.2g}: {_place(labels, row, column)} went from {before:.6g} to "
        f"{after:.6g}.",
        RareWarning,
        stacklevel=_depth_of_user(),
    )
    return repaired


def _repaired(matrix: Floats, most: float) -> Floats | None:
    """Project in turn onto the definite matrices, and onto those within ``most`` of this one."""
    near = matrix
    for _ in range(_MOST_PROJECTIONS):
        values, vectors = np.linalg.eigh(near)
        definite = (vectors * np.maximum(values, _LEAST_EIGENVALUE)) @ vectors.T
        scales = np.sqrt(np.diag(definite))
        scaled = (definite + definite.T) / 2 / np.outer(scales, scales)
        np.fill_diagonal(scaled, 1)
        if np.abs(scaled - matrix).max() <= most:
            return scaled
        near = matrix + np.clip(definite - matrix, -0.9 * most, 0.9 * most)
        np.fill_diagonal(near, 1)
    return None


def _depth_of_user() -> int:
    """The caller's ``stacklevel`` for the first frame outside this package."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("dask_rare."):
        frame, depth = frame.f_back, depth + 1
    return depth


def spell_matrix(matrix: Floats) -> str:
    pairs = matrix[np.triu_indices(len(matrix), 1)]
    return ", ".join(map(spell, pairs)) if len(pairs) <= 3 else digest(pairs)
