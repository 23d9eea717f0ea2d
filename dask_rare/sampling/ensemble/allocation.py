"""Where an ensemble puts its particles, and how that is learnt from the paths that reach the event.

A *feature* is a way to rank states: a score, the importance function, a linear forecast, or either
end of a coordinate. If ``S`` is the weight of the particles that rank at least as high as one, its
*depth* is ``-log(S + floor)``. No state is worth more than 1, so with a floor near the event's
probability, what lies deeper cannot matter.

Copies in proportion to ``weight / (S + floor)`` spread particles evenly over the depths. A
defensive share is spread so for every feature, which keeps a route alive however far behind its
score is. The rest follow the depths at which the ancestors of earlier hits stood, as in the
weight-window generator of Booth and Hendricks (1984).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from dask_rare.arrays import Array, Floats
from dask_rare.models.process_events import ProcessEvent
from dask_rare.records import record
from dask_rare.sampling.ensemble import tuning
from dask_rare.sampling.ensemble.forecasts import bounded, discriminant
from dask_rare.sampling.particles import placement
from dask_rare.sampling.particles.tuning import PATIENCE


def table_times(event: ProcessEvent) -> Array:
    """The steps at which the allocation may change."""
    horizon = event.process.horizon
    even = placement.selection_times(horizon) if horizon else ()
    count = 0 if event.final else math.log(horizon or PATIENCE) / math.log(tuning.TIME_RATIO)
    early = (tuning.TIME_RATIO ** np.arange(math.ceil(count))).astype(np.int64)
    return np.unique([0, *even, *early])


def feature_count(event: ProcessEvent) -> int:
    return len(event.parts) + 1 + tuning.FORECASTS + 2 * coordinates(event)


def coordinates(event: ProcessEvent) -> int:
    return event.width * (event.width <= tuning.MOST_COORDINATES)


def has_forecast(event: ProcessEvent) -> bool:
    return 1 < event.width <= tuning.MOST_FORECAST


def tail_weights(
    event: ProcessEvent, x: Array, t: Array, weights: Floats, directions: Iterable[Floats]
) -> dict[int, Floats]:
    """``S`` of each particle, for each feature that says something of its own now, by number."""
    first, found = len(event.parts) + 1 + tuning.FORECASTS, {}
    columns = x.T[: coordinates(event)].astype(float, order="C")
    for number, column in enumerate(columns):
        if column.min() < column.max():
            found[first + 2 * number], found[first + 2 * number + 1] = _both_tails(column, weights)
    others = dict(enumerate(part.score(x, t) for part in event.parts))
    if event.process.importance:
        others[len(event.parts)] = event.importance(x, t)
    for number, direction in enumerate(directions, len(event.parts) + 1):
        if direction.any():
            others[number] = bounded(x) @ direction
    for number, values in others.items():
        if not any(np.array_equal(values, column) for column in columns) or not found:
            found[number] = _both_tails(values, weights)[0]
    return found


def _both_tails(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The weight at or above each value, and that at or below it."""
    ranks = _ranks(values)
    mass: Array = np.bincount(ranks, weights)
    return mass[::-1].cumsum()[::-1].take(ranks), mass.cumsum().take(ranks)


def _ranks(values: Floats) -> Array:
    """Small whole numbers in the order of the values, with ties alike. Counts need no sorting."""
    least, most = float(values.min()), float(values.max())
    if most - least < len(values) and least.is_integer() and most.is_integer():
        ranks = (values - least).astype(np.intp)
        if (ranks + least == values).all():
            return ranks
    order, ranks = values.argsort(), np.zeros(len(values), dtype=np.intp)
    ordered = values.take(order)
    ranks[order[1:]] = (ordered[1:] != ordered[:-1]).cumsum()
    return ranks


