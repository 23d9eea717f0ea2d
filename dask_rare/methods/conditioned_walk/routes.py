"""Plan a route to each interval of an event, or refuse the event."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.conditioned_walk.aim import Aim
from dask_rare.methods.conditioned_walk.guide import Guide
from dask_rare.methods.conditioned_walk.survey import Survey
from dask_rare.methods.conditioned_walk.table import Table, listed, sliced
from dask_rare.models.mean import ROUNDING, Interval, SampleMean, mean_of

#: The share of the draws that is spread evenly over the intervals, however unlikely they seem.
_EVEN_SHARE = 0.01
#: The most variance of a log-weight that may come from the term's changes within cells.
_MOST_BLUR = 2.0
#: The most walks that may need a term from where the table could not look.
_MOST_UNSEEN = 1e-3
#: The logarithm of a probability that needs no guide.
_COMMON = -1.0


@dataclass(frozen=True)
class Route:
    """How to draw walks whose mean ends in ``interval``.

    ``aim`` is about the terms times ``sign``, and lists the table's cells in the given ``order``.
    Without a ``guide``, all terms but the last are drawn from the twisted law alone.
    """

    interval: Interval
    sign: int
    order: Array
    aim: Aim
    is_in_reach: bool
    guide: Guide | None = None
    #: The logarithm of the probability, as the table has it. Unless guided, it is a bound.
    log_guess: float = -math.inf


@dataclass(frozen=True)
class Plan:
    """``log_rest`` bounds the probability of the intervals that have no route."""

    table: Table
    routes: list[Route]
    log_rest: float

    @property
    def log_guess(self) -> float:
        return float(np.logaddexp.reduce([route.log_guess for route in self.routes]))

    @property
    def shares(self) -> Floats:
        """The chance that a draw takes each route."""
        guesses = np.maximum([route.log_guess for route in self.routes], -1e300)
        return (1 - _EVEN_SHARE) * special.softmax(guesses) + _EVEN_SHARE / len(guesses)


def plan(model: SampleMean, intervals: list[Interval]) -> Plan:
    """Raises ``ValueError`` if the terms do not suit the method."""
    if table := listed(model):
        routes = _routes(model, table, intervals)
    else:
        table, routes = _refined(model, intervals)
    log_rest = -math.inf
    is_known = model.transform is None or table.atoms is not None  # no value hides within a cell
    if is_known and not all(route.is_in_reach for route in routes):
        routes = [route for route in routes if route.is_in_reach]
        log_rest = math.log(model.terms) + table.log_mass_beyond()
    return Plan(table, [_guided(table, route) for route in routes], log_rest)


def _refined(model: SampleMean, intervals: list[Interval]) -> tuple[Table, list[Route]]:
    """A table whose cells are narrow wherever a route goes."""
    survey: Survey | None = Survey.of(model)
    while survey:
        table = sliced(survey)
        routes = _routes(model, table, intervals)
        wanted = [route.order[route.aim.coarse_cells()] for route in routes if route.is_in_reach]
        ranks = np.concatenate([[], *(np.arange(len(cells)) for cells in wanted)])
        cells = np.concatenate([np.empty(0, int), *wanted])[np.argsort(ranks, kind="stable")]
        # The survey lacks the table's first cell, and each cell is halved once.
        survey = survey.halved(cells[np.sort(np.unique(cells, return_index=True)[1])] - 1)
    return table, routes


def _routes(model: SampleMean, table: Table, intervals: list[Interval]) -> list[Route]:
    span, centre = table.span(), _centre(table, model.terms)
    return [_route(model, table, span, centre, interval) for interval in intervals]


def _centre(table: Table, terms: int) -> float:
    """The mean of a term, without the part of a heavy tail that a sum seldom meets."""
    order = np.argsort(table.values)
    values, masses = table.values[order], np.exp(table.log_masses[order])
    ends = np.interp([0.01 / terms, 1 - 0.01 / terms], np.cumsum(masses), values)
    return float(masses @ np.clip(values, *np.where(table.heavy, ends, [-np.inf, np.inf])))


def _route(
    model: SampleMean, table: Table, span: float, centre: float, interval: Interval
) -> Route:
    """A route with its twist, but no guide yet."""
    terms, (low, high) = model.terms, _sums(table, span, model.terms, interval)
    sign = -1 if high - span / 2 < terms * centre else 1
    order = np.argsort(sign * table.values, kind="stable")
    lows, highs = (sign * ends[order] for ends in (table.lows, table.highs)[::sign])
    low, high = (sign * end for end in (low, high)[::sign])
    aim = Aim(
        sign * table.values[order], lows, highs, table.log_masses[order], terms, low, high, span
    )
    is_rare = sign * terms * centre < low + span / 2 < math.inf
    if is_rare and table.heavy[sign > 0]:
        name = f"the transform of {model.law}" if model.transform else model.law
        raise ValueError(
            f"The event needs the {'upper' if sign > 0 else 'lower'} tail of {name}, which is too "
            "heavy for ConditionedWalk: it has no moment generating function. Use Auto."
        )
    overlaps = interval[0] <= table.highs.max() and interval[1] >= table.lows.min()
    is_in_reach = bool(low < math.inf and overlaps)
    if is_in_reach and (is_rare or not any(table.heavy)):
        aim = aim.capped().twisted()
    return Route(interval, sign, order, aim, is_in_reach)


def _guided(table: Table, route: Route) -> Route:
    aim = route.aim
    if not route.is_in_reach:
        return route
    if aim.terms * aim.masses[table.is_open[route.order]].sum() > _MOST_UNSEEN:
        raise ValueError(
            f"The event needs terms further into a tail or a pole than can be computed for "
            f"{table.law}. Use Auto."
        )
    if aim.blur() > _MOST_BLUR:
        raise ValueError("The transform varies too quickly for ConditionedWalk. Use Auto.")
    if aim.terms == 1:
        reaching = aim.log_masses[(aim.highs >= aim.low) & (aim.lows <= aim.high)]
        return replace(route, log_guess=float(np.logaddexp.reduce(reaching)))
    if any(table.heavy) and aim.log_bound > _COMMON:  # no lattice holds an untwisted heavy tail
        return replace(route, log_guess=aim.log_bound)
    if guide := aim.guide():
        return replace(route, guide=guide, log_guess=aim.log_bound + math.log(guide.chance))
    return route


def _sums(table: Table, span: float, terms: int, interval: Interval) -> Interval:
    """The interval as one of sums. Those of evenly spaced terms get half a span to either side."""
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
