"""Inputs of several kinds side by side: constants, vectors, copulas and conditional laws.

A point becomes a row in three steps. Copulas turn its coordinates into a standard normal *score*
for each column. Marginal laws turn scores into values. Conditional laws then do the same, parents
first: this is the Rosenblatt transform. A constant has a column, but no coordinate.
"""

from graphlib import CycleError, TopologicalSorter
from itertools import groupby

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models.inputs.base import Inputs, MomentScores, Warn, input_title, unheard
from dask_rare.models.inputs.conditional import Conditional, Dependent
from dask_rare.models.inputs.entries import Entries, Tie
from dask_rare.models.inputs.independent import Independent, as_index
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.moment_scores import moment_scores
from dask_rare.models.inputs.reading import constant

_TRIALS = 24  # rows on which conditional laws are tried, and by which they are told apart
_WIDER = 3.0  # times the deviation of those rows, to tell laws apart in the tails too


class Composite(Inputs):
    """Coordinates follow the order of the columns; a copula's lie together at its first."""

    def __init__(self, entries: Entries, argument: str = "inputs") -> None:
        self.entries, self.names, self.arguments = entries, entries.names, entries.arguments
        laws, self.size = entries.laws, len(entries.laws)
        if any(isinstance(law, Conditional) for law in laws):
            raise TypeError(
                f"A Conditional depends on inputs by name, so {argument} must be a dict"
            )
        self.marginal_laws = tuple(law if isinstance(law, Marginal) else None for law in laws)
        self._apart = Independent([law or constant(0) for law in self.marginal_laws], self.names)
        self._dependent = _parents_first(entries)
        self._lay_out()
        if not self.dim:
            raise ValueError(f"{argument} must hold a random input, but all are constants")
        if not (entries.ties or self._dependent):
            self.marginals = tuple(self._apart.marginals[i] for i in self.coordinate_columns)
        self._support, self._labels = self._apart.support(), [*map(repr, self._apart.marginals)]
        if self._dependent:
            self._try_conditionals()

    def _lay_out(self) -> None:
        ties = {column: tie for tie in self.entries.ties for column in tie.columns}
        columns: list[int] = []
        untied: list[int] = []
        self._ties: list[tuple[Tie, slice, Independent]] = []
        for column, law in enumerate(self.marginal_laws):
            if (tie := ties.get(column)) and column == min(tie.columns):
                apart = Independent([self._apart.marginals[i] for i in tie.columns])
                self._ties.append((tie, slice(len(columns), len(columns) + tie.copula.dim), apart))
                own = [] if tie.copula.is_singular else tie.columns
                columns += own + [-1] * (tie.copula.dim - len(own))
            elif not tie and not (law and law.is_constant):
                untied.append(len(columns))
                columns.append(column)
        self.dim, self._columns = len(columns), tuple(columns)
        self._untied = as_index(untied), as_index([columns[axis] for axis in untied])

    @property
    def coordinate_columns(self) -> tuple[int, ...]:
        return self._columns

    def _try_conditionals(self) -> None:
        """Fail now rather than in a run, and learn each law's name, kind and fixed bounds."""
        points = self.draw(_TRIALS, np.random.default_rng(0))
        try:
            x = self.to_physical(points, unheard)
            again = np.vstack([self.to_physical(part, unheard) for part in np.split(points, [5])])
        except ModelError as error:
            if error.frames:
                raise
            raise ValueError(str(error)) from None
        for column, law in self._dependent.items():
            values = x[:, column]
            if (np.abs(again[:, column] - values) > 1e-6 * np.ptp(values)).any():
                raise ValueError(
                    f"The law of {law.name!r} gave two answers for one row. It gets many rows at "
                    "once, which np.mean, np.max and the like mix up unless given an axis"
                )
            found = law.given(x)
            for side, ends in enumerate(found.support()):
                is_fixed = (ends == ends[0]).all()
                self._support[side][column] = ends[0] if is_fixed else (-np.inf, np.inf)[side]
            self._support[2][column] = found.discrete
            self._labels[column] = (
                f"{found.name} given {', '.join(law.parents)}, with trial draws of mean "
                f"{values.mean():.6g} and deviation {values.std():.6g}"
            )

    def trial_rows(self) -> tuple[Floats, Floats]:
        """Rows from the bulk and the tails, NaN where a law is invalid, and their scores."""
        points = self.draw(2 * _TRIALS, np.random.default_rng(0))
        points[_TRIALS:] *= _WIDER
        x = self._apart.to_physical(scores := self._scores(points), unheard)
        for column, law in self._dependent.items():
            x[:, column] = law.given(x).from_normal(scores[:, column], unheard)
        return x, scores

    def _scores(self, points: Floats) -> Floats:
        if not self._ties and self.dim == self.size:
            return points
        if self._ties and self._ties[0][0].columns == list(range(self.size)):
            return self._ties[0][0].copula.couple(points)
        scores, (axes, columns) = np.zeros((len(points), self.size)), self._untied
        scores[:, columns] = points[:, axes]
        for tie, axes, _ in self._ties:
            scores[:, as_index(tie.columns)] = tie.copula.couple(points[:, axes])
        return scores

    def to_physical(self, points: Floats, warn: Warn) -> Floats:
        x = self._apart.to_physical(scores := self._scores(points), warn)
        for column, law in self._dependent.items() if len(x) else ():
            x[:, column] = law.from_normal(x, scores[:, column], warn)
        return x

    def _without_dependent(self, x: Floats) -> Floats:
        """The rows as `_apart` knows them, with the constant 0 for each conditional input."""
        if self._dependent:
            x = x.copy()
            x[:, list(self._dependent)] = 0
        return x

    def _to_points(self, x: Floats) -> Floats:
        scores = self._apart.to_points(self._without_dependent(x))
        for column, law in self._dependent.items():
            if len(rows := np.flatnonzero(~np.isnan(scores).any(axis=1))):
                scores[rows, column] = law.to_points(x[rows], x[rows, column])
        inside = np.flatnonzero(~np.isnan(scores).any(axis=1))
        found, scores = np.empty((len(inside), self.dim)), scores[inside]
        found[:, self._untied[0]] = scores[:, self._untied[1]]
        for tie, axes, _ in self._ties:
            found[:, axes] = tie.copula.uncouple(scores[:, tie.columns])
        points = np.full((len(x), self.dim), np.nan)
        points[inside] = found
        return points

    def logpdf(self, x: Floats) -> Floats:
        logs = self._apart.logpdf(self._without_dependent(x))
        for tie, _, apart in self._ties:
            if discrete := [column for column in tie.columns if self._support[2][column]]:
                title = self._apart.title(discrete[0])
                raise ValueError(f"the inputs have no density: {title} is discrete, under a copula")
            inside = logs > -np.inf
            scores = apart.to_normal(x[inside][:, as_index(tie.columns)])
            logs[inside] += tie.copula.log_density(scores)
        for column, law in self._dependent.items():
            if (inside := logs > -np.inf).any():
                with np.errstate(invalid="ignore"):
                    logs[inside] += law.logpdf(x[inside], x[inside, column])
        return np.fmax(logs, -np.inf) if self._dependent else logs

    def _moment_scores(self, points: Floats) -> MomentScores:
        scores = self._scores(points)
        slopes = np.zeros(scores.shape)
        reasons = dict.fromkeys(self._dependent, "its mean and deviation depend on other inputs")
        for tie, *_ in self._ties:
            if tie.copula.is_singular:
                reason = "its correlation is singular, so a change would move the joint support"
                reasons |= dict.fromkeys(tie.columns, reason)
            else:
                slopes[:, tie.columns] = tie.copula.log_density_slopes(scores[:, tie.columns])
        return moment_scores(self._apart.marginals, scores, slopes, reasons)

    def same_as(self, other: Inputs) -> bool:
        if self.marginals:
            return self._same_independent(other)
        if not isinstance(other, Composite) or not self._apart.same_as(other._apart):
            return False
        ties = [[(tie.columns, tie.copula.key) for tie, *_ in one._ties] for one in (self, other)]
        if ties[0] != ties[1] or self._labels != other._labels:
            return False
        return not self._dependent or np.array_equal(
            self.trial_rows()[0], other.trial_rows()[0], equal_nan=True
        )

    def support(self) -> tuple[Floats, Floats, Array]:
        low, high, discrete = self._support
        return low.copy(), high.copy(), discrete.copy()

    def describe(self) -> list[str]:
        lines = self._apart.describe()
        if names := self.names:
            places = (self.arguments or {}).values()
            owners = {i: place[0] for place in places if isinstance(place, list) for i in place}
            runs = groupby(range(self.size), lambda i: (owners.get(i, i), self._labels[i]))
            lines = [f"{_span(names, [*run])}: {label}" for (_, label), run in runs]
        for tie, *_ in self._ties:
            is_whole = len(tie.columns) == self.size
            lines.append(tie.label + f" of {_span(names, tie.columns)}" * (not is_whole))
        return lines


