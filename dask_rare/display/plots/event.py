"""Pictures of the event: what drives it, where it lies, and the paths that lead there."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.display import tables
from dask_rare.display.drivers import quantiles
from dask_rare.display.plots import drawing
from dask_rare.display.plots.drawing import BLUE, GREEN, GREY, LITERAL, ORANGE, PURPLE, Drawing
from dask_rare.display.tables import Lacking
from dask_rare.results.margins import Margin

if TYPE_CHECKING:
    from dask_rare.results.result import Result

_WAYS = {
    "high": ORANGE,
    "low": BLUE,
    "both tails": PURPLE,
    "middle": GREEN,
    "unclear": GREY,
    "constant": GREY,
}
_MOST_BARS, _MOST_LAWS, _MOST_DOTS, _MOST_PATHS, _MOST_COMPONENTS = 12, 4, 1500, 50, 3
_OWN = {"color": GREY, "alpha": 0.4, "label": "own law"}
_IN_EVENT = {"color": ORANGE, "alpha": 0.75, "label": "in the event"}
_BINS = 60
#: The normal score within which 99% of a law lies.
_USUAL = 2.576


def drivers(result: Result, columns: list[int] | None) -> Drawing:
    table, margins = tables.drivers(result), tables.require_inputs(result)[1]
    chosen = np.isin(table["column"], columns or table["column"][:_MOST_BARS])
    names, _, shifts, shares, ways = (column[chosen] for column in table.values())
    part = f" ({len(names)} of {len(chosen):,})" * (not chosen.all())

    def draw(ax: Any) -> None:
        unit = "standard deviations" + ", at least" * margins.drawn
        drawing.dress(ax, f"What drives the event{part}", f"shift in the event ({unit})")
        bars = ax.barh(range(len(names)), shifts, 0.7, color=[_WAYS[way] for way in ways])
        notes = [f"{way}, {share:.0%}" for way, share in zip(ways, shares, strict=True)]
        ax.bar_label(bars, notes, padding=3, fontsize="small")
        ax.set_yticks(range(len(names)), map(drawing.label, names), **LITERAL)
        ax.set(xlim=(0, max(1.35 * shifts.max(), 0.5)), ylim=(max(len(names), 3) - 0.4, -0.6))
        ax.tick_params(axis="y", length=0)
        drawing.grid(ax, "x")

    return draw


def inputs(result: Result, columns: list[int] | None) -> Drawing:
    sample, margins = tables.require_inputs(result)
    shown = columns or list(tables.drivers(result)["column"][:_MOST_LAWS])
    names = [drawing.label(tables.names(result)[column]) for column in shown]

    def draw(ax: Any) -> None:
        drawing.dress(ax, "Inputs", names[0] if len(shown) == 1 else "")
        rows = [ax] if len(shown) == 1 else _rows(ax, names)
        for row, column in zip(rows, shown, strict=True):
            _draw_laws(row, quantiles(sample.points[:, column], sample.weights), margins[column])
        drawing.legend_above(ax, handles=rows[0].get_legend_handles_labels()[0])

    return draw


def _rows(ax: Any, names: list[str]) -> list[Any]:
    """Axes inside ``ax``, one under another, each with its own units."""
    ax.set_axis_off()
    rows, pitch = [], 1 / (len(names) - 0.38)
    for index, name in enumerate(names):
        rows.append(row := ax.inset_axes((0, 1 - (index + 0.62) * pitch, 1, 0.62 * pitch)))
        drawing.dress(row, "")
        row.set_ylabel(name, rotation=0, ha="right", va="center", fontsize="small", **LITERAL)
    return rows


def _draw_laws(ax: Any, ordered: Floats, margin: Margin) -> None:
    """Densities are each scaled to their peak; the masses of atoms are on one scale."""
    own_low, own_high = margin.at([-3, 3])
    trim = len(ordered) // 400
    low, high = min(own_low, ordered[trim]), max(own_high, ordered[-1 - trim])
    if not margin.discrete:
        _draw_densities(ax, ordered, margin, low, high)
    elif len(np.unique(margin.values.clip(low, high))) <= _BINS:
        _draw_atoms(ax, ordered, margin, low, high)
    else:
        _draw_binned_atoms(ax, ordered, margin, low, high)
    ax.set_yticks([])
    ax.set_ylim(bottom=0)
    ax.spines["left"].set_visible(False)


def _draw_atoms(ax: Any, ordered: Floats, margin: Margin, low: float, high: float) -> None:
    seen, counts = np.unique(ordered, return_counts=True)
    atoms = np.unique(margin.values.clip(low, high))
    least, most = special.ndtr(margin.to_normal(atoms))
    width = 0.4 * (np.diff(atoms).min() if len(atoms) > 1 else 1.0)
    ax.bar(atoms, most - least, -width, align="edge", **_OWN)
    ax.bar(seen, counts / len(ordered), width, align="edge", **_IN_EVENT)
    ax.locator_params(axis="x", integer=bool((atoms == np.round(atoms)).all()), min_n_ticks=1)


def _draw_binned_atoms(ax: Any, ordered: Floats, margin: Margin, low: float, high: float) -> None:
    edges = np.linspace(low, np.nextafter(high, np.inf), _BINS // 2 + 2)
    ax.stairs(np.diff(special.ndtr(margin.to_normal(edges)[0])), edges, fill=True, **_OWN)
    ax.stairs(np.histogram(ordered, edges)[0] / len(ordered), edges, fill=True, **_IN_EVENT)


def _draw_densities(ax: Any, ordered: Floats, margin: Margin, low: float, high: float) -> None:
    ends = np.array([low, high])
    if not drawing.fit_scale(ax, "x", ends, margin.at([-1, 1])):
        ax.locator_params(axis="x", nbins=6)
        if np.abs(ends).max() < 1e4 * (high - low):
            ax.xaxis.set_major_formatter(drawing.short)
    forward, back = (scale := ax.xaxis.get_transform()).transform, scale.inverted().transform
    knots, first = np.unique(forward(margin.values), return_index=True)
    if len(knots) > 1:
        scores = margin.scores[first]
        with np.errstate(over="ignore"):
            own = np.diff(special.ndtr(scores)) / np.diff(knots)
        # Towards a pole the density outgrows any picture, so the bulk sets the scale.
        peak = own[np.abs(scores[:-1] + 0.125) < 1.5].max(initial=0.0) or own.max()
        middles = back(knots[:-1] / 2 + knots[1:] / 2)
        ax.fill_between(middles, own := np.minimum(own / peak, 1.05), linewidth=0, **_OWN)
        ax.plot(middles, own, color=GREY, linewidth=0.8)  # in case the event's law covers it
    values, ends = forward(ordered[(ordered >= low) & (ordered <= high)]), forward(ends)
    bins = np.clip(np.sqrt(len(np.unique(values))), 5, _BINS / 2)
    span = max(np.ptp(values), np.ptp(ends) / 100)
    counts, edges = np.histogram(values, int(bins), (values[0], values[0] + span))
    ax.stairs(counts / counts.max(), back(edges), fill=True, **_IN_EVENT)
    ax.set_xlim(*back(ends + 0.03 * (np.ptp(ends) or 1.0) * np.array([-1, 1])))


def scatter(result: Result, columns: list[int] | None) -> Drawing:
    sample, margins = tables.require_inputs(result)
    pair = columns or list(tables.drivers(result)["column"][:2])
    if len(pair) != 2:
        raise Lacking(f'A scatter needs two inputs, not {len(pair)}: plot the "inputs".')
    points = sample.draw(min(len(sample), _MOST_DOTS), np.random.default_rng(0))[:, pair]
    if not columns and all(margins[column].discrete for column in pair):
        raise Lacking("The two strongest drivers are discrete: to scatter them, give inputs.")

    def draw(ax: Any) -> None:
        names = (drawing.label(tables.names(result)[column]) for column in pair)
        drawing.dress(ax, "Two inputs", *names)
        laws = [margins[column] for column in pair]
        x, y = (law.at([-_USUAL, 0, _USUAL]) for law in laws)
        for axis, law, own, seen in zip("xy", laws, (x, y), points.T, strict=True):
            drawing.fit_scale(ax, axis, np.r_[own, seen], law.at([-1, 1]))
        usual = {"color": GREY, "alpha": 0.25, "linewidth": 0, "label": "usual 99% of each"}
        ax.fill_between(x[[0, 2]], y[0], y[2], **usual)
        ax.plot(x[1], y[1], "+", color=GREY, markersize=9)
        ax.scatter(*points.T, s=9, linewidth=0, rasterized=True, **_IN_EVENT | {"alpha": 0.5})
        drawing.grid(ax)
        drawing.legend_above(ax)

    return draw


def paths(result: Result, columns: list[int] | None) -> Drawing:
    if (law := result.paths) is None:
        raise Lacking("Only the event of a Process has paths, once it has been seen.")
    shown = columns or list(range(min(result._width, _MOST_COMPONENTS)))
    whole = law.whole[:_MOST_PATHS]
    ends = np.random.default_rng(0).choice(len(law.times), min(len(law.times), 300), p=law.weights)

    def draw(ax: Any) -> None:
        title = "Paths to the event" if whole else "Ends of paths (give paths=20 for whole ones)"
        drawing.dress(ax, title, "step", "state")
        for index, column in enumerate(shown):
            colour, name = (BLUE, ORANGE, GREEN, PURPLE)[index % 4], tables.names(result)[column]
            for path in whole:
                ax.plot(path[:, column], color=colour, alpha=0.45, linewidth=0.8)
            if whole:
                where = [len(path) - 1 for path in whole], [path[-1, column] for path in whole]
            else:
                where = law.times[ends].tolist(), law.states[ends, column].tolist()
            ax.plot(
                *where, "o", color=colour, markersize=3, label=f"{drawing.label(name)} at the event"
            )
        ax.set_xlim(left=0)
        ax.locator_params(axis="x", integer=True)
        drawing.grid(ax)
        drawing.legend(ax)
        for text in ax.get_legend().get_texts():
            text.set(**LITERAL)

    return draw
