"""From the rows of a table to an event's points and outputs."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.identity import apart
from dask_rare.engine.memory import as_keys
from dask_rare.models.scoring import Solver
from dask_rare.models.static import Static
from dask_rare.sampling.known.matching import Match, match, wanted_names
from dask_rare.sampling.known.tables import Table, read_table


@dataclass(frozen=True, eq=False)
class Known:
    """Distinct calls, perhaps none, in the order of their source.

    Attributes
    ----------
    points : ndarray, shape (n, inputs.dim)
        In the inputs' working space.
    outputs : ndarray, shape (n, len(subject.models))
        As `Task.outputs` gives them: NaN where a call failed.
    notes : tuple of str
        Sentences on the rows that were left out, and on any column that was not found by name.
    """

    points: Floats
    outputs: Floats
    notes: tuple[str, ...] = ()


def read_known(source: Any, subject: Static) -> Known:
    """The calls of ``subject``'s models in a log, a checkpoint, a DataFrame or a CSV file.

    No model is called. A point that failed is kept only if its model's ``on_failure`` says what it
    counts as.

    Raises
    ------
    ValueError
        If a column is missing, or a cell or the file cannot be read in just one way.
    """
    table = read_table(source, wanted_names(subject.solvers))
    if not len(table) and table.is_log:
        nothing = np.empty((0, subject.inputs.dim)), np.empty((0, len(subject.models)))
        return Known(*nothing, (f"{table.title} holds no calls.",))
    matches = match(table, subject.solvers)
    constants = {x: np.full(len(table), y) for one in matches for x, y in one.constants.items()}
    needed = dict.fromkeys(name for one in matches for name in one.inputs + one.outputs)
    numbers = constants | table.numbers(name for name in needed if name in table.names)
    notes = _Notes(table, [*table.notes, *(note for one in matches for note in one.notes)])
    calls = [
        _calls(solver, one, numbers, notes)
        for solver, one in zip(subject.solvers, matches, strict=True)
    ]
    rows, x, outputs = _joined(subject, calls, notes)
    points = subject.inputs.to_points(x)
    inside = notes.keep(rows, ~np.isnan(points[:, 0]), "outside the support of the inputs' laws")
    return Known(points[inside], outputs[inside], tuple(dict.fromkeys(notes.texts)))


@dataclass(frozen=True)
class _Notes:
    table: Table
    texts: list[str]

    def add(self, verb: str, rows: Array, what: str) -> None:
        if len(rows):
            count = f"{len(rows)} row{'s' * (len(rows) > 1)} of {len(self.table)}"
            first = "the first is " * (len(rows) > 1) + self.table.place(rows.min())
            self.texts.append(f"{verb} {count} ({first}): {what}.")

    def keep(self, rows: Array, kept: Array, otherwise: str) -> Array:
        self.add("Left out", rows[~kept], otherwise)
        return kept


#: Rows of the table, and their inputs and outputs.
_Calls = tuple[Array, Floats, Floats]


def _calls(solver: Solver, found: Match, numbers: dict[str, Floats], notes: _Notes) -> _Calls:
    """One function's calls, with one row for each point."""
    table, rows = notes.table, found.rows
    x = np.column_stack([numbers[name] for name in found.inputs]) + 0.0  # -0.0 is the same point
    values = np.column_stack([numbers[name] for name in found.outputs])
    failed = np.asarray(np.isnan(values).any(axis=1))
    rows = rows[notes.keep(rows, ~np.isnan(np.abs(x[rows]).sum(axis=1)), "an input is missing")]
    if table.is_log:
        is_told = (~failed | table.filled("error"))[rows]
        rows = rows[notes.keep(rows, is_told, "an output is missing, though the call succeeded")]
    chosen: dict[bytes, int] = {}  # the last success at each point, or else the last failure
    keys = as_keys(x[rows])
    for key, row in zip(keys, rows.tolist(), strict=True):
        if key not in chosen or failed[chosen[key]] or not failed[row]:
            chosen[key] = row
    best = np.array([chosen[key] for key in keys], int)
    differs = ~failed[rows]
    if len(rows):
        differs &= apart(values[best].T, values[rows].T).any(axis=0)
    notes.add("Left out", rows[differs], "a later row has the same inputs but other outputs")
    notes.add(
        "Left out", rows[(rows != best) & ~differs], "duplicates, or tries that were repeated"
    )
    rows = rows[rows == best]
    if solver.model.on_failure == "raise":
        rows = rows[notes.keep(rows, ~failed[rows], "the call failed, or has no output")]
    notes.add("Took as failed calls", rows[failed[rows]], "an output is not a number")
    return rows, x[rows], values[rows]


def _joined(subject: Static, calls: list[_Calls], notes: _Notes) -> _Calls:
    """Points at which every function is known: calls that agree on the inputs that they share."""
    size = subject.inputs.size
    pairs = sorted(zip(subject.solvers, calls, strict=True), key=lambda pair: -len(pair[0].labels))
    rows, is_set = pairs[0][1][0], np.zeros(size, bool)
    x, outputs = np.empty((len(rows), size)), np.empty((len(rows), len(subject.models)))
    for solver, (_, own, values) in pairs:
        columns = np.array(solver.columns or range(size))
        shared = is_set[columns]
        partners: dict[bytes, list[int]] = {}
        for index, row in enumerate(own):
            partners.setdefault(row[shared].tobytes(), []).append(index)
        uses: Counter[bytes] = Counter()
        picks = np.full(len(x), -1)
        for index, row in enumerate(x):
            if fitting := partners.get(key := row[columns[shared]].tobytes()):
                picks[index] = fitting[uses[key] % len(fitting)]
                uses[key] += 1
        kept = notes.keep(rows, picks >= 0, "another of the event's functions is not known there")
        rows, x, outputs, picks = rows[kept], x[kept], outputs[kept], picks[kept]
        x[:, columns], outputs[:, list(solver.places)] = own[picks], values[picks]
        is_set[columns] = True
    return rows, x, outputs
