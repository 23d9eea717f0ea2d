"""Draw walks along a route, a term at a time, with the exact weight of every draw."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.conditioned_walk.aim import Aim
from dask_rare.methods.conditioned_walk.routes import Route
from dask_rare.methods.conditioned_walk.table import Table
from dask_rare.models import usercode
from dask_rare.models.mean import ROUNDING, SampleMean, mean_of

#: The share of last terms that ignore the interval, in case the table misjudges what reaches it.
UNAIMED = 0.01
_SURPRISE = (
    "The transform gave values that its table does not show: it has very narrow features, or is "
    "not a function of each draw alone. The error bar cannot be trusted if those matter."
)
_LARGEST_BELOW_ONE = 1 - 2.0**-32  # also after a row's number is added


@dataclass(frozen=True)
class Walks:
    """The mean and the log-weight of every walk, and the draws of the first few."""

    means: Floats
    log_weights: Floats
    paths: Floats


class _RunningSums:
    """Running sums that end in the same means as the model's own score."""

    def __init__(self, n: int) -> None:
        self.totals, self.lost, self.sizes = np.zeros((3, n))
        self.least, self.greatest = np.full(n, np.inf), np.full(n, -np.inf)

    def add(self, values: Floats) -> None:
        with np.errstate(invalid="ignore"):
            self.lost += (self.totals - (self.totals + values)) + values
            self.totals += values
        self.sizes += np.abs(values)
        np.minimum(self.least, values, out=self.least)
        np.maximum(self.greatest, values, out=self.greatest)

    def means(self, terms: int) -> Floats:
        means = mean_of(self.totals + np.nan_to_num(self.lost), self.sizes, terms)
        return np.clip(means, self.least, self.greatest)


def walk(task: Task, model: SampleMean, table: Table, route: Route, n: int, kept: int) -> Walks:
    sums, log_weights, paths = _RunningSums(n), np.zeros(n), np.empty((kept, model.terms))
    leeway = _leeway(table, route)
    for count, (ranks, log_ratios) in enumerate(_choices(route, sums.totals, task.rng)):
        task.charge(0)  # a long walk must notice the deadline
        cells = route.order[ranks]
        x = table.draw(cells, task.rng, task.warn)
        values = _values(model, x)
        if model.transform and (np.abs(values - table.values[cells]) > leeway[cells]).any():
            task.warn(_SURPRISE)
        paths[:, count] = x[:kept]
        sums.add(values)
        log_weights -= log_ratios
    return Walks(sums.means(model.terms), log_weights, paths)


def _leeway(table: Table, route: Route) -> Floats:
    """How far a term may be from its cell's value, if the table has missed nothing that matters."""
    values, masses = route.aim.values, route.aim.masses
    spread = masses @ np.abs(values - masses @ values)
    leeway = 2 * (table.highs - table.lows) + spread / 4 + 1e-6 * np.abs(table.values)
    return np.where(table.is_open, np.inf, leeway)


def _values(model: SampleMean, x: Floats) -> Floats:
    values = usercode.call("The transform", model.values, x.copy())
    if (failed := np.isnan(values)).any():
        raise ModelError(f"The transform returned NaN at x={x[failed][0]}.")
    return values


def _choices(
    route: Route, totals: Floats, rng: np.random.Generator
) -> Iterator[tuple[Array, Floats]]:
    """Each term's cells, and their chances over their masses. The caller keeps ``totals`` fresh."""
    aim = route.aim
    if route.guide:
        yield from _guided(route, totals, rng)
    else:
        running = np.cumsum(aim.masses)
        for _ in range(aim.terms - 1):
            cells = _drawn(running, len(totals), rng)
            yield cells, aim.log_ratios[cells]
    yield _last(aim, route.sign * totals, rng)


def _drawn(running: Floats, n: int, rng: np.random.Generator) -> Array:
    return np.searchsorted(running, running[-1] * rng.random(n), "right")


