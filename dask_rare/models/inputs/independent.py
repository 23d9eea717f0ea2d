"""Independent inputs, mapped with one call for each group of like columns."""

from collections.abc import Callable, Hashable, Sequence
from itertools import groupby

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.base import Inputs, MomentScores, Warn
from dask_rare.models.inputs.marginal import Marginal, report_tails
from dask_rare.models.inputs.moment_scores import moment_scores
from dask_rare.models.inputs.quantiles import ClosedForm


class _Group:
    """Columns whose laws share a table or a formula."""

    def __init__(self, columns: list[int], marginals: Sequence[Marginal]) -> None:
        self.columns, self.index = columns, as_index(columns)
        members = [marginals[column] for column in columns]
        self.quantiles = first = members[0].quantiles
        if isinstance(first, ClosedForm) and len({member.shape for member in members}) > 1:
            rows = [m.quantiles.parameters for m in members if isinstance(m.quantiles, ClosedForm)]
            self.quantiles = ClosedForm(first.law, first.family, tuple(np.array(rows).T.copy()))
        self.scale = np.array([member.scale for member in members])


class Independent(Inputs):
    """Each input has its own law and its own coordinate."""

    marginals: tuple[Marginal, ...]

    def __init__(self, marginals: Sequence[Marginal], names: tuple[str, ...] | None = None) -> None:
        self.marginals, self.names = tuple(marginals), names
        self.dim = self.size = len(marginals)
        self.marginal_laws = self.marginals
        self.arguments = {name: column for column, name in enumerate(names)} if names else None
        groups = _columns_by(marginals, _family)
        self._normal = as_index(groups.pop("norm")) if "norm" in groups else None
        self._groups = [_Group(columns, marginals) for columns in groups.values()]
        self._loc = np.array([marginal.loc for marginal in marginals])
        self._scale = np.array([marginal.scale for marginal in marginals])
        self._shifts, self._scales = bool(self._loc.any()), bool((self._scale != 1).any())
        others = _columns_by(marginals, lambda m: "norm" if _family(m) == "norm" else m.key)
        others.pop("norm", None)
        self._equal = [(marginals[columns[0]], as_index(columns)) for columns in others.values()]

    def to_physical(self, points: Floats, warn: Warn) -> Floats:
        if self._normal is None:
            x = np.empty(points.shape)
        else:
            x = points * self._scale if self._scales else points.copy()
        for group in self._groups:
            u = np.ascontiguousarray(points[:, group.index])
            low, high = group.quantiles.reach
            if (low, high) != (-np.inf, np.inf) and u.size and (u.min() < low or u.max() > high):
                for column in group.columns:
                    report_tails(group.quantiles, points[:, column], self.title(column), warn)
            values = group.quantiles.from_normal(u)
            x[:, group.index] = values * group.scale if self._scales else values
        if self._shifts:
            x += self._loc
        return x

    def _to_points(self, x: Floats) -> Floats:
        u = (x - self._loc) / self._scale
        for marginal, index in self._equal:
            u[:, index] = marginal.to_points(x[:, index])
        return u

    def logpdf(self, x: Floats) -> Floats:
        total = np.zeros(len(x))
        if (normal := self._normal) is not None:
            scale = self._scale[normal]
            u = (x[:, normal] - self._loc[normal]) / scale
            total -= np.einsum("ij,ij->i", u, u) / 2 + np.log(scale * np.sqrt(2 * np.pi)).sum()
        # An infinite density in one column does not bring back a row that another rules out.
        with np.errstate(invalid="ignore"):
            for marginal, index in self._equal:
                total += marginal.logpdf(x[:, index]).sum(axis=1)
        return np.fmax(total, -np.inf)

    def to_normal(self, x: Floats) -> Floats:
        """The points that map to the rows ``x``, if every input is continuous."""
        u = (x - self._loc) / self._scale
        for marginal, index in self._equal:
            u[:, index] = marginal.to_normal(x[:, index])
        return u

    def _moment_scores(self, points: Floats) -> MomentScores:
        return moment_scores(self.marginals, points)

    def same_as(self, other: Inputs) -> bool:
        return self._same_independent(other)

    def support(self) -> tuple[Floats, Floats, Array]:
        low, high = np.array([marginal.support for marginal in self.marginals]).T
        return low, high, np.array([marginal.discrete for marginal in self.marginals])

    def describe(self) -> list[str]:
        labels = [marginal.label for marginal in self.marginals]
        if self.names:
            return [f"{name}: {label}" for name, label in zip(self.names, labels, strict=True)]
        runs = [(label, len(list(run))) for label, run in groupby(labels)]
        return [label if count == 1 else f"{count} x {label}" for label, count in runs]

    def title(self, column: int) -> str:
        """How messages refer to one input."""
        return f"input {self.names[column] if self.names else column!r} ({self.marginals[column]})"


def _family(marginal: Marginal) -> str:
    quantiles = marginal.quantiles
    return quantiles.family if isinstance(quantiles, ClosedForm) else marginal.shape


def _columns_by(
    marginals: Sequence[Marginal], key: Callable[[Marginal], Hashable]
) -> dict[Hashable, list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for column, marginal in enumerate(marginals):
        groups.setdefault(key(marginal), []).append(column)
    return groups


def as_index(columns: list[int]) -> slice | Array:
    """A slice where possible, since that copies nothing."""
    start = columns[0] if columns else 0
    is_run = columns == list(range(start, start + len(columns)))
    return slice(start, start + len(columns)) if is_run else np.array(columns)
