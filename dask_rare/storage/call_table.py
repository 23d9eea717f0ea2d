"""A log of calls as named columns."""

from collections.abc import Iterable

import numpy as np

from dask_rare.arrays import Array
from dask_rare.storage.segments import Header, Tables

#: The columns that are neither inputs nor outputs.
OURS = ("seconds", "error", "model")


def columns(logs: list[Tables]) -> dict[str, Array]:
    """A row for each call, in the order in which they ended. Several logs add ``model``."""
    tables = [(number, *table) for number, log in enumerate(logs, 1) for table in log.items()]
    tables.sort(key=lambda table: (bool(table[1].error), table[2][0, -1]))
    inputs = dict.fromkeys(name for _, header, _ in tables for name in input_columns(header.inputs))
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
            (*input_columns(header.inputs), *_outputs(header, inputs)), rows.T, strict=False
        ):
            made[name][span] = column
        made["seconds"][span], ended[span] = rows[:, -2:].T
        made["error"][span], made["model"][span] = header.error or None, number
    order = np.argsort(ended, kind="stable")
    return {name: x[order] for name, x in made.items() if name != "model" or len(logs) > 1}


def input_columns(labels: Iterable[str]) -> list[str]:
    names = (f"x{name}" if name.isdigit() else name for name in labels)
    return [f"{name} (input)" if name in OURS else name for name in names]


def _outputs(header: Header, inputs: dict[str, None]) -> list[str]:
    unnamed = () if header.error else ("score",)  # a call that failed may have had none at all
    return [output_column(name, inputs) for name in header.outputs or unnamed]


def output_column(name: str, inputs: Iterable[str]) -> str:
    name = f"score{name}" if name.isdigit() else name
    return f"{name} (output)" if name in (*OURS, *inputs) else name
