"""A result in a few lines: as text for a terminal, and as a card for a notebook or a page."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING

from scipy import special

from dask_rare.display import findings
from dask_rare.display.findings import Section
from dask_rare.display.spelling import (
    Spelling,
    brief,
    from_log,
    full,
    html,
    html_number,
    printable,
    shown,
)
from dask_rare.results.context import log_interval
from dask_rare.results.estimates import Approximation

if TYPE_CHECKING:
    from dask_rare.results.result import Result

AMBER = "#d98e04"
STATUS = {
    "complete": ("complete", "#2e9e5b"),
    "running": ("running", "#3b82d6"),
    "budget": ("budget spent", AMBER),
    "not_reached": ("not reached", "#d64545"),
}
# Text takes the page's colour and greys are translucent, so the card suits any theme. Styles are
# inline, since a notebook that is not trusted drops style sheets.
_CARD = (
    "font-family:system-ui,sans-serif;font-size:14px;line-height:1.35;max-width:620px;"
    "box-sizing:border-box;margin:4px 0;padding:12px 16px;border:1px solid rgba(128,128,128,.35);"
    "border-radius:6px;background-color:rgba(128,128,128,.06);overflow-wrap:anywhere;text-align:left"
)
_ROW = "display:flex;flex-wrap:wrap;align-items:baseline"
_SMALL = "font-size:12px;opacity:.75"
_CELL = "padding:1px 14px 1px 0;text-align:left;vertical-align:top;background:none;border:none"
CARD_ROWS, _TEXT_ROWS = 4, 10  # of each table, so that the answer stays in sight
_SHORT = 22  # characters of a cell that is never wrapped, such as a figure with its error
_NO_INTERVAL = "an approximation, with no interval"


def is_approximate(result: Result) -> bool:
    """Whether the value comes from a formula, and has no error bar."""
    return isinstance(getattr(result._estimate, "inner", result._estimate), Approximation)


def figures(result: Result, least: int, spell: Spelling = brief) -> tuple[str, str, str]:
    """The value and the ends of its 95% interval, to ``least`` digits or all that matter."""
    count = least
    if 0 < result.rel_error < 1:  # enough significant digits to reach into the error
        count = min(max(math.ceil(1 - math.log10(result.rel_error)), least), 15)
    if result.kind == "probability":
        logs = result.log_value, *log_interval(result._estimate)
        value, low, high = (from_log(log, count, spell) for log in logs)
    else:
        count = count if 0 < result.rel_error < math.inf else max(count, 6)
        value, low, high = (spell(x, count) for x in (result.value, *result.confidence_interval()))
    return value, low, high


def subject(result: Result) -> str:
    """What the value is, such as "Probability: margin < 0"."""
    asked = result._asked
    if result.kind == "quantile" and asked.probability:
        side = "upper" if asked.sign > 0 else "lower"
        return f"Quantile of the {side} tail at probability {asked.probability:g}"
    title = re.sub(r"(?<=\d)\.0\b", "", asked.title).replace(">=", "≥").replace("<=", "≤")
    return result.kind.capitalize() + f": {title}" * bool(title)


def _relative_error(result: Result) -> str:
    error = result.rel_error
    if not error < math.inf:
        return "unknown"
    return f"{full(100 * error, 2)}%"


def _reliability(result: Result) -> str:
    if result.kind != "probability":
        return ""
    if result._estimate.seen():
        return f"{result.reliability_index:.2f}"
    least = -float(special.ndtri_exp(log_interval(result._estimate)[1]))
    return f"above {math.floor(100 * least) / 100:.2f}" if least > -math.inf else "unknown"


def text(result: Result) -> str:
    value, low, high = figures(result, 5)
    facts = [
        (result.kind, "unknown" if value == "nan" else value),
        (
            "95% interval",
            f"none: {result.method} is an approximation"
            if is_approximate(result)
            else f"{low} to {high}",
        ),
        ("relative error", _relative_error(result)),
        ("reliability index", _reliability(result)),
        ("question", subject(result)),
        ("status", result.status),
        *(("warning", message) for message in result.warnings),
    ]
    parts = findings.modes, findings.comparisons, findings.drivers, findings.laws
    sections = [_as_text(section) for part in parts for section in part(result, _TEXT_ROWS)]
    groups = facts, findings.provenance(result), details(result)
    width = max(len(name) for group in groups for name, _ in group)
    first, *last = ("\n".join(f"{x:<{width}}  {y}" for x, y in group if y) for group in groups)
    return "\n\n".join(filter(None, [first, *sections, *last]))


def _as_text(section: Section) -> str:
    rows = [[*map(printable, row)] for row in (section.headings, *section.rows) if row]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    lines = [line.replace("±", "+-") for line in (*lines, printable(section.footnote)) if line]
    return "\n  ".join([section.title, *lines])


def details(result: Result) -> list[tuple[str, str]]:
    """The method's own diagnostics, by name."""
    return [(name.replace("_", " "), shown(value)) for name, value in result.details.items()]


