"""One form for a log, a DataFrame and a CSV file: named columns, of which few are ever read."""

import os
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.base import listing
from dask_rare.sampling.known.numerals import read_numbers
from dask_rare.sampling.known.spreadsheet import heading, read_sheet
from dask_rare.storage.call_table import columns, input_columns
from dask_rare.storage.log import read_logs

_FILE_SUFFIXES = (".csv", ".tsv", ".txt", ".xls", ".xlsx")


@dataclass(frozen=True)
class Table:
    """``title`` is what messages call it. A file's rows are known by their ``lines``."""

    title: str
    names: list[str]
    columns: list[Array]
    lines: list[int] | None = None
    usual_mark: str = "."
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    @property
    def is_log(self) -> bool:
        """Whether it has the columns that `load_calls` adds, which then mean the same."""
        return {"seconds", "error"} <= {*self.names}

    def column(self, name: str) -> Array:
        if self.names.count(name) > 1:
            raise ValueError(f"{self.title} has {self.names.count(name)} columns named {name!r}.")
        return self.columns[self.names.index(name)]

    def filled(self, name: str) -> Array:
        """Where a column holds anything."""
        cells = self.column(name).tolist()
        return np.array([str(x).strip() not in ("", "None", "nan", "<NA>") for x in cells], bool)

    def numbers(self, names: Iterable[str]) -> dict[str, Floats]:
        given = {name: self.column(name) for name in names}
        ready = {name: x.astype(float) for name, x in given.items() if x.dtype.kind in "biuf"}
        texts = {name: [*map(str, x)] for name, x in given.items() if name not in ready}
        return ready | read_numbers(texts, self._where, self.usual_mark)

    def place(self, row: int) -> str:
        return f"row {row}" if self.lines is None else f"line {self.lines[row]}"

    def _where(self, name: str, row: int) -> str:
        return f"Column {name!r} on {self.place(row)} of {self.title}"

    def lacks(self, missing: list[str]) -> ValueError:
        alike = [x for x in self.names if x.lower() in map(str.lower, missing)]
        return ValueError(
            f"{self.title} has no column {listing(missing)}. Its columns are "
            f"{listing(self.names) or 'none'}.{' Upper and lower case differ.' * bool(alike)}"
        )


def read_table(source: Any, wanted: Collection[str]) -> Table:
    """``wanted`` are the names of the columns that may be needed."""
    if hasattr(source, "columns") and hasattr(source, "items"):
        return _of_frame(source)
    if isinstance(source, str | os.PathLike) and "://" not in str(source):
        path = Path(source)
        if path.is_file() or (not path.exists() and path.suffix.lower() in _FILE_SUFFIXES):
            return _of_file(path, wanted)
    elif not isinstance(source, str | os.PathLike) and not hasattr(source, "supports_deletes"):
        raise TypeError(
            "Known calls must be a log, a checkpoint, a DataFrame or the path of a CSV file, "
            f"not {type(source).__name__}"
        )
    logs = read_logs(source)
    table = columns(logs)
    inputs = {name for log in logs for header in log for name in input_columns(header.inputs)}
    others = sorted({*map(heading, inputs)} - {*wanted})
    notes = [f"The log's inputs {listing(others)} are not the model's, and were ignored."]
    return Table("The log", [*map(heading, table)], [*table.values()], notes=notes * bool(others))


def _of_frame(frame: Any) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    names = [heading(name) for name in frame.columns]
    return Table("The table", names, [np.asarray(column) for _, column in frame.items()])


def _of_file(path: Path, wanted: Collection[str]) -> Table:
    sheet = read_sheet(path, wanted)
    cells = [np.array([x[i] for _, x in sheet.rows], object) for i in range(len(sheet.header))]
    lines = listing(sheet.skipped)
    notes = [f"Left out as remarks or totals: line {lines} of {path}."] * bool(lines)
    mark = "." if sheet.separator in ", " else ""
    return Table(str(path), sheet.header, cells, [line for line, _ in sheet.rows], mark, notes)
