"""What the methods for processes share: rounds of a swarm, and one replay for whole paths."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.records import record
from dask_rare.results.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.results.paths import Paths
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling.particles import sizing
from dask_rare.sampling.particles.lineages import Trace
from dask_rare.sampling.particles.pooling import Round, pool
from dask_rare.sampling.particles.system import ParticleSystem, Passage
from dask_rare.sampling.replicates import ancestors
from dask_rare.stats import genealogy

DEFAULT_SIZE = 10_000

#: More than a model's, since these estimates are more skewed: below it, intervals can under-cover.
_FEW_ANCESTORS = 20
_REASON = {False: "The event may come at any step.", True: "The event is at the horizon."}
_NOT_REPEATABLE = (
    "There are no whole paths, because the process moved differently when it was played again. "
    "start and step must take all their random numbers from rng."
)


@record("process_replicate")
@dataclass(frozen=True)
class Replicate:
    """One round under way, with the method's own ``plan`` and its stages' records in ``entries``.

    ``outer`` is the probability of the last known set that holds the event. A finished sweep has an
    ``outcome``, and a ``reason`` if that is only a bound.
    """

    system: ParticleSystem
    plan: Any
    entries: tuple[dict[str, Any], ...] = ()
    outer: Estimate | None = None
    outcome: Estimate | None = None
    reason: str = ""
    pilot_calls: int = 0

    def noting(self, passage: Passage, **entry: Any) -> "Replicate":
        entry = {"round": 0, "level": len(self.entries), **entry}
        entry |= {"fraction": passage.passed / self.system.n, **passage.estimate.figures()}
        return replace(self, entries=(*self.entries, entry))

    def extinct(self, reason: str) -> "Replicate":
        """Ended with no particle left. Only unrelated particles count as independent misses."""
        if self.system.independent:
            return replace(self, outcome=Binomial(0, self.system.n), reason=reason)
        misses = int(ancestors(self.outer)) if self.outer else 0
        return replace(self, outcome=Bound(self.outer, misses), reason=reason)


@record("process")
@dataclass(frozen=True)
class ProcessState:
    """The ``replicate`` under way, and what finished ones left: ``hits`` are rows of ``[t, x]``."""

    replicate: Replicate | None = None
    rounds: tuple[Round, ...] = ()
    plan: Any = None
    entries: tuple[dict[str, Any], ...] = ()
    reason: str = ""
    hits: Sample | None = None
    traced: bool = False
    whole: tuple[Floats, tuple[int, ...]] | None = None


class ParticleMethod(Method):
    """A method with ``n`` particles a round, or None to size rounds by the goal."""

    n: int | None
    paths: int

    def __post_init__(self) -> None:
        self._normalise(paths=checks.whole("paths", self.paths, 0))
        self._normalise(n=checks.size("n", self.n, 2))

    @abstractmethod
    def _plan(self, run: Run, n: int, last: Any) -> Any:
        """The plan for a new round, after a round that ended with the plan ``last``, if any."""

    @abstractmethod
    def _advance(self, run: Run, replicate: Replicate) -> tuple[Replicate, Passage | None]:
        """One leg. A sweep that ends in the event also gives its arrival there."""

    def start(self, run: Run) -> ProcessState:
        run.require_memory(self.n or sizing.FIRST, run.subject.width + 2)
        return ProcessState()

    def step(self, run: Run, state: ProcessState) -> ProcessState:
        replicate, passage = self._advance(run, state.replicate or self._begin(run, state))
        trace = replicate.system.trace
        if trace and (replicate.outcome or replicate.system.stage == trace.lines.shape[1]):
            return replace(state, replicate=None, traced=True, whole=trace.paths())
        if replicate.outcome is None:
            return replace(state, replicate=replicate)
        return self._end(run, state, replicate, passage)

    def _begin(self, run: Run, state: ProcessState) -> Replicate:
        n = self.n or sizing.next_size(run, state.rounds)
        if state.rounds:
            run.reserve(math.inf if not n else state.rounds[-1].calls if self.n else 0)
        lines = not state.traced and (self.n or n <= sizing.MOST_TRACED)
        system = ParticleSystem(n, int(run.rng().integers(2**52)), self.paths if lines else 0)
        return Replicate(system, self._plan(run, n, state.plan))

    def _end(
        self, run: Run, state: ProcessState, replicate: Replicate, passage: Passage | None
    ) -> ProcessState:
        assert replicate.outcome is not None
        system, counts = replicate.system, passage.counts if passage else []
        rounds = (
            *state.rounds,
            Round(system.n, system.calls + replicate.pilot_calls, replicate.outcome),
        )
        hits = pooled([state.hits, *(count.hits for count in counts)], run.rng())
        replay, paths = None, system.paths if passage else 0
        if hits and paths and self.n is None:
            paths = sizing.paths_to_trace(run, rounds, paths, hits.points[:, 0].max())
        if paths:
            lines = [count.lines for count in counts]
            trace = Trace.of(lines, paths, run.subject.width, run.rng())
            replay = Replicate(ParticleSystem(system.n, system.seed, trace=trace), replicate.plan)
        return replace(
            state,
            replicate=replay,
            rounds=rounds,
            plan=replicate.plan,
            entries=state.entries if state.hits else replicate.entries,
            reason=replicate.reason,
            hits=hits,
        )

    def summarise(self, run: Run, state: ProcessState) -> Summary:
        found, entries, replicate = pool(state.rounds), state.entries, state.replicate
        if replicate and not state.rounds:
            found, entries = Bound(replicate.outer), replicate.entries
        settled = bool(state.rounds) and not (replicate and replicate.system.trace)
        if self.n is None and settled:
            settled = replicate is None and not sizing.next_size(run, state.rounds)
        later = (
            {"round": index, "particles": one.n, **one.estimate.figures()}
            for index, one in enumerate(state.rounds[1:], start=1)
        )
        sample, paths = _given_the_event(state)
        warnings, details = _warnings(state, found), self._details(run, state, found)
        return Summary(found, settled, (*entries, *later), sample, warnings, details, paths=paths)

    def _details(self, run: Run, state: ProcessState, found: Estimate) -> dict[str, Any]:
        details: dict[str, Any] = {}
        if self.n is None:
            details = {"chosen": type(self).__name__, "reason": _REASON[run.subject.final]}
        details |= {"rounds": len(state.rounds), "particles": sum(one.n for one in state.rounds)}
        if extinct := sum(not one.estimate.seen() for one in state.rounds):
            details["extinct_rounds"] = extinct
        if isinstance(found, LogStudent):
            details["effective_ancestors"] = round(ancestors(found))
        return details


def _given_the_event(state: ProcessState) -> tuple[Sample | None, Paths | None]:
    if not state.hits:
        return None, None
    points, log_weights = state.hits.points, state.hits.log_weights
    states = points[:, 1:].copy()
    paths = Paths(points[:, 0].astype(int), states, state.hits.weights, *state.whole or ())
    return Sample(states, log_weights), paths


def _warnings(state: ProcessState, found: Estimate) -> tuple[str, ...]:
    if not found.seen():
        return (state.reason,) if state.reason else ()
    messages = genealogy.warnings(found, _FEW_ANCESTORS) if isinstance(found, LogStudent) else ()
    extinct = [one.n for one in state.rounds if not one.estimate.seen()]
    if 10 * sum(extinct) > sum(one.n for one in state.rounds):
        messages += (
            f"{len(extinct)} of {len(state.rounds)} rounds died out before the event, and count "
            "as 0. Larger rounds would be more efficient.",
        )
    return messages + (_NOT_REPEATABLE,) * (state.traced and state.whole is None)