def _headline(result: Result) -> tuple[str, str]:
    """The large figure and the line beside it, as HTML. A bound never passes for a value."""
    value, low, high = map(html_number, figures(result, 3, full))
    if is_approximate(result):
        return value, _NO_INTERVAL
    ends = result.confidence_interval()
    interval = f"95% interval {_unbroken(low)} to {_unbroken(high)}"
    if result._estimate.seen() and not math.isnan(result.value):
        return value, interval if any(map(math.isfinite, ends)) else "no interval yet"
    if result.kind == "probability" and ends[1] < 1:
        return f"below {high}", "a 95% bound: the event has not been reached"
    if result.kind == "quantile" and sum(map(math.isfinite, ends)) == 1:
        bound = f"above {low}" if math.isfinite(ends[0]) else f"below {high}"
        return bound, "a 95% bound: the quantile has not been reached"
    return "searching" if result.status == "running" else "unknown", ""


def _unbroken(content: str) -> str:
    return f'<span style="white-space:nowrap">{content}</span>'


def _box(style: str, *content: str) -> str:
    return f'<div style="{style}">{"".join(content)}</div>'


def _small_table(section: Section) -> str:
    def row(cells: tuple[str, ...], style: str) -> str:
        kept = (_unbroken(html(x)) if len(x) <= _SHORT else html(x) for x in cells)
        line = "".join(f'<td style="{_CELL};{style}">{cell}</td>' for cell in kept)
        return f'<tr style="background:none">{line}</tr>'

    rows = row(section.headings, _SMALL) + "".join(row(cells, "") for cells in section.rows)
    style = "border-collapse:collapse;font-size:13px;margin:0;color:inherit;table-layout:auto"
    table = f'<table style="{style}">{rows}</table>' + _box(_SMALL, section.footnote)
    return _box("margin-top:10px;overflow-x:auto;overflow-wrap:normal", table)


def card(result: Result) -> str:
    """The result as one HTML element, with its first modes and drivers."""
    sections = []
    if result._answers:
        sections = [*findings.modes(result, CARD_ROWS), *findings.drivers(result, CARD_ROWS)]
    status, colour = STATUS[result.status]
    chosen = result.details.get("chosen") if result.method == "Auto" else None
    power = result.details.get("search_power")
    facts = {
        "reliability index": _reliability(result).replace("-", "−").replace("inf", "∞"),
        "relative error": _relative_error(result),
        "model calls": f"{result.calls:,}",
        "reused": f"{result.reused:,}" * bool(result.reused),
        "failed calls": f"{result.failures:,}" * bool(result.failures),
        "method": f"{result.method}: {chosen}" if chosen else result.method,
        "search power": "" if power is None else f"{power:.0%}",
    }
    cells = (
        _box("margin:8px 24px 0 0", _box(_SMALL, name), html(fact))
        for name, fact in facts.items()
        if fact not in ("", "unknown")
    )
    pill = f"font-size:12px;padding:0 8px;border:1.5px solid {colour};border-radius:10px"
    warning = f"font-size:13px;margin-top:10px;padding-left:8px;border-left:3px solid {AMBER}"
    value, interval = _headline(result)
    content = (
        _box(
            f"{_ROW};justify-content:space-between",
            _box("opacity:.75;margin-right:12px", html(subject(result))),
            _box(pill, status),
        ),
        _box(
            _ROW,
            _box("font-size:28px;font-weight:600;margin:2px 16px 0 0", value),
            _box("", interval),
        ),
        _box(_ROW, *cells),
        *(_box(warning, "<b>Warning</b> ", html(message)) for message in result.warnings),
        *map(_small_table, sections),
    )
    return f'<div class="tex2jax_ignore mathjax_ignore" style="{_CARD}">{"".join(content)}</div>'
