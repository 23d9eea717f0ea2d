"""A result's pictures. Matplotlib is imported only when one is asked for."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from dask_rare.display import tables
from dask_rare.display.plots import event, way
from dask_rare.display.plots.drawing import Drawing
from dask_rare.display.tables import Lacking

if TYPE_CHECKING:
    from dask_rare.results.result import Result

#: Each raises `Lacking` before anything is drawn, or returns the function that draws.
_OF_THE_RUN: dict[str, Callable[[Result], Drawing]] = {
    "tail": way.tail,
    "convergence": way.convergence,
    "levels": way.levels,
}
_OF_THE_EVENT: dict[str, Callable[[Result, list[int] | None], Drawing]] = {
    "drivers": event.drivers,
    "inputs": event.inputs,
    "scatter": event.scatter,
    "paths": event.paths,
}
KINDS = (*_OF_THE_RUN, *_OF_THE_EVENT)
#: Inches.
WIDTH, HEIGHT = 5.2, 3.5


def prepared(result: Result, kind: str, columns: list[int] | None = None) -> Drawing:
    if kind in _OF_THE_RUN:
        return _OF_THE_RUN[kind](result)
    return _OF_THE_EVENT[kind](result, columns)


def available(result: Result, columns: list[int] | None = None) -> dict[str, Drawing]:
    """Every picture that the result has, but not a convergence of one point beside others."""
    found = {}
    for kind in KINDS:
        with suppress(Lacking):
            found[kind] = prepared(result, kind, columns)
    if len(found) > 1 and "convergence" in found and not way.has_several_steps(result):
        del found["convergence"]
    return found


def plot(result: Result, kind: str | None, ax: Any, inputs: Any) -> Any:
    """See `Result.plot`."""
    if kind is not None and kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}")
    if inputs is not None and kind in _OF_THE_RUN:
        raise ValueError(f"inputs does not go with the plot {kind!r}")
    if ax is not None and not isinstance(ax, tables.optional("matplotlib.axes").Axes):
        raise TypeError(f"ax must be one Matplotlib Axes, not {type(ax).__name__}")
    if ax is not None and kind is None:
        raise ValueError(f"ax takes one plot: give kind too, such as {KINDS[1]!r}")
    columns = None if inputs is None else tables.chosen_columns(result, inputs)
    if kind is None:
        return _overview(result, columns)
    draw = prepared(result, kind, columns)
    if ax is None:
        height = max(HEIGHT, 0.85 * len(columns or ()) if kind == "inputs" else 0)
        pyplot = tables.optional("matplotlib.pyplot")
        ax = pyplot.figure(figsize=(1.15 * WIDTH, height), layout="constrained").add_subplot()
    draw(ax)
    return ax


def _overview(result: Result, columns: list[int] | None) -> Any:
    pyplot = tables.optional("matplotlib.pyplot")
    from dask_rare.display.plots.sheet import Sheet

    drawings = available(result, columns) or {"": prepared(result, "convergence")}
    across = min(len(drawings), 2)
    down = -(-len(drawings) // across)
    size = across * WIDTH, down * HEIGHT
    figure = pyplot.figure(figsize=size, layout="constrained", FigureClass=Sheet)
    # A subfigure each, so that one picture's long labels do not squeeze those above and below it.
    cells = figure.subfigures(down, across, squeeze=False, wspace=0.02, hspace=0.02)
    for cell, (kind, draw) in zip(cells.flat, drawings.items(), strict=False):
        draw(cell.add_subplot(label=kind))
    return figure
