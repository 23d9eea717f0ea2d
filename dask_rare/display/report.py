"""A result as text, and as a web page that needs nothing else."""

from html import escape
from typing import Any

from dask_rare.result import Result

_STYLE = (
    "body{font:15px system-ui;margin:2em}table{border-collapse:collapse;margin:1em 0}"
    "th,td{padding:.2em .8em;border-bottom:1px solid #ddd;text-align:left}"
)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.5g}"
    if isinstance(value, tuple | list):
        return ", ".join(map(_shown, value))
    return "" if value is None else str(value)


def _facts(result: Result) -> list[tuple[str, str]]:
    low, high = result.confidence_interval(0.95)
    bounded = result.rel_error < float("inf")
    return [
        (result.kind, _shown(result.value)),
        ("95% interval", f"{low:.5g} to {high:.5g}"),
        ("relative error", f"{result.rel_error:.2%}" if bounded else "unknown"),
        ("status", result.status),
        ("method", result.method),
        *((name.replace("_", " "), _shown(value)) for name, value in result.details.items()),
        ("model calls", f"{result.calls:,}"),
        ("seed", str(result.seed)),
        *(("warning", message) for message in result.warnings),
    ]


def text(result: Result) -> str:
    facts = _facts(result)
    width = max(len(name) for name, _ in facts)
    return "\n".join(f"{name:<{width}}  {value}" for name, value in facts)


def _row(tag: str, cells: Any) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(_shown(cell))}</{tag}>" for cell in cells) + "</tr>"


def page(result: Result) -> str:
    columns = list(dict.fromkeys(name for entry in result.levels for name in entry))
    levels = "\n".join(_row("td", map(entry.get, columns)) for entry in result.levels)
    facts = "\n".join(_row("td", fact) for fact in _facts(result))
    return (
        f'<!doctype html>\n<html lang="en"><meta charset="utf-8"><title>dask_rare</title>'
        f"<style>{_STYLE}</style>\n<h1>Result</h1><table>{facts}</table>\n"
        f"<h2>Levels and rounds</h2><table>{_row('th', columns)}\n{levels}</table></html>\n"
    )