@record("ensemble_lessons")
@dataclass(frozen=True, eq=False)
class Lessons:
    """Sums over the ancestors of hits, by time, each counted by its descendants' weight.

    ``visits`` is by the feature in which the ancestor lay deepest, and by that depth. ``shifts``
    sums their distances from the population's mean, and ``spreads`` its covariance. ``draws``
    is by the cells of the most extreme step on the way.
    """

    visits: Floats
    shifts: Floats
    spreads: Floats
    draws: Floats

    @classmethod
    def empty(cls, event: ProcessEvent, times: int, draws: Floats) -> "Lessons":
        width = event.width * (has_forecast(event) and not event.final)
        shapes = (feature_count(event), tuning.DEPTH_BINS), (width,), (width, width)
        visits, shifts, spreads = (np.zeros((times, *shape)) for shape in shapes)
        return cls(visits, shifts, spreads, draws)

    def plus(self, other: "Lessons", factor: float) -> "Lessons":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Lessons(*(mine + factor * theirs for mine, theirs in pairs))


@dataclass
class Snapshot:
    """The particles at one of the table's times, and the weight of the hits that stem from each."""

    parents: Array
    cells: Array
    depths: Floats
    x: Array | None
    weights: Floats
    credit: Floats


def lessons_of(
    event: ProcessEvent, times: int, snapshots: list[Snapshot], draws: Floats
) -> Lessons:
    """What one ensemble shows, for a total weight of 1 in the event."""
    total = float(draws[0].sum()) or 1.0
    found, later = Lessons.empty(event, times, draws / total), None
    for time, one in reversed([*enumerate(snapshots)]):
        if later:
            one.credit += np.bincount(later.parents, later.credit, len(one.credit))
        later, credit = one, one.credit / total
        found.visits[time].flat = np.bincount(one.cells, credit, found.visits[time].size)
        if one.x is not None and not event.final:
            x, shares = bounded(one.x), one.weights / one.weights.sum()
            x -= shares @ x
            # Most paths that are to hit at some later step are still in the bulk, and show nothing.
            credit = credit * one.depths**2
            found.shifts[time], found.spreads[time] = credit @ x, credit.sum() * (shares * x.T) @ x
    return found


@dataclass(frozen=True, eq=False)
class Allocation:
    """The ``density`` of particles by time, feature and depth, the forecasts, and where to draw."""

    floor: float
    bin_width: float
    density: Floats | None = None
    directions: Floats | None = None
    draws: Floats | None = None
    #: The share of the event that comes by a rare draw.
    jumps: float = 0.0

    def taught(self, event: ProcessEvent, lessons: Lessons) -> "Allocation":
        """The density is the root of the smoothed visits, which is kind to routes seldom seen."""
        visits, directions = lessons.visits, self.directions
        if not event.final:
            times = table_times(event)
            spans = np.diff(times, append=times[-1] + 1)
            usual = np.tensordot(spans, visits, 1)
            usual = visits.sum(axis=(1, 2), keepdims=True) * usual / (usual.sum() or 1.0)
            visits = visits + tuning.SHARED_TIMES * (usual - visits)
            if has_forecast(event):
                sums = (np.tensordot(spans, x, 1) for x in (lessons.shifts, lessons.spreads))
                directions = np.tile(discriminant(*sums), (len(times), 1, 1))
        density = np.sqrt(ndimage.gaussian_filter(visits, (1, 0, tuning.SMOOTHING), mode="nearest"))
        ends = lessons.draws[:, 1:].reshape(len(lessons.draws), 2, -1)
        first = math.ceil(math.log(tuning.TAIL / tuning.JUMP_TAIL) / self.bin_width)
        jumps = float(ends[:, :, first:].sum(axis=(1, 2)).max() / lessons.draws[0].sum())
        ends = ndimage.gaussian_filter1d(ends, tuning.SMOOTHING).reshape(len(ends), -1)
        draws = np.sqrt(np.column_stack([lessons.draws[:, 0], ends]))
        draws /= draws.sum(axis=1, keepdims=True)
        return replace(self, density=density, directions=directions, draws=draws, jumps=jumps)

    def bins(self, depths: Floats) -> Array:
        return (depths / self.bin_width).clip(0, tuning.DEPTH_BINS - 1).astype(np.intp)
