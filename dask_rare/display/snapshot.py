"""A run at one moment, as a line of text and as a panel for notebooks and the dashboard."""

import math
from dataclasses import dataclass, replace
from html import escape

from dask_rare.display import report, spelling
from dask_rare.results.result import Result

_MOST_POINTS = 80  # of the sparkline, which is thinned beyond this to keep events small
_NOTE = '<div style="margin-top:.4em">{}</div>'


@dataclass(frozen=True)
class Snapshot:
    """Plain values, so that it travels as an event.

    ``status`` is a result's, or "stopped", "failed" or "lost". ``left`` is in seconds, to be read
    with ``qualifier``. ``trail`` holds the logarithms of the estimates or bounds so far.
    """

    title: str
    method: str
    status: str = "running"
    stage: str = "starting"
    found: str = "searching"
    interval: str = ""
    calls: int = 0
    elapsed: float = 0.0
    left: float = math.inf
    qualifier: str = "about"
    trail: tuple[float, ...] = ()
    notes: tuple[str, ...] = ()
    failed: int = 0
    #: The seconds for which the oldest call under way has run.
    longest: float = 0.0

    def after(self, result: Result, elapsed: float, left: float, qualifier: str) -> "Snapshot":
        value, low, high = report.figures(result, 4)
        found, interval, point = "searching", "", math.inf
        if result.rel_error < math.inf:
            found = f"{value} +/- {spelling.full(100 * result.rel_error, 2)}%"
            interval = f"{low} to {high}"
            point = result.log_value if result.kind == "probability" else result.value
        elif result.kind == "probability" and (top := result.confidence_interval()[1]) < 1:
            found, point = f"below {report.figures(result, 2)[2]}", math.log(top or math.ulp(0.0))
        trail = (*self.trail, point) if math.isfinite(point) else self.trail
        return Snapshot(
            *(self.title, self.method, result.status, _stage(result), found, interval),
            *(result.calls, elapsed, left, qualifier),
            trail=trail[::2] if len(trail) > _MOST_POINTS else trail,
            notes=result.warnings,
            failed=max(self.failed, result.failures),
        )

    def aged(self, seconds: float) -> "Snapshot":
        """As it stands after this long without news. A forecast that has run out is dropped."""
        if self.status != "running":
            return self
        left = self.left - seconds if self.left > seconds else math.inf
        return replace(self, elapsed=self.elapsed + seconds, left=left)

    def time_left(self) -> str:
        if self.status != "running" or self.left == math.inf:
            return ""
        return f"{self.qualifier} {duration(max(self.left, 1))}"

    def _longest(self) -> str:
        return duration(self.longest) if self.status == "running" and self.longest >= 1 else ""

    def line(self) -> str:
        ending = f"{left} left" if (left := self.time_left()) else self.status
        calls, elapsed = f"{self.calls:,} calls", duration(self.elapsed)
        calls += f", {self.failed:,} failed" * bool(self.failed)
        calls += f", longest {self._longest()}" * bool(self._longest())
        return f"{self.method}, {self.stage}: {self.found}, {calls}, {elapsed}, {ending}"

    def panel(self, link: str | None = None) -> str:
        """HTML with no style sheet of its own, in the colours of the page around it."""
        status, colour = report.STATUS.get(self.status, (self.status, report.AMBER))
        running = self.status == "running"
        facts = {
            "Estimate": self.found.replace("+/-", "±"),
            "95% interval": self.interval,
            "Reached": self.stage,
            "Calls": f"{self.calls:,}",
            "Failed": f"{self.failed:,}" * bool(self.failed),
            "Longest call under way": self._longest(),
            "Elapsed": duration(self.elapsed),
            "Time left": self.time_left() or "not known yet" * running,
        }
        cells = "".join(
            f'<div><div style="opacity:.65;font-size:85%">{name}</div>{escape(value)}</div>'
            for name, value in facts.items()
            if value
        )
        notes = "".join(_NOTE.format(spelling.html(note)) for note in self.notes)
        return (
            f'<div class="dask-rare-run" style="border-left:4px solid {colour};padding:.4em .9em;'
            'margin:.4em 0;max-width:52em;overflow-wrap:anywhere">'
            f"<div><b>{spelling.html(self.title)}</b> · {escape(self.method)} · "
            f'<b style="color:{colour}">{escape(status)}</b>'
            f"{_anchor(link)}</div>{self._bar(colour) * running}"
            '<div style="display:flex;flex-wrap:wrap;gap:.3em 1.8em;margin-top:.4em">'
            f"{cells}{self._sparkline(colour)}</div>{notes}</div>"
        )

    def footnote(self, link: str | None = None) -> str:
        text = escape(self.line().replace("+/-", "±"))
        return f'<div style="opacity:.65;font-size:90%">{text}{_anchor(link)}</div>'

    def _bar(self, colour: str) -> str:
        known = self.left < math.inf and self.elapsed and self.qualifier != "at least"
        value = f' value="{self.elapsed / (self.elapsed + self.left):.3f}"' if known else ""
        return f'<progress{value} style="width:100%;accent-color:{colour}"></progress>'

    def _sparkline(self, colour: str) -> str:
        if len(self.trail) < 3:
            return ""
        top, span = max(self.trail), max(self.trail) - min(self.trail) or 1.0
        points = " ".join(
            f"{2 + 106 * index / (len(self.trail) - 1):.1f},{2 + 30 * (top - value) / span:.1f}"
            for index, value in enumerate(self.trail)
        )
        return (
            '<svg width="110" height="34" role="img"><title>The estimate, step by step</title>'
            f'<polyline points="{points}" fill="none" stroke="{colour}" stroke-width="1.5"/></svg>'
        )


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def _anchor(link: str | None) -> str:
    return f' · <a href="{escape(link)}" target="_blank">{escape(link)}</a>' if link else ""


def _stage(result: Result) -> str:
    if not result.levels:
        return "starting"
    last = result.levels[-1]
    if "level" in last and not last.get("round"):
        return f"level {last['level'] + 1}"
    return f"round {last.get('round', len(result.levels) - 1) + 1}"
