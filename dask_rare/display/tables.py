"""The figures behind the pictures, as columns; and the columns as pandas tables."""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare import checks
from dask_rare.display import drivers as measure
from dask_rare.results.answers import Answers
from dask_rare.results.context import log_interval
from dask_rare.results.estimates import SMALLEST, Approximation, LogStudent
from dask_rare.results.margins import Margins
from dask_rare.results.sample import Sample

if TYPE_CHECKING:
    from dask_rare.results.result import Result

Columns = dict[str, Any]


class Lacking(ValueError):
    """The result does not hold what was asked for. The message says what would."""


def optional(package: str) -> Any:
    """A package of the ``notebook`` extra."""
    try:
        return importlib.import_module(package)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {package.partition('.')[0]}, which comes with the extra [notebook]: "
            'run pip install ".[notebook]" in a clone of dask_rare.',
            name=error.name,
        ) from error


def names(result: Result) -> list[str]:
    """What the columns of the samples are called."""
    return list(result.names or (f"x{column}" for column in range(result._width)))


def chosen_columns(result: Result, inputs: Any) -> list[int]:
    """The columns for a user's ``inputs``: a name, a column, or several."""
    several = isinstance(inputs, Iterable) and not isinstance(inputs, str)
    known, columns = names(result), []
    for one in inputs if several else [inputs]:
        if isinstance(one, str) and one in known:
            columns.append(known.index(one))
        elif not isinstance(one, str) and checks.whole("inputs", one, least=0) < len(known):
            columns.append(int(one))
        else:
            listed = ", ".join(known[:10]) + ", ..." * (len(known) > 10)
            raise ValueError(f"inputs holds {one!r}, but the {len(known)} columns are {listed}")
    if not columns:
        raise ValueError("inputs must not be empty")
    return columns


def require_sample(result: Result) -> Sample:
    if result._sample:
        return result._sample
    if isinstance(result._estimate, Approximation):
        raise Lacking(f"{result.method} draws no points of the event: see its modes, or use Auto.")
    if result.kind == "expectation":
        raise Lacking("An expectation has no event to take points from: estimate a probability.")
    if result._estimate.seen() and result.status != "running":
        raise Lacking(f"This run of {result.method} kept no points of the event. Splitting does.")
    raise Lacking("The run has no points of the event so far.")


def require_inputs(result: Result) -> tuple[Sample, Margins]:
    sample = require_sample(result)
    if result.paths:
        raise Lacking('A process has no inputs with laws of their own: plot its "paths".')
    if result._margins is None:
        raise Lacking(
            "These samples are states, with no laws of their own to compare them with: "
            'see to_pandas("samples"). The event of a Model or a Network has such laws.'
        )
    return sample, result._margins


def drivers(result: Result) -> Columns:
    """A row per input, the strongest first."""
    sample, margins = require_inputs(result)
    weights = sample.weights
    found = [measure.shift(x, weights, margins[i]) for i, x in enumerate(sample.points.T)]
    shifts, ways = map(np.array, zip(*found, strict=True))
    noise = measure.noise(sample, result.details.get("effective_ancestors", math.inf))
    is_constant = np.array([np.ptp(margins[i].values) == 0 for i in range(len(shifts))])
    shifts[is_constant] = 0.0
    ways = np.where(is_constant, "constant", np.where(shifts > noise, ways, "unclear"))
    order = np.argsort(-shifts, kind="stable")
    return {
        "input": np.array(names(result), object)[order],
        "column": order,
        "shift": shifts[order],
        "share": shifts[order] ** 2 / (shifts @ shifts or 1.0),
        "direction": ways[order],
    }


def _answers(result: Result, what: str) -> Answers:
    if result._answers:
        return result._answers
    if result.status == "running":
        raise Lacking(f"A run has {what} only once it has ended.")
    raise Lacking(
        f"This result has no {what}. They need an event of a Model, and a run of this version "
        "that has kept points of it."
    )


def modes(result: Result) -> Columns:
    """A row per failure mode, with a column for each input's value and for its importance."""
    answers = _answers(result, "failure modes")
    if (found := answers.modes) is None:
        raise Lacking(
            "This result has no failure modes: its inputs are a Density, or it has too few "
            "independent points to locate them among so many inputs. Auto and FORM search for them."
        )
    columns: Columns = {"share": found.shares, "share_error": found.errors}
    columns |= {"reliability_index": found.indices, "found_by": found.found_by}
    for prefix, rows in (("design_point", found.physical), ("importance", found.importance)):
        columns |= {f"{prefix}.{x}": y for x, y in zip(names(result), rows.T, strict=True)}
    if found.comparisons is not None:
        columns |= dict(zip(answers.comparisons, found.comparisons.T, strict=True))
    return columns


def sensitivity(result: Result) -> Columns:
    """A row per input: the derivatives of the log-probability, or the reason that it has none."""
    answers = _answers(result, "sensitivities")
    if answers.sensitivity is None:
        raise Lacking(f"{result.method} gives importance factors, in its modes. Auto gives these.")
    headings = "by_mean", "by_std", "by_mean_error", "by_std_error"
    figures = dict(zip(headings, answers.sensitivity.T, strict=True))
    return {"input": names(result), **figures, "reason": answers.reasons}


