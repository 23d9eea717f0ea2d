"""Rounds of sweeps, and the error bar from their spread."""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance.networks.cuts import Cuts
from dask_rare.methods.zero_variance.networks.particles import ParticleSystems
from dask_rare.methods.zero_variance.networks.plan import Plan, plan_of
from dask_rare.models.networks.events import Disconnection
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample, capacity, pooled
from dask_rare.sampling import planning
from dask_rare.stats import allowances
from dask_rare.stats.weighted_mean import Draws, merged

DEFAULT_DRAWS = 10_000
#: Sweeps are made narrower rather than fewer than this.
LEAST_REPLICATES = 20
#: A sweep starts with room for a few states per node of the frontier, and for this many at least.
LEAST_WIDTH = 32
_WIDTH_PER_NODE = 4
#: Sweeps that scatter by more than this share of their mean are widened: that cuts their error
#: faster than repeating them does, and their skew with it.
_NOISY = 0.1
#: Sweeps that are this narrow, or that scatter by this much, can miss what matters unnoticed.
_TOO_NARROW, _TOO_NOISY = 8, 0.5
#: Particles times links that are run side by side; their trail is kept for the samples.
_AT_ONCE = 2**21

_IMPOSSIBLE = "The terminals cannot be cut apart: links that never fail join them."


@record("network")
@dataclass(frozen=True)
class NetworkState:
    """``totals`` has a term for each sweep of about ``width``; ``draws`` counts all rounds."""

    width: int = 0
    draws: int = 0
    cuts: int = 0
    is_exact: bool = False
    totals: Draws = field(default_factory=Draws)
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()

    @property
    def scatter(self) -> float:
        """The relative error of one replicate, as the replicates themselves show it."""
        totals = self.totals
        return (
            totals.sampling_error * math.sqrt(totals.count) / totals.total if totals.hits else 0.0
        )