def _guided(
    route: Route, totals: Floats, rng: np.random.Generator
) -> Iterator[tuple[Array, Floats]]:
    """A cell's chance is its twisted mass times the guide's chance from where it would lead."""
    aim, guide = route.aim, route.guide
    assert guide
    lattice = guide.lattice
    keys, owners = lattice.choices(aim.masses)
    for count, outlook in zip(range(aim.terms - 1), guide.outlooks(), strict=False):
        low, high = guide.lows[count], guide.highs[count]
        places = np.rint((route.sign * totals - count * lattice.origin) / lattice.step)
        places = np.fmax(np.minimum(places, high), low).astype(np.intp) - low
        points, sums = _points(outlook, lattice.kernel, places, rng)
        cells = owners[np.searchsorted(keys, points + _uniform(len(points), rng), "right")]
        reached, above = places + lattice.below[cells], lattice.above[cells]
        chances = (1 - above) * outlook[reached] + above * outlook[reached + 1]
        yield cells, aim.log_ratios[cells] + np.log(chances / sums)


def _uniform(n: int, rng: np.random.Generator) -> Floats:
    return np.minimum(rng.random(n), _LARGEST_BELOW_ONE)


def _points(
    outlook: Floats, kernel: Floats, places: Array, rng: np.random.Generator
) -> tuple[Array, Floats]:
    """A lattice step for each walk, and its law's normaliser. Walks at one place share the law."""
    is_taken = np.bincount(places) > 0
    rows = (np.cumsum(is_taken) - 1)[places]
    running = sliding_window_view(outlook, len(kernel))[np.flatnonzero(is_taken)]
    running *= kernel
    np.cumsum(running, axis=1, out=running)
    sums = running[:, -1].copy()
    running /= sums[:, None]
    running += np.arange(len(sums))[:, None]
    found = np.searchsorted(running.ravel(), rows + _uniform(len(rows), rng), "right")
    return found - rows * len(kernel), sums[rows]


def _last(aim: Aim, totals: Floats, rng: np.random.Generator) -> tuple[Array, Floats]:
    """The last term has the law's own shape, on just the cells that can end in the interval."""
    n = len(totals)
    first, stop = _reaching(aim, np.nan_to_num(totals))
    depths = np.r_[-np.logaddexp.accumulate(aim.log_masses[::-1])[::-1], np.inf]
    with np.errstate(invalid="ignore"):
        shares = -np.expm1(depths[first] - depths[np.maximum(stop, first)])
    can_aim = shares > 1e-9  # of the tail from the first cell on; less is lost in rounding
    shares = np.where(can_aim, shares, 1.0)
    aimed = np.searchsorted(depths, depths[first] - np.log1p(-shares * rng.random(n)), "right") - 1
    is_aimed = can_aim & (rng.random(n) >= UNAIMED)
    cells = np.where(
        is_aimed, np.clip(aimed, first, stop - 1), _drawn(np.cumsum(aim.masses), n, rng)
    )
    is_inside = can_aim & (first <= cells) & (cells < stop)
    return cells, np.logaddexp(
        np.where(is_inside, depths[first] + np.log((1 - UNAIMED) / shares), -np.inf),
        np.where(can_aim, np.log(UNAIMED), 0.0) + aim.log_ratios[cells],
    )


def _reaching(aim: Aim, totals: Floats) -> tuple[Array, Array]:
    """For each walk, the run of cells that holds all those that can end it in the interval."""
    matters = aim.masses > 1e-14  # wide cells far in the tails would only blunt the aim
    highs = np.maximum.accumulate(np.where(matters, aim.highs, aim.values))
    lows = np.minimum.accumulate(np.where(matters, aim.lows, aim.values)[::-1])[::-1]
    slack = ROUNDING * np.minimum(np.abs(totals), 1e300)
    first = np.searchsorted(highs, aim.low - totals - slack)
    return first, np.searchsorted(lows, aim.high - totals + slack, "right")