def _span(names: tuple[str, ...] | None, columns: list[int]) -> str:
    titles = [names[column] if names else input_title(None, column) for column in columns]
    is_run = len(columns) > 2 and isinstance(as_index(columns), slice)
    return f"{titles[0]} to {titles[-1]}" if is_run else ", ".join(titles)


def _parents_first(entries: Entries) -> dict[int, Dependent]:
    laws = {i: law for i, law in enumerate(entries.laws) if isinstance(law, Dependent)}
    try:
        order = [*TopologicalSorter({i: law.columns for i, law in laws.items()}).static_order()]
    except CycleError as error:
        cycle = " depends on ".join(repr(laws[column].name) for column in error.args[1][::-1])
        raise ValueError(f"The conditional laws form a cycle: {cycle}") from None
    return {column: laws[column] for column in order if column in laws}


def assembled(entries: Entries, argument: str = "inputs") -> Inputs:
    """`Independent` where each column is a random argument of its own, and else `Composite`."""
    plain = [law for law in entries.laws if isinstance(law, Marginal) and not law.is_constant]
    arguments = entries.names and {name: column for column, name in enumerate(entries.names)}
    if len(plain) == len(entries.laws) and not entries.ties and entries.arguments == arguments:
        return Independent(plain, entries.names)
    return Composite(entries, argument)


def entries_of(inputs: Inputs) -> Entries | None:
    """None for a law that is not made of a law for each column."""
    if isinstance(inputs, Composite):
        return inputs.entries
    if isinstance(inputs, Independent):
        return Entries([*inputs.marginals], [], inputs.names, inputs.arguments)
    return None
