"""A log of calls as a table: for pandas, and as a CSV file for a spreadsheet."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from dask_rare.arrays import Array
from dask_rare.display.tables import optional
from dask_rare.storage.segments import Header, Tables

#: A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_OURS = ("seconds", "error", "model")


def columns(logs: list[Tables]) -> dict[str, Array]:
    """A row for each call, in the order in which they ended. Several logs add ``model``."""
    tables = [(number, *table) for number, log in enumerate(logs, 1) for table in log.items()]
    tables.sort(key=lambda table: (bool(table[1].error), table[2][0, -1]))
    inputs = dict.fromkeys(name for _, header, _ in tables for name in _inputs(header))
    outputs = dict.fromkeys(name for _, header, _ in tables for name in _outputs(header, inputs))
    starts = np.cumsum([0, *(len(rows) for *_, rows in tables)])
    made: dict[str, Array] = {
        x: np.full(starts[-1], np.nan) for x in (*inputs, *outputs, "seconds")
    }
    made["error"], made["model"] = np.full(starts[-1], None), np.zeros(starts[-1], int)
    ended = np.empty(starts[-1])
    for (number, header, rows), start in zip(tables, starts, strict=False):
        span = slice(start, start + len(rows))
        for name, column in zip(
            (*_inputs(header), *_outputs(header, inputs)), rows.T, strict=False
        ):
            made[name][span] = column
        made["seconds"][span], ended[span] = rows[:, -2:].T
        made["error"][span], made["model"][span] = header.error or None, number
    order = np.argsort(ended, kind="stable")
    return {name: x[order] for name, x in made.items() if name != "model" or len(logs) > 1}


def _inputs(header: Header) -> list[str]:
    names = (f"x{name}" if name.isdigit() else name for name in header.inputs)
    return [f"{name} (input)" if name in _OURS else name for name in names]


def _outputs(header: Header, inputs: dict[str, None]) -> list[str]:
    unnamed = () if header.error else ("score",)  # a call that failed may have had none at all
    names = (f"score{name}" if name.isdigit() else name for name in header.outputs or unnamed)
    return [f"{name} (output)" if name in (*_OURS, *inputs) else name for name in names]


def frame(logs: list[Tables]) -> Any:
    pandas, table = optional("pandas"), columns(logs)
    return pandas.DataFrame(table | {"error": pandas.Series(table["error"], dtype=object)})


def write_csv(table: dict[str, Array], path: Path) -> None:
    """With a byte-order mark, by which a spreadsheet knows UTF-8."""
    with open(path, "w", newline="", encoding="utf-8-sig", errors="backslashreplace") as file:
        writer = csv.writer(file)
        writer.writerow(map(_cell, table))
        writer.writerows(zip(*(map(_cell, x.tolist()) for x in table.values()), strict=True))


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return "'" * value.lstrip(" ").startswith(_FORMULA) + value
    return None if value != value else value
