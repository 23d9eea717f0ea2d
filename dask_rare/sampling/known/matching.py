"""Find the rows and columns of a table that hold the calls of each score function."""

from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Array
from dask_rare.models.outputs import Key
from dask_rare.models.scoring import Solver, score_name
from dask_rare.sampling.known.spreadsheet import heading
from dask_rare.sampling.known.tables import Table
from dask_rare.storage.call_table import OURS, input_columns, output_column


@dataclass(frozen=True)
class Match:
    """A solver's ``rows``, and the names of the columns of its labels and of its keys."""

    rows: Array
    inputs: list[str]
    outputs: list[str]
    #: The values of the constants that have no column.
    constants: dict[str, float]
    notes: tuple[str, ...] = ()


def wanted_names(solvers: list[Solver]) -> set[str]:
    outputs = (name for one in solvers for key in one.keys for name in _spellings(one, key))
    return {*outputs, *(name for solver in solvers for name in _inputs(solver))}


def match(table: Table, solvers: list[Solver]) -> list[Match]:
    if table.is_log and "model" in table.names:
        numbers = table.numbers(["model"])["model"]
        logs = [np.flatnonzero(numbers == number) for number in np.unique(numbers)]
        if len(logs) > 1:
            return [_among_logs(table, solvers, index, logs) for index in range(len(solvers))]
    matches = [_columns(table, solver, np.arange(len(table))) for solver in solvers]
    taken = [name for one in matches for name in {*one.outputs}]
    if shared := [name for name in taken if taken.count(name) > 1]:
        raise ValueError(
            f"{table.title} has one column {shared[0]!r} for the outputs of several score "
            "functions. Give the functions, or their outputs, names that differ, and a column each."
        )
    return matches


def _among_logs(table: Table, solvers: list[Solver], index: int, logs: list[Array]) -> Match:
    """A checkpoint has a log for each function. Where names do not tell, their order does."""
    fitting = {}
    for number, rows in enumerate(logs):
        kept = [name for name in table.names if table.filled(name)[rows].any() or name == "error"]
        own = replace(table, names=kept, columns=[*map(table.column, kept)])
        try:
            fitting[number] = _columns(own, solvers[index], rows)
        except ValueError as error:
            refusal = error
    if not fitting:
        raise refusal
    if len(fitting) == 1:
        return fitting.popitem()[1]
    name = score_name(solvers[index].model)
    if len(logs) != len(solvers) or index not in fitting:
        raise ValueError(
            f"{table.title} holds the calls of {len(logs)} score functions, and their columns do "
            f"not tell which is {name}. Pass the rows of load_calls that have its 'model' number."
        )
    note = f"The calls of model {index + 1} were taken for those of {name}, by their order alone."
    return replace(fitting[index], notes=(*fitting[index].notes, note))


def _columns(table: Table, solver: Solver, rows: Array) -> Match:
    pairs = zip(_inputs(solver), map(heading, solver.labels), strict=True)
    is_named = solver.model.inputs.names and not table.is_log
    inputs = [plain if is_named and ours not in table.names else ours for ours, plain in pairs]
    laws = dict(zip(inputs, solver.model.inputs.marginal_laws, strict=False))
    missing, outputs, notes = [name for name in inputs if name not in table.names], [], []
    constants = {name: law.loc for name in missing if (law := laws.get(name)) and law.is_constant}
    missing = [name for name in missing if name not in constants]
    for key in solver.keys:
        others = (*inputs, *OURS) if table.is_log else inputs
        spellings = [name for name in _spellings(solver, key) if name not in others]
        found = [name for name in spellings if name in table.names]
        if not found and not missing and (found := _by_position(table, inputs, key)):
            output = "The score" if key is None else f"Output {key}"
            notes.append(f"{output} was read from the column {found[0]!r}, by its position.")
        outputs += found[:1]
        missing += spellings[-1:] * (not found)
    if missing:
        raise table.lacks(missing)
    return Match(rows, inputs, outputs, constants, tuple(notes))


def _inputs(solver: Solver) -> list[str]:
    return [*map(heading, input_columns(solver.labels))]


def _spellings(solver: Solver, key: Key) -> list[str]:
    """What an output's column may be called."""
    logged = output_column("score" if key is None else str(key), _inputs(solver))
    if isinstance(key, str):
        return [*map(heading, dict.fromkeys([logged, key]))]
    function = score_name(solver.model) + ("" if key is None else f"[{key}]")
    return [*map(heading, (function, logged))]


def _by_position(table: Table, inputs: list[str], key: Key) -> list[str]:
    """A log has the outputs in their order, between the inputs and the seconds."""
    if not table.is_log or isinstance(key, str):
        return []
    last = max((table.names.index(name) for name in inputs if name in table.names), default=-1)
    outputs = table.names[last + 1 : table.names.index("seconds")]
    if key is None:
        return outputs if len(outputs) == 1 else []
    is_numbered = any(name.removeprefix("score").isdigit() for name in outputs)
    return [outputs[key]] if -len(outputs) <= key < len(outputs) * (not is_numbered) else []