@dataclass(frozen=True)
class NetworkSampler(Method):
    """What `ZeroVariance` does for a network. A call is a draw: one particle, through all links."""

    n: int | None = None

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Disconnection)

    def start(self, run: Run) -> NetworkState:
        return NetworkState()

    def step(self, run: Run, state: NetworkState) -> NetworkState:
        plan = plan_of(run.subject)
        if not len(plan.ends):
            return _foregone(run, plan)
        size, width = self._next_round(run, state, plan)
        run.reserve(size)
        if width > state.width:
            state = replace(state, width=width, totals=Draws(), sample=None)
        count = size // state.width
        per_block = max(run.block_size(size, 1) // state.width, 1)
        edges = size * np.append(np.arange(0, count, per_block), count) // count
        parts = run.collect(_run_block, np.diff(edges).tolist(), plan, count)
        if all(part.is_exact for part in parts):  # earlier rounds could only blur it
            state = replace(state, totals=Draws(), is_exact=True)
        state = _together([state, *parts], run.rng())
        found = _estimate(run, state)
        entry: dict[str, Any] = {"round": len(state.levels), "draws": size, "width": width}
        entry |= {"value": found.point(), "rel_error": found.relative_error()}
        return replace(state, levels=(*state.levels, entry))

    def summarise(self, run: Run, state: NetworkState) -> Summary:
        planned = self._planned(run, state)
        is_spent = planned is None and run.remaining < state.width
        is_done = is_spent or planning.settled(run, planned, state.draws)
        details = {
            "exact": state.is_exact,
            "sweeps": state.totals.count,
            "width": state.width,
            "cuts": state.cuts,
        }
        return Summary(
            _estimate(run, state),
            state.is_exact or (is_done and state.totals.count > 1),
            state.levels,
            state.sample,
            _warnings(state),
            details,
            obstacle="the value is exact, and only rounding is left" * state.is_exact,
        )

    def _planned(self, run: Run, state: NetworkState) -> int | None:
        """The draws that are wanted whatever the error; None to spend the budget."""
        if self.n or run.goal.rel_error:
            least = LEAST_REPLICATES * max(state.width, LEAST_WIDTH)
            return self.n or int(min(least, state.draws + run.remaining))
        return None if run.goal.max_calls or run.goal.max_time else DEFAULT_DRAWS

    def _next_round(self, run: Run, state: NetworkState, plan: Plan) -> tuple[int, int]:
        """Its draws and its width. Wider sweeps replace all earlier ones, so they must be more."""
        wanted = max(LEAST_WIDTH, _WIDTH_PER_NODE * plan.widest_frontier())
        if not state.draws:
            size = _limited(min(self.n or math.inf, run.remaining), LEAST_REPLICATES * wanted)
            return size, max(min(wanted, size // LEAST_REPLICATES), 1)
        size = planning.next_size(
            run, self._planned(run, state), state.draws, _estimate(run, state)
        )
        size = max(_limited(size, max(DEFAULT_DRAWS, state.draws // 2)), state.width)
        if state.scatter > _NOISY:
            wanted = max(wanted, _AT_ONCE // len(plan.ends))
        width = min(wanted, size // LEAST_REPLICATES)
        is_worth_it = width >= 2 * state.width and size >= state.totals.count * state.width
        return size, width if is_worth_it else state.width


def _limited(draws: float, most: int) -> int:
    """``most`` of the ``draws``; or all, rather than leave a small remainder."""
    return most if draws > 2 * most else int(draws)


def _foregone(run: Run, plan: Plan) -> NetworkState:
    """The answer where no link that may or may not fail has a say."""
    value, sample = float(not plan.is_impossible), None
    if value:
        points = run.subject.inputs.draw(capacity(run.subject.width), run.rng())
        sample = Sample(points, np.zeros(len(points)))
    totals, entry = Draws.of(1, np.zeros(int(value))), {"round": 0, "draws": 0, "value": value}
    return NetworkState(is_exact=True, totals=totals, sample=sample, levels=(entry,))


def _run_block(task: Task, plan: Plan, count: int) -> NetworkState:
    """This block's part of ``count`` sweeps, among which the round's draws are shared evenly."""
    task.charge(task.size)
    first, last = (-(-row * count // task.total) for row in (task.start, task.start + task.size))
    widths = np.diff(task.total * np.arange(first, last + 1) // count)
    cuts, parts = Cuts(plan, lambda: task.charge(0)), []
    for some in np.array_split(
        widths, min(-(-task.size * len(plan.ends) // _AT_ONCE), len(widths))
    ):
        replicates, draws = ParticleSystems(cuts, some, task.rng), int(some.sum())
        rows = -(-capacity(task.subject.width) * draws // task.total)
        points = task.subject.inputs.draw(rows, task.rng)
        replicates.trace(points)
        sample = Sample(points, np.zeros(rows)).weighing(np.logaddexp.reduce(replicates.log_totals))
        totals = Draws.of(len(some), replicates.log_totals)
        parts.append(NetworkState(0, draws, 0, replicates.is_exact, totals, sample))
    return replace(_together(parts, task.rng), cuts=cuts.count)


def _together(parts: list[NetworkState], rng: np.random.Generator) -> NetworkState:
    return replace(
        parts[0],
        draws=sum(part.draws for part in parts),
        cuts=sum(part.cuts for part in parts),
        is_exact=all(part.is_exact for part in parts),
        totals=merged(part.totals for part in parts),
        sample=pooled((part.sample for part in parts), rng),
    )


def _estimate(run: Run, state: NetworkState) -> Estimate:
    totals = state.totals
    if state.is_exact and not totals.hits:
        return Bound(LogStudent(-math.inf, 0.0))
    if not state.is_exact and totals.hits < 2:
        return Bound()
    found = totals.log_mean(may_miss=False)
    if state.is_exact:  # but for rounding, of a few logarithms at each link
        rounding = sys.float_info.epsilon * run.subject.width * (1 - found.log_point())
        return LogStudent(found.log_point(), rounding if state.draws else 0.0)
    return found.widened(allowances.unseen_states(totals.count * state.width))


def _warnings(state: NetworkState) -> tuple[str, ...]:
    if state.is_exact:
        return () if state.totals.hits else (_IMPOSSIBLE,)
    if state.draws and (state.width < _TOO_NARROW or state.scatter > _TOO_NOISY):
        return (
            f"Sweeps of {state.width:,} draws are too narrow for this network, so the error bar "
            "cannot be trusted. Raise n or max_calls, or lower rel_error.",
        )
    return ()
