"""The network sampler: rounds of independent particle systems, whose spread gives the error bar."""

import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.networks.contraction import Contractions
from dask_rare.methods.zero_variance.networks.cuts import Cuts
from dask_rare.methods.zero_variance.networks.particles import ParticleSystems
from dask_rare.methods.zero_variance.networks.plan import Plan, plan_of
from dask_rare.methods.zero_variance.networks.reachability import ArcCuts, ArcPlan, arc_plan_of
from dask_rare.models.networks.events import Disconnection, Unreachable
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample, capacity, pooled
from dask_rare.sampling import planning
from dask_rare.stats import allowances
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws, merged

_IMPOSSIBLE = "The terminals cannot be cut apart: links that never fail join them."


@record("network")
@dataclass(frozen=True)
class NetworkState:
    """``totals`` has a term per replicate of about ``width`` particles; ``draws`` counts all.

    In a run that ``contracts`` the network, a replicate is one draw.
    """

    width: int = 0
    draws: int = 0
    cuts: int = 0
    is_exact: bool = False
    totals: Draws = field(default_factory=Draws)
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()
    contracts: bool = False

    @property
    def scatter(self) -> float:
        """The replicates' standard deviation over their mean."""
        totals = self.totals
        spread = totals.sampling_error * math.sqrt(totals.count)
        return spread / totals.total if totals.hits else 0.0


