"""The proposal: a mixture with one component for each interval of the event."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.conditioned_walk import tuning
from dask_rare.methods.conditioned_walk.h_function import HFunction
from dask_rare.methods.conditioned_walk.table import Grid, Table, continuous_table, discrete_table
from dask_rare.methods.conditioned_walk.twisted_law import TwistedLaw
from dask_rare.models.mean import ROUNDING, Interval, SampleMean, mean_of


@dataclass(frozen=True)
class Component:
    """The proposal for walks whose mean ends in ``interval``.

    ``law`` is that of the terms times ``sign``, and lists the table's cells in the given ``order``.
    Without an h-function ``h``, all terms but the last are independent draws of the twisted law.
    """

    interval: Interval
    sign: int
    order: Array
    law: TwistedLaw
    is_reachable: bool
    h: HFunction | None = None
    #: The log-probability of the interval according to the table. Without ``h`` it is a bound.
    log_approx: float = -math.inf


@dataclass(frozen=True)
class Plan:
    """The mixture. ``log_omitted`` bounds the log-probability of intervals with no component."""

    table: Table
    components: list[Component]
    log_omitted: float

    @property
    def shares(self) -> Floats:
        """The mixture weights: nearly in proportion to the intervals' probabilities."""
        logs = np.maximum([c.log_approx for c in self.components], -1e300)
        return (1 - tuning.EVEN_SHARE) * special.softmax(logs) + tuning.EVEN_SHARE / len(logs)


def plan(model: SampleMean, intervals: list[Interval]) -> Plan:
    """The proposal for a union of intervals. Raises ``ValueError`` for unsuitable terms."""
    table, components = _tabulated(model, intervals)
    log_omitted = -math.inf
    is_known = model.transform is None or table.atoms is not None  # no value hides within a cell
    if is_known and not all(component.is_reachable for component in components):
        components = [component for component in components if component.is_reachable]
        log_omitted = math.log(model.terms) + table.log_mass_beyond()
    return Plan(table, [_with_h(table, component) for component in components], log_omitted)


def _tabulated(model: SampleMean, intervals: list[Interval]) -> tuple[Table, list[Component]]:
    """The table and the components, with cells bisected wherever a twisted law needs it."""
    if listed := discrete_table(model):
        return listed, [_component(model, listed, interval) for interval in intervals]
    grid: Grid | None = Grid.of(model)
    while grid:
        table = continuous_table(grid)
        components = [_component(model, table, interval) for interval in intervals]
        wanted = [c.order[c.law.coarse_cells()] for c in components if c.is_reachable]
        ranks = np.concatenate([[], *(np.arange(len(cells)) for cells in wanted)])
        cells = np.concatenate([np.empty(0, int), *wanted])[np.argsort(ranks, kind="stable")]
        # The grid lacks the table's first cell, and each cell is halved once.
        grid = grid.halved(cells[np.sort(np.unique(cells, return_index=True)[1])] - 1)
    return table, components


def _centre(table: Table, terms: int) -> float:
    """The mean of a term, without the part of a heavy tail that a sum seldom meets."""
    order = np.argsort(table.values)
    values, masses = table.values[order], np.exp(table.log_masses[order])
    tail = tuning.TAIL_VISITS / terms
    ends = np.interp([tail, 1 - tail], np.cumsum(masses), values)
    return float(masses @ np.clip(values, *np.where(table.heavy, ends, [-np.inf, np.inf])))


def _component(model: SampleMean, table: Table, interval: Interval) -> Component:
    """A component with its twist, but no h-function yet."""
    terms, span, centre = model.terms, table.span(), _centre(table, model.terms)
    low, high = _sums(table, span, terms, interval)
    sign = -1 if high - span / 2 < terms * centre else 1
    order = np.argsort(sign * table.values, kind="stable")
    lows, highs = (sign * ends[order] for ends in (table.lows, table.highs)[::sign])
    low, high = (sign * end for end in (low, high)[::sign])
    values, log_masses = sign * table.values[order], table.log_masses[order]
    law = TwistedLaw(values, lows, highs, log_masses, terms, low, high, span)
    is_rare = sign * terms * centre < low + span / 2 < math.inf
    if is_rare and table.heavy[sign > 0]:
        name = f"the transform of {model.law}" if model.transform else model.law
        raise ValueError(
            f"The event needs the {'upper' if sign > 0 else 'lower'} tail of {name}, which is too "
            "heavy for ConditionedWalk: it has no moment generating function. Use Auto."
        )
    overlaps = interval[0] <= table.highs.max() and interval[1] >= table.lows.min()
    is_reachable = bool(low < math.inf and overlaps)
    if is_reachable and (is_rare or not any(table.heavy)):
        law = law.capped().twisted()
    return Component(interval, sign, order, law, is_reachable)


def _with_h(table: Table, component: Component) -> Component:
    """The component with its h-function, if it needs one. Refuses a table that is too coarse."""
    law = component.law
    if not component.is_reachable:
        return component
    if law.terms * law.masses[table.is_open[component.order]].sum() > tuning.MAX_UNTABULATED:
        raise ValueError(
            f"The event needs terms further into a tail or a pole than can be computed for "
            f"{table.law}. Use Auto."
        )
    if law.cell_variance() > tuning.MAX_CELL_VARIANCE:
        raise ValueError("The transform varies too quickly for ConditionedWalk. Use Auto.")
    if law.terms == 1:
        reaching = law.log_masses[(law.highs >= law.low) & (law.lows <= law.high)]
        return replace(component, log_approx=float(np.logaddexp.reduce(reaching)))
    # No lattice can hold an untwisted heavy tail.
    if any(table.heavy) and law.log_bound > tuning.LOG_COMMON:
        return replace(component, log_approx=law.log_bound)
    if h := law.h_function():
        return replace(component, h=h, log_approx=law.log_bound + math.log(h.chance))
    return component


def _sums(table: Table, span: float, terms: int, interval: Interval) -> Interval:
    """The interval for the sum. On a lattice its ends fall halfway between possible sums."""
    low, high = interval
    if not span:
        return low * terms, high * terms
    origin = float(table.values[np.argmax(table.log_masses)])
    size = float(np.exp(table.log_masses) @ np.abs(table.values))

    def end(mean: float, side: int) -> float:
        if not abs(place := terms * (mean - origin) / span) < 1e15:
            return math.copysign(math.inf, mean)
        nearest = terms * origin + span * round(place)
        sizes = np.array(max(terms * size, abs(nearest)))
        rounded = float(mean_of(nearest - side * ROUNDING / 2 * sizes, sizes, terms))
        for extreme in table.values.min(), table.values.max():
            rounded = extreme if abs(nearest - terms * extreme) < span / 2 else rounded
        return nearest + side * span * (0.5 if side * rounded <= side * mean else -0.5)

    first, last = end(low, -1), end(high, 1)
    return (first, last) if last - first > span / 2 else (math.inf, math.inf)
