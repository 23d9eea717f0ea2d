"""What a reviewer asks for after the value, as small tables of words for a page or a terminal."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dask_rare.display import tables

if TYPE_CHECKING:
    from dask_rare.results.result import Result

_NOTABLE = 0.05  # an importance factor below this does not characterise a mode
_MOST_NAMED = 3  # inputs that characterise a mode, so that it fits on a line


@dataclass(frozen=True)
class Section:
    """A table, which shows the first of ``total`` rows. ``note`` says how to read it."""

    title: str
    note: str
    headings: tuple[str, ...]
    rows: Sequence[tuple[str, ...]]
    total: int
    remarks: tuple[str, ...] = ()

    @property
    def footnote(self) -> str:
        shown = len(self.rows)
        omitted = [f"These are the first {shown} of {self.total:,}."] * (shown < self.total)
        return " ".join([*omitted, *self.remarks])


def _share(share: float, error: float = math.nan) -> str:
    words = "<0.1%" if 0 < share < 5e-4 else f"{share:.1%}"
    return words + f" ± {error:.1%}" * bool(5e-4 <= error < math.inf)


def _with_error(value: float, error: float) -> str:
    """To the digits that the error leaves meaningful."""
    if not (0 < error < math.inf and value):
        return f"{value:.3g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 2
    return f"{value:.{min(max(digits, 1), 4)}g} ± {error:.2g}"


def modes(result: Result, most: int) -> Iterator[Section]:
    if not (result._answers and (found := result._answers.modes)):
        return
    names, titles, rows = tables.names(result), result._answers.comparisons, []
    for i, importance in enumerate(found.importance[:most]):
        strongest = np.argsort(-importance, kind="stable")[:_MOST_NAMED]
        named = [j for j in strongest if importance[j] >= _NOTABLE] or [strongest[0]]
        where = (f"{names[j]} = {found.physical[i, j]:.4g} ({importance[j]:.0%})" for j in named)
        share = _share(found.shares[i], found.errors[i] if len(found.shares) > 1 else math.nan)
        index = ("about {:.1f}" if found.found_by[i] == "sample" else "{:.2f}").format(
            found.indices[i]
        )
        row: tuple[str, ...] = (str(i + 1), share, index, ", ".join(where))
        if found.comparisons is not None:
            row += (", ".join(np.array(titles)[found.comparisons[i] > 0.5]),)
        rows.append(row)
    headings = ("mode", "share", "index", "design point (importance)", "fails by")
    note = "Each mode's share of the probability, and the reliability index of its likeliest point."
    yield Section("Failure modes", note, headings[: len(rows[0])], rows, len(found.shares))


def design_points(result: Result, most: int, most_modes: int) -> Iterator[Section]:
    if not (result._answers and (found := result._answers.modes)):
        return
    names, shown = tables.names(result), range(min(len(found.shares), most_modes))
    order = np.argsort(-(found.shares @ found.importance), kind="stable")[:most]
    rows = [
        (names[j], *(f"{found.physical[i, j]:.5g} ({found.importance[i, j]:.1%})" for i in shown))
        for j in order
    ]
    note = "The likeliest point of each mode in the inputs' units, with the importance factors."
    headings = ("input", *(f"mode {i + 1}" for i in shown))
    yield Section("Design points", note, headings, rows, len(names))


def comparisons(result: Result, most: int) -> Iterator[Section]:
    with suppress(tables.Lacking):
        rows = [(x, _share(*y)) for x, *y in zip(*tables.comparisons(result).values(), strict=True)]
        note = "How much of the event each holds in. Several can hold at once."
        yield Section("Comparisons", note, ("comparison", "share"), rows[:most], len(rows))


def drivers(result: Result, most: int) -> Iterator[Section]:
    """The inputs, the strongest first, with their sensitivities if the result has those."""
    try:
        table = list(zip(*tables.drivers(result).values(), strict=True))
    except tables.Lacking:
        return
    rows: list[tuple[str, ...]]
    rows = [(x, f"{far:.2f}", f"{share:.1%}", way) for x, _, far, share, way in table[:most]]
    headings: tuple[str, ...] = ("input", "shift", "share", "direction")
    note = "How far each input's law in the event lies from its own, in standard deviations."
    answers = result._answers
    lacking: dict[str, list[str]] = {}
    if answers and answers.sensitivity is not None:
        headings += ("d log p / d mean", "d log p / d std")
        note += " The derivatives are per unit of the input, ± one standard error."
        for i, (name, column, *_) in enumerate(table[:most]):
            figures, reason = answers.sensitivity[column], answers.reasons[column]
            cells = _with_error(*figures[::2]), _with_error(*figures[1::2])
            rows[i] += ("none", "none") if reason else cells
            lacking.setdefault(reason, []).append(name)
    remarks = tuple(f"No derivative for {', '.join(y)}: {x}." for x, y in lacking.items() if x)
    yield Section("What drives the event", note, headings, rows, len(table), remarks)


def laws(result: Result, most: int) -> Iterator[Section]:
    if lines := result._asked.laws:
        short = [re.sub(r"\b\d+\.\d{7,}", lambda x: f"{float(x[0]):.6g}", y) for y in lines[:most]]
        yield Section("Inputs", "", (), [(line,) for line in short], len(lines))


def provenance(result: Result) -> list[tuple[str, str]]:
    """What it takes to repeat the run, and how its calls went."""
    facts = [
        ("method", result.method),
        ("model calls", f"{result.calls:,}"),
        ("reused", f"{result.reused:,}" * bool(result.reused)),
        ("failed calls", f"{result.failures:,}"),
        ("seed", str(result.seed)),
        ("version", result._asked.version),
    ]
    return [fact for fact in facts if fact[1]]