@dataclass(frozen=True)
class NetworkSampler(Method):
    """What `ZeroVariance` does for a network. A call is a draw: one particle, through all links."""

    n: int | None = None

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Disconnection)

    def start(self, run: Run) -> NetworkState:
        event = run.subject
        is_whole = event.is_terminal.all() and not isinstance(event, Unreachable)
        return NetworkState(contracts=bool(is_whole) and event.width > tuning.MANY_LINKS)

    def step(self, run: Run, state: NetworkState) -> NetworkState:
        event = run.subject
        is_directed = isinstance(event, Unreachable)
        plan = arc_plan_of(event) if is_directed else plan_of(event, ordered=not state.contracts)
        if not len(plan.failure):
            return _deterministic(run, plan)
        size, width = self._next_round(run, state, plan)
        run.reserve(size)
        if width > state.width:
            state = replace(state, width=width, totals=Draws(), sample=None)
        count = size // state.width
        per_block = max(run.block_size(size, 1) // state.width, 1)
        if state.contracts and not run.chunks:  # its replicates share nothing
            per_block = min(per_block, -(-tuning.CONTRACTED_LINKS // len(plan.failure)))
        edges = size * np.append(np.arange(0, count, per_block), count) // count
        parts = run.collect(_run_block, np.diff(edges).tolist(), plan, count, state.contracts)
        if all(part.is_exact for part in parts):  # earlier rounds could only add error
            state = replace(state, totals=Draws(), is_exact=True)
        state = _combined([state, *parts], run.rng())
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
        settled = state.is_exact or (is_done and state.totals.count > 1)
        obstacle = "the value is exact, and only rounding is left" * state.is_exact
        found, warnings = _estimate(run, state), _warnings(state)
        return Summary(
            found, settled, state.levels, state.sample, warnings, details, obstacle=obstacle
        )

    def _planned(self, run: Run, state: NetworkState) -> int | None:
        """The draws that are wanted whatever the error; None to spend the budget."""
        if self.n or run.goal.rel_error:
            least = tuning.MIN_REPLICATES * max(state.width, tuning.MIN_WIDTH)
            least = tuning.FIRST_CONTRACTIONS if state.contracts else least
            return self.n or int(min(least, state.draws + run.remaining))
        return None if run.goal.max_calls or run.goal.max_time else tuning.DEFAULT_DRAWS

    def _next_round(self, run: Run, state: NetworkState, plan: Plan | ArcPlan) -> tuple[int, int]:
        """Its draws and width. Wider replicates replace all earlier ones, so need as many draws."""
        if state.contracts:
            planned, most = self._planned(run, state), max(tuning.FIRST_CONTRACTIONS, state.draws)
            size = planning.next_size(run, planned, state.draws, _estimate(run, state))
            return _limited(size, most), 1
        wanted = max(tuning.MIN_WIDTH, tuning.WIDTH_PER_NODE * plan.widest)
        if not state.draws:
            size = _limited(min(self.n or math.inf, run.remaining), tuning.MIN_REPLICATES * wanted)
            return size, max(min(wanted, size // tuning.MIN_REPLICATES), 1)
        planned, found = self._planned(run, state), _estimate(run, state)
        size = planning.next_size(run, planned, state.draws, found)
        size = max(
            _limited(size, max(tuning.DEFAULT_DRAWS, state.draws // tuning.ROUND_DIVISOR)),
            state.width,
        )
        if state.scatter > tuning.NOISY:
            wanted = max(wanted, tuning.TILE_VALUES // len(plan.failure))
        width = min(wanted, size // tuning.MIN_REPLICATES)
        is_wider = width >= tuning.MIN_WIDENING * state.width
        return size, width if is_wider and size >= state.totals.count * state.width else state.width


def _limited(draws: float, most: int) -> int:
    """``most`` of the ``draws``; or all, rather than leave a remainder smaller than that."""
    return most if draws > 2 * most else int(draws)


def _deterministic(run: Run, plan: Plan | ArcPlan) -> NetworkState:
    """The exact answer, 0 or 1, where it depends on no random link."""
    value, sample = float(plan.is_certain), None
    if value:
        points = run.subject.inputs.draw(capacity(run.subject.width), run.rng())
        sample = Sample(points, np.zeros(len(points)))
    totals, entry = Draws.of(1, np.zeros(int(value))), {"round": 0, "draws": 0, "value": value}
    return NetworkState(is_exact=True, totals=totals, sample=sample, levels=(entry,))


def _run_block(task: Task, plan: Any, count: int, contracts: bool) -> NetworkState:
    """This block's part of ``count`` replicates, which share the round's draws evenly."""
    task.charge(task.size)
    first, last = (-(-row * count // task.total) for row in (task.start, task.start + task.size))
    widths = np.diff(task.total * np.arange(first, last + 1) // count)
    kind = ArcCuts if isinstance(plan, ArcPlan) else Cuts
    cuts, parts = None if contracts else kind(plan, task.pause), []
    most = tuning.CONTRACTED_LINKS if contracts else tuning.TILE_VALUES
    tiles = min(-(-task.size * len(plan.failure) // most), len(widths))
    for some in np.array_split(widths, tiles):
        draws = int(some.sum())
        replicates = (
            ParticleSystems(cuts, some, task.rng)
            if cuts
            else Contractions(plan, draws, task.rng, task.pause)
        )
        if replicates.log_totals.max() == -np.inf:
            parts.append(NetworkState(0, draws, totals=Draws(len(some))))
            continue
        rows = -(-capacity(task.subject.width) * draws // task.total)
        rows = min(rows, tuning.TRACED * draws) if contracts else rows
        points = task.subject.inputs.draw(rows, task.rng)
        replicates.trace(points)
        sample = Sample(points, np.zeros(rows)).weighing(np.logaddexp.reduce(replicates.log_totals))
        totals = Draws.of(len(some), replicates.log_totals)
        parts.append(NetworkState(0, draws, 0, replicates.is_exact, totals, sample))
    return replace(_combined(parts, task.rng), cuts=cuts.count if cuts else 0)


def _combined(parts: list[NetworkState], rng: np.random.Generator) -> NetworkState:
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


def _warnings(state: NetworkState) -> tuple[str | Diagnosis, ...]:
    if state.is_exact:
        return () if state.totals.hits else (_IMPOSSIBLE,)
    if state.contracts:
        return state.totals.diagnoses(defended=True)
    if state.draws and (state.width < tuning.TOO_NARROW or state.scatter > tuning.TOO_NOISY):
        return (
            f"Sweeps of {state.width:,} draws are too narrow for this network, so the error bar "
            "cannot be trusted. Raise n or max_calls, or lower rel_error.",
        )
    return ()
