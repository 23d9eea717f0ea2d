"""Simulate walks from one component of the proposal, with their exact likelihood ratios."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.conditioned_walk import tuning
from dask_rare.methods.conditioned_walk.proposal import Component
from dask_rare.methods.conditioned_walk.table import Table
from dask_rare.methods.conditioned_walk.twisted_law import TwistedLaw
from dask_rare.models import usercode
from dask_rare.models.mean import ROUNDING, mean_of

#: A cell for each walk, and the log of its proposal probability over its original one.
Cells = tuple[Array, Floats]

_MISSED_FEATURE = (
    "The transform gave values that its table does not show: it has very narrow features, or is "
    "not a function of each draw alone. The error bar cannot be trusted if those matter."
)
_LARGEST_BELOW_ONE = 1 - 2.0**-32  # also after a row's number is added


class _RunningSums:
    """Compensated partial sums, whose means are rounded as the model's own score is."""

    def __init__(self, n: int) -> None:
        self.totals, self.compensation, self.sizes = np.zeros((3, n))
        self.least, self.greatest = np.full(n, np.inf), np.full(n, -np.inf)

    def add(self, values: Floats) -> None:
        with np.errstate(invalid="ignore"):
            self.compensation += (self.totals - (self.totals + values)) + values
            self.totals += values
        self.sizes += np.abs(values)
        np.minimum(self.least, values, out=self.least)
        np.maximum(self.greatest, values, out=self.greatest)

    def means(self, terms: int) -> Floats:
        means = mean_of(self.totals + np.nan_to_num(self.compensation), self.sizes, terms)
        return np.clip(means, self.least, self.greatest)


def walk(task: Task, table: Table, component: Component, n: int, kept: int) -> tuple[Floats, ...]:
    """The means and log-weights of ``n`` walks, and the inputs of the first ``kept``."""
    model = task.subject.models[0]
    sums, log_weights, paths = _RunningSums(n), np.zeros(n), np.empty((kept, model.terms))
    tolerances = _tolerances(table, component)
    for count, (ranks, log_ratios) in enumerate(_draw_cells(component, sums.totals, task.rng)):
        task.charge(0)  # a long walk must notice the deadline
        cells = component.order[ranks]
        x = table.draw(cells, task.rng, task.warn)
        values = usercode.call("The transform", model.values, x.copy())
        if (failed := np.isnan(values)).any():
            raise ModelError(f"The transform returned NaN at x={x[failed][0]}.")
        if model.transform and (np.abs(values - table.values[cells]) > tolerances[cells]).any():
            task.warn(_MISSED_FEATURE)
        paths[:, count] = x[:kept]
        sums.add(values)
        log_weights -= log_ratios
    return sums.means(model.terms), log_weights, paths


def _tolerances(table: Table, component: Component) -> Floats:
    """How far a term may be from its cell's value, if the table has missed no feature."""
    values, masses = component.law.values, component.law.masses
    spread = tuning.DEVIATIONS * (masses @ np.abs(values - masses @ values))
    widths = tuning.CELL_WIDTHS * (table.highs - table.lows)
    return np.where(table.is_open, np.inf, widths + spread + 1e-6 * np.abs(table.values))


def _draw_cells(component: Component, totals: Floats, rng: np.random.Generator) -> Iterator[Cells]:
    """The cells of each term in turn. The caller updates the partial sums ``totals`` in place."""
    law = component.law
    if component.h:
        yield from _draw_by_h(component, totals, rng)
    else:
        running = np.cumsum(law.masses)
        for _ in range(law.terms - 1):
            cells = _draw_from(running, len(totals), rng)
            yield cells, law.log_ratios[cells]
    yield _draw_last(law, component.sign * totals, rng)


def _draw_from(running: Floats, n: int, rng: np.random.Generator) -> Array:
    return np.searchsorted(running, running[-1] * rng.random(n), "right")


