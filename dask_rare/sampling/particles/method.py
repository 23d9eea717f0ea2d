"""What the methods for processes share: independent rounds, and one replay for whole paths."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.records import record
from dask_rare.results.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.results.paths import Paths
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling.particles import sizing, tuning
from dask_rare.sampling.particles.lineages import Trace
from dask_rare.sampling.particles.system import ParticleSystem, Passage
from dask_rare.sampling.replicates import Replicates
from dask_rare.stats import allowances, genealogy
from dask_rare.stats.diagnoses import Diagnosis

_REASON = {False: "The event may come at any step.", True: "The event is at the horizon."}
_NOT_REPEATABLE = (
    "There are no whole paths, because the process moved differently when it was played again. "
    "start and step must take all their random numbers from rng."
)


@record("process_replicate")
@dataclass(frozen=True)
class Replicate:
    """One round under way, with the method's own ``plan`` and its stages' records in ``entries``.

    ``outer`` is the probability of the last known set that holds the event. A finished round has an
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
        """With a record, for ``result.levels``, of the stage just finished."""
        entry = {"round": 0, "level": len(self.entries), **entry}
        entry |= {"fraction": passage.passed / self.system.n, **passage.estimate.figures()}
        return replace(self, entries=(*self.entries, entry))

    def extinct(self, reason: str) -> "Replicate":
        """Ended with no particle left. Only unrelated particles count as independent misses."""
        if self.system.independent:
            return replace(self, outcome=Binomial(0, self.system.n), reason=reason)
        misses = int(genealogy.ancestors(self.outer)) if self.outer else 0
        return replace(self, outcome=Bound(skewed(self.outer), misses), reason=reason)


@record("process")
@dataclass(frozen=True)
class ProcessState:
    """The ``replicate`` under way, and the finished ``rounds``, whose sample is of ``[t, x]``."""

    replicate: Replicate | None = None
    rounds: Replicates = field(default_factory=Replicates)
    plan: Any = None
    entries: tuple[dict[str, Any], ...] = ()
    reason: str = ""
    traced: bool = False
    whole: tuple[Floats, tuple[int, ...]] | None = None


class ParticleMethod(Method):
    """A method with ``n`` particles a round, or None to size rounds by the goal."""

    n: int | None
    paths: int

    def __post_init__(self) -> None:
        paths = checks.whole("paths", self.paths, 0, checks.MOST_PATHS)
        self._normalise(paths=paths, n=checks.size("n", self.n, 2))

    @abstractmethod
    def _plan(self, run: Run, n: int, last: Any) -> Any:
        """The plan for a new round, after a round that ended with the plan ``last``, if any."""

    @abstractmethod
    def _advance(self, run: Run, replicate: Replicate) -> tuple[Replicate, Passage | None]:
        """One segment. A round that ends in the event also returns its last `Passage`."""

    def start(self, run: Run) -> ProcessState:
        run.require_memory(self.n or tuning.FIRST, run.subject.width + 2)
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
        n = self.n or sizing.first_size(run)
        if state.rounds and self.n:
            run.reserve(state.rounds.calls[-1])
        elif state.rounds:
            n = sizing.next_size(run, state.rounds, self.summarise(run, state))
        lines = not state.traced and (self.n or n <= tuning.MOST_TRACED)
        system = ParticleSystem(n, int(run.rng().integers(2**52)), self.paths if lines else 0)
        return Replicate(system, self._plan(run, n, state.plan))

    def _end(
        self, run: Run, state: ProcessState, replicate: Replicate, passage: Passage | None
    ) -> ProcessState:
        system, counts = replicate.system, passage.counts if passage else []
        hits = pooled((count.hits for count in counts), run.rng())
        calls = system.calls + replicate.pilot_calls
        state = replace(
            state,
            replicate=None,
            rounds=state.rounds.add(run, system.n, calls, replicate.outcome, hits),
            plan=replicate.plan,
            entries=state.entries if state.rounds.sample else replicate.entries,
            reason=replicate.reason,
        )
        paths = system.paths if hits else 0
        if hits and paths and self.n is None:
            summary, steps = self.summarise(run, state), hits.points[:, 0].max()
            paths = sizing.paths_to_trace(run, state.rounds, summary, paths, steps)
        if not paths:
            return state
        trace = Trace.of([count.lines for count in counts], paths, run.subject.width, run.rng())
        replay = ParticleSystem(system.n, system.seed, trace=trace)
        return replace(state, replicate=Replicate(replay, replicate.plan))

    def summarise(self, run: Run, state: ProcessState) -> Summary:
        rounds, entries, replicate = state.rounds, state.entries, state.replicate
        found = skewed(rounds.estimate)
        if replicate and not rounds:
            found, entries = Bound(skewed(replicate.outer)), replicate.entries
        settled = bool(rounds) and not (replicate and replicate.system.trace)
        if self.n is None and settled:
            settled = replicate is None and sizing.is_over(run, rounds, found)
        sample, paths = given_the_event(rounds, state.whole)
        warnings, details = _warnings(state, found), self._details(run, state, found)
        levels = (*entries, *rounds.records)
        return Summary(found, settled, levels, sample, warnings, details, paths=paths)

    def _details(self, run: Run, state: ProcessState, found: Estimate) -> dict[str, Any]:
        details: dict[str, Any] = {}
        if self.n is None:
            details = {"chosen": type(self).__name__, "reason": _REASON[run.subject.final]}
        details |= {"rounds": len(state.rounds), "particles": state.rounds.particles}
        if extinct := sum(not one.seen() for one in state.rounds.estimates):
            details["extinct_rounds"] = extinct
        if isinstance(found, LogStudent):
            details["effective_ancestors"] = round(genealogy.ancestors(found))
        return details


def given_the_event(
    rounds: Replicates, whole: tuple[Floats, tuple[int, ...]] | None
) -> tuple[Sample | None, Paths | None]:
    """The sample of the states at which the event occurs, and the paths that lead there."""
    if not (hits := rounds.sample):
        return None, None
    states = hits.points[:, 1:].copy()
    paths = Paths(hits.points[:, 0].astype(int), states, hits.weights, *whole or ())
    return Sample(states, hits.log_weights), paths


def _warnings(state: ProcessState, found: Estimate) -> tuple[str | Diagnosis, ...]:
    if not found.seen():
        return (state.reason,) if state.reason else ()
    rounds = state.rounds
    messages: tuple[str | Diagnosis, ...] = genealogy.diagnoses(found, tuning.FEW_ANCESTORS)
    extinct = [n for n, one in zip(rounds.sizes, rounds.estimates, strict=True) if not one.seen()]
    if sum(extinct) / rounds.particles > tuning.EXTINCT_SHARE:
        messages += (
            f"{len(extinct)} of {len(state.rounds)} rounds died out before the event, and count "
            "as 0. Larger rounds would be more efficient.",
        )
    return messages + (_NOT_REPEATABLE,) * (state.traced and state.whole is None)


def skewed(found: Any) -> Any:
    return allowances.skewed(found) if isinstance(found, LogStudent) else found
