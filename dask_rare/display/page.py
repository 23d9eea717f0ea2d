"""A result as one web page that needs no other file, no network and no script."""

import base64
import io
import re
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from typing import Any

from dask_rare.display import findings, plots, report, tables
from dask_rare.display.spelling import html, printable, shown
from dask_rare.results.result import Result

_MOST_ROWS, _MOST_DRIVERS = 200, 20  # rows of levels and of inputs, so that the page stays readable
_MOST_MODES = 6  # columns of design points
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
:root{color-scheme:light dark}
body{font:15px/1.4 system-ui,sans-serif;max-width:1040px;margin:0 auto;padding:1em}
h1{font-size:1.4em;margin-bottom:0;overflow-wrap:anywhere}h2{font-size:1.1em;margin:1.6em 0 .4em}
p{opacity:.75;margin:.3em 0 1em}
.pictures{display:grid;grid-template-columns:repeat(auto-fill,minmax(min(400px,100%),1fr));gap:1em}
img{width:100%}
.table{overflow-x:auto}table{border-collapse:collapse;font-variant-numeric:tabular-nums}
th,td{padding:.2em 1.2em .2em 0;border-bottom:1px solid #8884;text-align:left;vertical-align:top}
.figures td{white-space:nowrap}
@media screen and (prefers-color-scheme:dark){img{filter:invert(.92) hue-rotate(180deg)}}
"""


def page(result: Result, source: str) -> str:
    """The report on a result that was read from the checkpoint ``source``."""
    title = re.sub(r"(?<=://)[^/]*@|\?.*", "", source) if "://" in source else source  # secrets
    now = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime())
    unfinished = " The run had not finished." * (result.status == "running")
    parts = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width,initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{escape(printable(title))}</title><style>{_STYLE}</style></head><body>",
        f"<h1>{html(title)}</h1><p>Reported by dask_rare on {now}.{unfinished}</p>",
        report.card(result),
        *_findings(result),
        *_pictures(result),
        *map(_section, findings.laws(result, _MOST_ROWS)),
        "<h2>The run</h2>",
        _table((), findings.provenance(result)),
        *_levels(result),
        "<h2>Details</h2>",
        _table((), report.details(result)),
        "</body></html>\n",
    )
    return "\n".join(parts)


def _pictures(result: Result) -> Iterator[str]:
    try:
        style, figures = map(tables.optional, ("matplotlib.style", "matplotlib.figure"))
    except ImportError as error:
        yield f"<h2>Pictures</h2><p>{html(str(error))}</p>"
        return
    yield '<div class="pictures" style="margin-top:1.5em">'
    # The browser sets the text, in whatever font has the glyphs of a user's names.
    with style.context(["default", {"svg.fonttype": "none"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        for kind, draw in plots.available(result).items():
            figure = figures.Figure((plots.WIDTH, plots.HEIGHT), layout="constrained")
            draw(figure.add_subplot())
            figure.savefig(svg := io.BytesIO(), format="svg", dpi=200, transparent=True)
            data = base64.b64encode(svg.getvalue()).decode()
            yield f'<img alt="Plot: {kind}" src="data:image/svg+xml;base64,{data}">'
    yield "</div>"


def _findings(result: Result) -> Iterator[str]:
    if len(result.modes) > report.CARD_ROWS:  # otherwise the card has them all
        yield from map(_section, findings.modes(result, _MOST_DRIVERS))
    yield from map(_section, findings.comparisons(result, _MOST_DRIVERS))
    yield from map(_section, findings.design_points(result, _MOST_DRIVERS, _MOST_MODES))
    yield from map(_section, findings.drivers(result, _MOST_DRIVERS))


def _section(section: findings.Section) -> str:
    note = f"{section.note} {section.footnote}".strip()
    heading = f"<h2>{section.title}</h2>" + f"<p>{html(note)}</p>" * bool(note)
    return heading + _table(section.headings, section.rows)


def _levels(result: Result) -> Iterator[str]:
    """A table for each run of entries of one kind, such as levels and then rounds of draws."""
    if result.levels:
        yield "<h2>Levels and rounds</h2>"
    if len(result.levels) > _MOST_ROWS:
        yield f"<p>These are the last {_MOST_ROWS} of {len(result.levels):,}.</p>"
    groups: dict[bool, list[dict[str, Any]]] = {}
    for entry in tables.levels(result)[-_MOST_ROWS:]:
        groups.setdefault("level" in entry, []).append(entry)
    for entries in groups.values():
        columns = list(dict.fromkeys(name for entry in entries for name in entry))
        rows = [map(entry.get, columns) for entry in entries]
        yield _table([name.replace("_", " ") for name in columns], rows) + "<br>"


def _table(headings: Sequence[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [_row("th", headings)] * bool(headings) + [_row("td", row) for row in rows]
    kind = "table figures" if headings else "table"
    return f'<div class="{kind}"><table>' + "\n".join(lines) + "</table></div>"


def _row(tag: str, cells: Iterable[Any]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html(shown(cell))}</{tag}>" for cell in cells) + "</tr>"
