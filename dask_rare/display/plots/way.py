"""Pictures of the run: the tail, the convergence, and the levels."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.display import tables
from dask_rare.display.plots import drawing
from dask_rare.display.plots.drawing import BLUE, GREEN, GREY, ORANGE, Drawing
from dask_rare.display.tables import Lacking
from dask_rare.results.context import log_interval

if TYPE_CHECKING:
    from dask_rare.results.result import Result

_BAND = {"color": BLUE, "alpha": 0.22, "linewidth": 0}
_ANSWER = {"color": ORANGE, "zorder": 3}
#: An infinite score reaches a result as the largest float, which no axis can hold.
_HUGE = 1e300


def tail(result: Result) -> Drawing:
    table = tables.tail(result)
    usable = (np.abs(table["threshold"]) < _HUGE) & np.isfinite(table["value"])
    if not usable.any():
        raise Lacking("This result has no tail curve, since no score was finite.")
    x, logs, lows, highs = (column[usable] for column in table.values())
    sign = result.curve.sign if result.curve else result._asked.sign

    def draw(ax: Any) -> None:
        title = "Tail of the score" + ("" if result.curve else " (rough)")
        relation = "≥" if sign > 0 else "≤"
        drawing.dress(ax, title, "threshold", f"P(score {relation} threshold)")
        answer = _answer(result)
        shown = np.r_[logs, highs, np.maximum(lows, logs - 3), answer[1] if answer else []]
        height = drawing.probability_axis(ax, shown[np.isfinite(shown)])
        if result.curve:
            line: dict[str, Any] = {"label": "estimate", "marker": "o" if len(x) == 1 else None}
        else:
            line = {"label": "levels passed", "marker": "o", "markersize": 4}
        ax.plot(x, height(logs), color=BLUE, **line)
        ax.fill_between(x, height(lows), height(highs), label="95% band", **_BAND)
        if answer:
            xs, ys = answer[0], height(answer[1])
            ax.plot(xs[1:], ys[1:], **_ANSWER)
            ax.plot(xs[0], ys[0], "D", markersize=5, label="result, 95% interval", **_ANSWER)
        _fit_thresholds(ax, "x", x, logs)
        drawing.grid(ax)
        drawing.legend(ax)

    return draw


def _fit_thresholds(ax: Any, axis: str, thresholds: Floats, logs: Floats) -> None:
    """Use a log scale if thresholds span decades, as in a heavy tail or on the way to 0."""
    if len(thresholds) > 2:
        fall = np.maximum.accumulate(logs[0] - logs)
        end = [0.05, 0.3] if abs(thresholds[-1]) > abs(thresholds[0]) else [0.7, 0.95]
        usual = np.interp(np.multiply(end, fall[-1]), fall, thresholds)
        drawing.fit_scale(ax, axis, thresholds, usual)


def _answer(result: Result) -> tuple[Floats, Floats] | None:
    """The thresholds and log-probabilities of the result, and of the two ends of its interval."""
    asked = result._asked
    if not result._estimate.seen():
        return None
    if result.kind == "quantile" and asked.probability:
        x = np.array([result.value, *result.confidence_interval()])
        return np.where(np.abs(x) < _HUGE, x, np.nan), np.full(3, math.log(asked.probability))
    if asked.threshold is None or not abs(asked.threshold) < _HUGE:
        return None
    logs = np.array([result.log_value, *log_interval(result._estimate)])
    return np.full(3, asked.threshold), np.maximum(logs, result.log_value - 10)


def convergence(result: Result) -> Drawing:
    calls, values, lows, highs = tables.convergence(result).values()
    is_probability = result.kind == "probability"
    known = np.isfinite(values) & np.isfinite(highs) & (is_probability | np.isfinite(lows))
    bounds = highs if result._asked.sign < 0 or is_probability else lows
    # Bounds lie decades above the estimates, so they are shown only if there is little else.
    bounded = (
        ~known & np.isfinite(bounds) & (known.sum() < 2) & ((bounds < 0) | (not is_probability))
    )
    if not (known | bounded).any():
        raise Lacking("The run has neither an estimate nor a bound so far.")

    def draw(ax: Any) -> None:
        drawing.dress(ax, "Convergence", "model calls", result.kind)
        estimates = values[known], lows[known], highs[known]
        shown = np.r_[bounds[bounded], _in_view(*estimates, is_probability)]
        height = (drawing.probability_axis if is_probability else drawing.plain_axis)(ax, shown)
        if bounded.any():
            marker = "v:" if bounds is highs else "^:"
            ax.plot(calls[bounded], height(bounds[bounded]), marker, c=GREY, label="95% bound")
        elif first := int(known.argmax()):
            ax.axvspan(0, calls[first], color=GREY, alpha=0.13, linewidth=0, label="searching")
        if known.any():
            _draw_estimates(ax, calls[known], *map(height, estimates))
        ax.set_xlim(0, 1.03 * calls[-1])
        ax.locator_params(axis="x", nbins=5, integer=True)
        ax.xaxis.set_major_formatter("{x:,.0f}" if calls[-1] < 1e7 else drawing.short)
        drawing.grid(ax)
        drawing.legend(ax)

    return draw


def has_several_steps(result: Result) -> bool:
    """Whether more than one step gave an estimate or a bound."""
    _, _, lows, highs = tables.convergence(result).values()
    said = highs < 0 if result.kind == "probability" else np.isfinite(lows) | np.isfinite(highs)
    return int(said.sum()) > 1


def _in_view(values: Floats, lows: Floats, highs: Floats, logarithms: bool) -> Floats:
    """The first intervals can be so wide as to hide the last, so they may be cut off."""
    if not len(values):
        return values
    width = highs[-1] - max(lows[-1], values[-1] - 10 if logarithms else -_HUGE)
    return np.r_[values, np.r_[lows, highs].clip(values[-1] - 5 * width, values[-1] + 5 * width)]


def _draw_estimates(ax: Any, calls: Floats, values: Floats, lows: Floats, highs: Floats) -> None:
    ax.plot(calls, values, "o-", color=BLUE, markersize=3, label="estimate")
    if len(calls) > 1:
        ax.fill_between(calls, lows, highs, label="95% interval", **_BAND)
    last = {"label": "95% interval"} if len(calls) == 1 else {}
    ax.plot(calls[[-1, -1]], [lows[-1], highs[-1]], "_-", **last, **_ANSWER)


def levels(result: Result) -> Drawing:
    entries = tables.last_levels(result)
    if not entries:
        raise Lacking(
            'This run has passed no levels: plot its "convergence". Splitting and LastParticle '
            "climb through levels of a Model, and PathSplitting through those of a Process."
        )
    steps = np.arange(len(entries), dtype=float)

    def column(name: str) -> Floats:
        values = np.array([entry.get(name) for entry in entries], float)
        return np.where(np.abs(values) < _HUGE, values, np.nan)

    thresholds = column("threshold")
    if any("score" in entry for entry in entries):  # the last is in the score's units
        thresholds[np.isnan(column("score"))] = np.nan
    shares = {"kept": column("fraction"), "moves accepted": column("acceptance")}
    shares = {name: values for name, values in shares.items() if np.isfinite(values).any()}
    size = 4 if len(entries) < 40 else 0

    def draw(ax: Any) -> None:
        drawing.dress(ax, "Levels", "level")
        ax.set_xlim(-0.5, len(entries) - 0.5)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        lines, right = [], ax
        if (finite := np.isfinite(thresholds)).any():
            lines += ax.plot(steps, thresholds, "o-", color=BLUE, ms=size, label="threshold")
            ax.set_ylabel("threshold")
            _fit_thresholds(ax, "y", thresholds[finite], -steps[finite])
            right = ax.twinx() if shares else ax
        for (name, values), colour in zip(shares.items(), (GREY, GREEN), strict=False):
            lines += right.plot(steps, values, "s--", color=colour, ms=size, lw=1, label=name)
        if shares:
            right.set(ylim=(0, 1.03), ylabel="share")
            right.yaxis.set_major_formatter("{x:.0%}")
            right.tick_params(labelsize="small")
            right.spines["top"].set_visible(False)
        drawing.grid(ax)
        drawing.legend_above(ax, handles=lines)

    return draw