def _draw_by_h(component: Component, totals: Floats, rng: np.random.Generator) -> Iterator[Cells]:
    """All terms but the last, from ``q(cell | s) ∝ twisted(cell) * h_{k+1}(s + value)``."""
    law, h = component.law, component.h
    assert h
    lattice = h.lattice
    keys, owners = lattice.choices(law.masses)
    for count, h_next in zip(range(law.terms - 1), h.next_rows(), strict=False):
        low, high = h.lows[count], h.highs[count]
        places = np.rint((component.sign * totals - count * lattice.origin) / lattice.step)
        places = np.fmax(np.minimum(places, high), low).astype(np.intp) - low
        points, sums = _draw_steps(h_next, lattice.kernel, places, rng)
        cells = owners[np.searchsorted(keys, points + _uniform(len(points), rng), "right")]
        reached, above = places + lattice.below[cells], lattice.above[cells]
        chances = (1 - above) * h_next[reached] + above * h_next[reached + 1]
        yield cells, law.log_ratios[cells] + np.log(chances / sums)


def _uniform(n: int, rng: np.random.Generator) -> Floats:
    return np.minimum(rng.random(n), _LARGEST_BELOW_ONE)


def _draw_steps(
    h_next: Floats, kernel: Floats, places: Array, rng: np.random.Generator
) -> tuple[Array, Floats]:
    """A lattice step for each walk, and its law's normalising constant.

    Walks at the same lattice point share one cumulative distribution.
    """
    is_taken = np.bincount(places) > 0
    rows = (np.cumsum(is_taken) - 1)[places]
    running = sliding_window_view(h_next, len(kernel))[np.flatnonzero(is_taken)]
    running *= kernel
    np.cumsum(running, axis=1, out=running)
    sums = running[:, -1].copy()
    running /= sums[:, None]
    running += np.arange(len(sums))[:, None]
    found = np.searchsorted(running.ravel(), rows + _uniform(len(rows), rng), "right")
    return found - rows * len(kernel), sums[rows]


def _draw_last(law: TwistedLaw, totals: Floats, rng: np.random.Generator) -> Cells:
    """The last term: the original law, conditioned on the cells that can end in the interval.

    A small defensive share comes from the twisted law instead.
    """
    n = len(totals)
    first, stop = _reaching(law, np.nan_to_num(totals))
    hazards = np.r_[-np.logaddexp.accumulate(law.log_masses[::-1])[::-1], np.inf]
    with np.errstate(invalid="ignore"):
        shares = -np.expm1(hazards[first] - hazards[np.maximum(stop, first)])
    can_reach = shares > 1e-9  # of the tail from the first cell on; less is lost in rounding
    shares = np.where(can_reach, shares, 1.0)
    drawn = hazards[first] - np.log1p(-shares * rng.random(n))
    conditioned = np.searchsorted(hazards, drawn, "right") - 1
    is_conditioned = can_reach & (rng.random(n) >= tuning.DEFENSIVE_SHARE)
    defensive = _draw_from(np.cumsum(law.masses), n, rng)
    cells = np.where(is_conditioned, np.clip(conditioned, first, stop - 1), defensive)
    is_inside = can_reach & (first <= cells) & (cells < stop)
    log_inside = hazards[first] + np.log((1 - tuning.DEFENSIVE_SHARE) / shares)
    log_defensive = np.where(can_reach, np.log(tuning.DEFENSIVE_SHARE), 0.0) + law.log_ratios[cells]
    return cells, np.logaddexp(np.where(is_inside, log_inside, -np.inf), log_defensive)


def _reaching(law: TwistedLaw, totals: Floats) -> tuple[Array, Array]:
    """For each walk, a range of cells that includes all that can end it in the interval."""
    matters = law.masses > 1e-14  # wide cells far in the tails would only lengthen the range
    highs = np.maximum.accumulate(np.where(matters, law.highs, law.values))
    lows = np.minimum.accumulate(np.where(matters, law.lows, law.values)[::-1])[::-1]
    slack = ROUNDING * np.minimum(np.abs(totals), 1e300)
    first = np.searchsorted(highs, law.low - totals - slack)
    return first, np.searchsorted(lows, law.high - totals + slack, "right")