def comparisons(result: Result) -> Columns:
    """A row per comparison of a combined event: its probability given the event."""
    answers = _answers(result, "shares of comparisons")
    if answers.shares is None:
        raise Lacking("Only a combined event has these, after Auto, Surrogate, Splitting or FORM.")
    shares, errors = answers.shares.T
    return {"comparison": answers.comparisons, "share": shares, "share_error": errors}


def convergence(result: Result) -> Columns:
    """The estimate and its 95% interval after each step; for a probability, their logarithms."""
    if (history := result._history) is None:
        raise Lacking("The run has made no model calls so far.")
    _, calls, value, low, high = history.T
    return {"calls": calls.astype(int), "value": value, "low": low, "high": high}


def levels(result: Result) -> list[dict[str, Any]]:
    """The entries of ``result.levels``. A strict threshold of 0, the next float, is shown as 0.

    The thresholds of a combined event are left out, since they are not in the user's units.
    """
    if result._asked.is_combined:
        return [{key: x for key, x in one.items() if key != "threshold"} for one in result.levels]
    zero = {"threshold": 0.0}
    return [x | zero if x.get("threshold") in (SMALLEST, -SMALLEST) else x for x in result.levels]


def last_levels(result: Result) -> list[dict[str, Any]]:
    """The entries of ``levels`` that lead to the event, in the last sequence of levels."""
    found = [entry for entry in levels(result) if {"threshold", "fraction"} & entry.keys()]
    again = [index for index, entry in enumerate(found) if index and entry.get("level") == 0]
    return found[again[-1] if again else 0 :]


def tail(result: Result) -> Columns:
    """Log-probabilities of thresholds: the curve, or else the levels passed; with a 95% band."""
    if curve := result.curve:
        low, high = curve.edges(0.95)
        return {"threshold": curve.thresholds, "value": curve.logs, "low": low, "high": high}
    passed = [entry for entry in last_levels(result) if {"threshold", "log_value"} <= entry.keys()]
    passed = [entry for entry in passed if math.isfinite(entry["log_value"] + entry["rel_error"])]
    if not passed or result._asked.threshold is None or any("score" in entry for entry in passed):
        raise Lacking(f"This result has no tail curve. {_source_of_tail(result)}")
    rows, sign = [_with_interval(entry) for entry in passed], result._asked.sign
    if (
        result._estimate.seen()
    ):  # the final estimate is more precise, so it replaces the last levels
        end = (result._asked.threshold, result.log_value, *log_interval(result._estimate))
        rows = [row for row in rows if sign * row[0] < sign * end[0] and row[1] >= end[1]] + [end]
    thresholds, logs, lows, highs = np.array(rows).T
    # A tail never rises, so each end of an interval also bounds the levels on one side of it.
    low, high = np.maximum.accumulate(lows[::-1])[::-1], np.minimum.accumulate(highs)
    return {"threshold": thresholds, "value": logs, "low": low, "high": np.maximum(high, logs)}


def _with_interval(level: dict[str, Any]) -> tuple[float, float, float, float]:
    """A level and its interval. Its error rests on about ``1 / rel_error**2`` ancestors."""
    error = level["rel_error"]
    found = LogStudent(level["log_value"], error, 1 / max(error**2, 1e-9) - 1)
    return level["threshold"], found.log_value, *log_interval(found)


def _source_of_tail(result: Result) -> str:
    if result.kind == "expectation":
        return "Estimate a probability or a quantile with Splitting for one."
    if result.paths:
        return "PathSplitting gives one, for an event at any step and with no importance function."
    if result.kind == "probability" and result._asked.title and result._asked.threshold is None:
        return "Only the score of one Model or Process, compared with one number, has a tail."
    return "Splitting and LastParticle give one, from their first level on."


def _with_values(logs: Columns) -> Columns:
    """A table of log-probabilities as probabilities, with the logarithm of the value beside."""
    values = {name: np.exp(logs[name]) for name in ("value", "low", "high")}
    return logs | values | {"log_value": logs["value"]}


_TABLES: dict[str, Callable[[Result], Any]] = {
    "levels": levels,
    "drivers": drivers,
    "convergence": convergence,
    "tail": tail,
    "modes": modes,
    "sensitivity": sensitivity,
    "comparisons": comparisons,
}


def frame(result: Result, table: str, n: int | None) -> Any:
    """See `Result.to_pandas`."""
    if table not in (known := ("samples", *_TABLES)):
        raise ValueError(f"table must be one of {', '.join(map(repr, known))}, not {table!r}")
    if n is not None and table != "samples":
        raise ValueError('n goes only with the table "samples"')
    pandas = optional("pandas")
    if table == "samples":
        return pandas.DataFrame(result.samples(n), columns=names(result))
    columns = _TABLES[table](result)
    are_logs = table == "tail" or (table == "convergence" and result.kind == "probability")
    made = pandas.DataFrame(_with_values(columns) if are_logs else columns)
    index = {"drivers": "input", "sensitivity": "input", "comparisons": "comparison"}.get(table)
    return made.set_index(index) if index else made
