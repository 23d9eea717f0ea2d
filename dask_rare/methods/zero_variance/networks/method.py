"""Rounds of sweeps, and the error bar from their spread."""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.estimates import Bound, Estimate, LogStudent
from dask_rare.methods import batches
from dask_rare.methods.weights import Draws, merged
from dask_rare.methods.zero_variance.networks.cuts import Cuts
from dask_rare.methods.zero_variance.networks.plan import Plan, plan_of
from dask_rare.methods.zero_variance.networks.sweeps import Sweeps
from dask_rare.models.network_events import Disconnection
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sample import Sample, capacity, pooled

DEFAULT_DRAWS = 10_000
#: Sweeps are made narrower rather than fewer than this.
LEAST_SWEEPS = 20
LEAST_WIDTH = 32
#: Particles times links that are run side by side; their trail is kept for the samples.
_AT_ONCE = 2**21

_IMPOSSIBLE = "The terminals cannot be cut apart: links that never fail join them."


@record("network_sweeps")
@dataclass(frozen=True)
class Swept:
    """``totals`` has a term for each sweep of about ``width`` of the ``draws``."""

    width: int = 0
    draws: int = 0
    cuts: int = 0
    is_exact: bool = False
    totals: Draws = field(default_factory=Draws)
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True)
class NetworkSampler(Method):
    """What `ZeroVariance` does for a network. A call is a draw: one particle, through all links."""

    n: int | None = None

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Disconnection)

    def start(self, run: Run) -> Swept:
        return Swept()

    def step(self, run: Run, state: Swept) -> Swept:
        plan = plan_of(run.subject)
        if not len(plan.ends):
            return _foregone(run, plan)
        width = self._width(run, plan)
        if width >= 2 * state.width:  # the first round, or a budget that was far too short till now
            state = Swept(width, levels=state.levels)
        size = self._size(run, state)
        count = size // state.width
        per_block = max(run.block_size(size, 1) // state.width, 1)
        edges = size * np.append(np.arange(0, count, per_block), count) // count
        parts = run.collect(_sweep, np.diff(edges).tolist(), plan, count)
        if all(part.is_exact for part in parts):  # earlier rounds could only blur it
            state = replace(state, totals=Draws(), is_exact=True)
        state = _together([state, *parts], run.rng())
        entry = {"round": len(state.levels), "draws": size, "value": _estimate(run, state).point()}
        return replace(state, levels=(*state.levels, entry))

    def summarise(self, run: Run, state: Swept) -> Summary:
        planned = self._planned(run, state)
        is_spent = planned is None and run.remaining < state.width
        is_done = is_spent or batches.settled(run, planned, state.draws)
        details = {
            "exact": state.is_exact,
            "sweeps": state.totals.count,
            "width": state.width,
            "cuts": state.cuts,
        }
        return Summary(
            _estimate(run, state),
            state.is_exact or (is_done and state.draws > 0),
            state.levels,
            state.sample,
            _warnings(state),
            details,
            final=state.is_exact,
        )

    def _width(self, run: Run, plan: Plan) -> int:
        """Each thinning adds noise, so a sweep has as many particles as there are links."""
        allowed = min(self.n or math.inf, run.remaining) / LEAST_SWEEPS
        return int(max(min(max(len(plan.ends), LEAST_WIDTH), allowed), 1))

    def _planned(self, run: Run, state: Swept) -> int | None:
        """The draws that are wanted whatever the error; None to spend the budget."""
        if self.n or run.goal.rel_error:
            return self.n or LEAST_SWEEPS * state.width
        return None if run.goal.max_calls or run.goal.max_time else DEFAULT_DRAWS

    def _size(self, run: Run, state: Swept) -> int:
        planned = self._planned(run, state)
        size = batches.next_size(run, planned, state.draws, _estimate(run, state))
        most = max(DEFAULT_DRAWS, state.draws // 2)
        size = max(most if size > 2 * most else size, state.width)
        run.reserve(size)
        return size


def _foregone(run: Run, plan: Plan) -> Swept:
    """The answer where no link that may or may not fail has a say."""
    value, sample = float(not plan.is_impossible), None
    if value:
        points = run.subject.inputs.draw(capacity(run.subject.width), run.rng())
        sample = Sample(points, np.zeros(len(points)))
    totals, entry = Draws.of(1, np.zeros(int(value))), {"round": 0, "draws": 0, "value": value}
    return Swept(is_exact=True, totals=totals, sample=sample, levels=(entry,))


def _sweep(task: Task, plan: Plan, count: int) -> Swept:
    """This block's part of ``count`` sweeps, among which the round's draws are shared evenly."""
    task.charge(task.size)
    first, last = (-(-row * count // task.total) for row in (task.start, task.start + task.size))
    widths = np.diff(task.total * np.arange(first, last + 1) // count)
    cuts, parts = Cuts(plan, lambda: task.charge(0)), []
    for some in np.array_split(
        widths, min(-(-task.size * len(plan.ends) // _AT_ONCE), len(widths))
    ):
        sweeps, draws = Sweeps(cuts, some, task.rng), int(some.sum())
        rows = -(-capacity(task.subject.width) * draws // task.total)
        points = task.subject.inputs.draw(rows, task.rng)
        sweeps.trace(points)
        sample = Sample(points, np.zeros(rows)).weighing(np.logaddexp.reduce(sweeps.log_totals))
        totals = Draws.of(len(some), sweeps.log_totals)
        parts.append(Swept(0, draws, 0, sweeps.is_exact, totals, sample))
    return replace(_together(parts, task.rng), cuts=cuts.count)


def _together(parts: list[Swept], rng: np.random.Generator) -> Swept:
    return replace(
        parts[0],
        draws=sum(part.draws for part in parts),
        cuts=sum(part.cuts for part in parts),
        is_exact=all(part.is_exact for part in parts),
        totals=merged(part.totals for part in parts),
        sample=pooled((part.sample for part in parts), rng),
    )


def _estimate(run: Run, state: Swept) -> Estimate:
    totals = state.totals
    if not totals.hits:
        return Bound(LogStudent(-math.inf, 0.0) if state.is_exact else None)
    log_value = totals.probability().log_point()
    if state.is_exact:  # but for rounding, of a few logarithms at each link
        rounding = sys.float_info.epsilon * run.subject.width * (1 - log_value)
        return LogStudent(log_value, rounding if state.draws else 0.0)
    # Sweeps can agree to many digits and all have left out the same unlikely states. A state that
    # is left to chance stands for at most about one particle's share of its sweep, so an outcome
    # too rare to have come up is worth about one draw in all.
    spread = replace(totals, log_scale=0.0).mean().relative_error()
    return LogStudent(log_value, math.hypot(spread, 1 / state.draws), totals.freedom)


def _warnings(state: Swept) -> tuple[str, ...]:
    if state.is_exact:
        return () if state.totals.hits else (_IMPOSSIBLE,)
    return state.totals.warnings()
