"""What `Auto` does for a process: a pilot, then rounds of independent weighted ensembles.

Splitting by levels, or selection by a potential, takes over where an ensemble cannot serve.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.population import split
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.auto.tuning import WHOLE_PATHS
from dask_rare.methods.interacting_particles.method import InteractingParticles
from dask_rare.methods.path_splitting import PathSplitting
from dask_rare.models.process_events import ProcessEvent
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import LogStudent, OpenAbove
from dask_rare.sampling.ensemble import allocation, tuning
from dask_rare.sampling.ensemble.allocation import Allocation, Lessons
from dask_rare.sampling.ensemble.ensemble import Ensemble, Orders, Report
from dask_rare.sampling.ensemble.slivers import Sliver
from dask_rare.sampling.ensemble.stretching import EVERY
from dask_rare.sampling.particles import sizing
from dask_rare.sampling.particles import tuning as particles
from dask_rare.sampling.particles.method import (
    ParticleMethod,
    ProcessState,
    given_the_event,
    skewed,
)
from dask_rare.sampling.replicates import Replicates
from dask_rare.stats import genealogy

_REASON = "It keeps several routes to the event alive, and weighs for rare draws."
_UNGUARDED = (
    "A route that starts behind, or one very rare draw, may have been missed, since the ensemble "
    "that guards against them {}."
)
_LOOSE = (
    "One extreme draw of rng.{} can bring the event about, and too few came up, so the value may "
    "be far too low and the interval is open above. To have such draws weighed, take them for all "
    "rows at once and in their order, with size=len(x), and mask them afterwards."
)
_MOVING = (
    "step has a rare outcome in the middle of a uniform draw, at a place that moves with the "
    "state, so the value may be far too low and the interval is open above. Test for that outcome "
    "first, as u < chance."
)
_NOT_FROM_RNG = (
    "start and step must take all their random numbers from rng. As it is, a rare draw may have "
    "been missed, so the interval is open above."
)
_LOST = "Only a pilot reached the event. Give an importance function that shows the way to it."


@record("ensembles")
@dataclass(frozen=True, eq=False)
class EnsembleState:
    """The finished ``replicates``, what they and the pilots have taught, and the rounds' records.

    ``pilot`` counts the pilots that saw no event, and ``best_score`` is the highest that they did
    see. The last had ``size`` particles, of ``cost`` calls each, and ran for ``steps``.
    ``loose`` are the kinds of draw that cannot be stretched, and ``probes`` what they could
    add, for ``probed`` particles. After a ``handover``, whose text is a warning, ``inner`` is the
    state of the method that took over.
    """

    pilot: int = 0
    best_score: float = -math.inf
    size: int = 0
    cost: float = 1.0
    steps: int = 0
    floor: float = tuning.FLOORS[0]
    lessons: Lessons | None = None
    forecasts: Floats | None = None
    loose: tuple[str, ...] = ()
    slivers: tuple[Sliver, ...] = ()
    probes: dict[str, Floats] = field(default_factory=dict)
    probed: int = 0
    replicates: Replicates = field(default_factory=Replicates)
    levels: tuple[dict[str, Any], ...] = ()
    whole: tuple[Floats, tuple[int, ...]] | None = None
    whole_ancestors: float = 0.0
    handover: str = ""
    inner: ProcessState | None = None


@dataclass(frozen=True)
class Ensembles(Method):
    """It also goes on from the bare `ProcessState` that earlier releases of `Auto` stored."""

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, ProcessEvent)

    def start(self, run: Run) -> EnsembleState | ProcessState:
        inner = _classic(run).start(run)
        return EnsembleState() if run.subject.vectorized else inner

    def step(self, run: Run, state: Any) -> EnsembleState | ProcessState:
        if isinstance(state, ProcessState):
            return _classic(run).step(run, state)
        if state.inner:
            return replace(state, inner=_classic(run).step(run, state.inner))
        return self._round(run, state) if state.lessons else _pilot(run, state)

    def _round(self, run: Run, state: EnsembleState) -> EnsembleState:
        if state.replicates:
            n = sizing.next_size(run, state.replicates, self.summarise(run, state))
        else:
            n = int(min(state.size, particles.SHARE * run.remaining / state.cost))
            run.reserve(0 if n >= particles.LEAST else math.inf)
        assert state.lessons is not None
        paths = WHOLE_PATHS * (state.whole_ancestors < particles.ENOUGH_ANCESTORS)
        plan = _allocation(state).taught(run.subject, state.lessons)
        orders = Orders(plan, state.loose, state.slivers, paths, shows_levels=not state.replicates)
        sizes = _sizes(run, state, n)
        reports = run.collect(_run_block, sizes, orders)
        if failures := [one for one in reports if isinstance(one, str)]:
            return _handed_over(state, failures[0])
        return _with_round(run, state, sizes, reports)

    def summarise(self, run: Run, state: Any) -> Summary:
        if isinstance(state, ProcessState):
            return _classic(run).summarise(run, state)
        if state.inner:
            summary = _classic(run).summarise(run, state.inner)
            doubts = [_UNGUARDED.format(state.handover)]
            doubts *= bool(state.handover) and summary.estimate.seen()
            return replace(summary, warnings=(*summary.warnings, *doubts))
        rounds = state.replicates
        found = skewed(rounds.estimate)
        details = {
            "chosen": "weighted ensemble",
            "reason": _REASON,
            "rounds": sum(x.get("counted", "level" not in x) for x in state.levels),
            "replicates": len(rounds),
            "particles": rounds.particles,
        }
        warnings: tuple[Any, ...] = genealogy.diagnoses(found, particles.FEW_ANCESTORS)
        if isinstance(found, LogStudent):
            details["effective_ancestors"] = round(genealogy.ancestors(found))
            if doubts := _unweighed(state, found.point()):
                found, warnings = OpenAbove(**vars(found)), (*warnings, *doubts)
        settled = bool(rounds) and sizing.is_over(run, rounds, found)
        warnings += (_LOST,) * (settled and not found.seen())
        sample, paths = given_the_event(rounds, state.whole)
        return Summary(found, settled, state.levels, sample, warnings, details, paths=paths)


def _classic(run: Run) -> ParticleMethod:
    method = InteractingParticles if run.subject.final else PathSplitting
    return method(n=None, paths=WHOLE_PATHS if run.subject.vectorized else 0)


def _handed_over(state: EnsembleState, why: str) -> EnsembleState:
    return replace(state, handover=why, inner=ProcessState(), lessons=None, replicates=Replicates())


def _next_round(state: EnsembleState) -> int:
    return state.levels[-1]["round"] + 1 if state.levels else 0


def _allocation(state: EnsembleState) -> Allocation:
    reach = -math.log(tuning.FLOORS[state.pilot])
    return Allocation(state.floor, max(reach / tuning.DEPTH_BINS, 1.0), directions=state.forecasts)


def _run_block(task: Task, orders: Orders) -> Report | str:
    """An ensemble visits states that the user's code may never have been meant for."""
    try:
        return Ensemble(task, orders).run()
    except ModelError as error:
        return f"ended in an error ({str(error).splitlines()[0]})"


def _pilot(run: Run, state: EnsembleState) -> EnsembleState:
    """One ensemble that is all defensive. Its estimate only sets the floor."""
    event, calls = run.subject, min(tuning.PILOT_SHARE * run.remaining, tuning.PILOT_CALLS)
    wanted = max(tuning.PILOT, tuning.PILOT_PER_FEATURE * (3 + 2 * allocation.coordinates(event)))
    is_timed = event.process.horizon and (event.final or not event.process.stop)
    life = event.process.horizon if is_timed else tuning.LEAST_LIFE**2
    n = int(min(wanted, (1 - tuning.AUDIT_SHARE) * calls / life))
    if n < tuning.LEAST_PILOT:
        return _handed_over(state, "needs more calls")
    (report,) = run.collect(
        _run_block, [n], Orders(_allocation(state), state.loose, state.slivers, 0, calls)
    )
    if isinstance(report, str):
        return _handed_over(state, report)
    entry = {"round": _next_round(state), "particles": n}
    entry |= {"counted": False, **report.estimate.figures()}
    was_misled = EVERY in report.loose and EVERY not in state.loose
    state = replace(state, size=n, loose=tuple(sorted(report.loose)), levels=(*state.levels, entry))
    state = replace(state, cost=max(report.calls / n, 1.0), steps=report.steps)
    is_blind = state.forecasts is None and report.forecasts is not None
    state = replace(state, forecasts=report.forecasts, slivers=report.slivers)
    if was_misled:  # its weights were wrong
        return state
    if (value := report.estimate.point()) >= tuning.COMMON:
        return _handed_over(state, "")
    if is_blind:  # the next shows which depths of the forecasts matter
        return replace(state, floor=value or state.floor)
    if report.lessons:
        ancestors = genealogy.ancestors(report.estimate)
        lessons = report.lessons.plus(report.lessons, ancestors - 1)
        return replace(state, floor=value, lessons=lessons)
    if state.pilot + 1 == len(tuning.FLOORS) or report.best_score <= state.best_score:
        return _handed_over(state, "did not reach the event")
    floor = tuning.FLOORS[state.pilot + 1]
    return replace(state, pilot=state.pilot + 1, floor=floor, best_score=report.best_score)


def _sizes(run: Run, state: EnsembleState, n: int) -> tuple[int, ...]:
    """Replicates that fit in memory, and several where each still has many particles a step."""
    least = tuning.LEAST_REPLICATE * max(state.steps / state.cost, 1.0)
    most = max(particles.BLOCK_VALUES // run.subject.width, particles.LEAST_BLOCK)
    most = int(min(most, max(particles.BLOCK_ROWS, least)))
    count = max(-(-n // most), min(int(n / least), tuning.REPLICATES))
    count += count % 2 * (count > 1)  # an odd one would run alone at the end
    if run.chunks:
        count = max(min(-(-n // run.chunks), n // tuning.SMALLEST_REPLICATE), 1)
    return split(n, -(-n // min(count, particles.MOST_BLOCKS)))


def _with_round(
    run: Run, state: EnsembleState, sizes: tuple[int, ...], reports: list[Report]
) -> EnsembleState:
    rounds, lessons, first = state.replicates, state.lessons, reports[0]
    assert lessons is not None
    for n, report in zip(sizes, reports, strict=True):
        rounds = rounds.add(run, n, report.calls, report.estimate, report.hits)
    own = Replicates(sizes, sizes, tuple(report.estimate for report in reports)).estimate
    for n, report in zip(sizes, reports, strict=True):
        if report.lessons:
            share = n * report.estimate.point() / (sum(sizes) * own.point())
            lessons = lessons.plus(report.lessons, share * genealogy.ancestors(own))
    probes = {
        name: state.probes.get(name, 0) + x * [sizes[0], 1] for name, x in first.probes.items()
    }
    if first.whole and (count := genealogy.ancestors(first.estimate)) > state.whole_ancestors:
        state = replace(state, whole=first.whole, whole_ancestors=count)
    entry = {"round": _next_round(state), "particles": sum(sizes), **own.figures()}
    shown = ({"round": entry["round"], **level} for level in first.levels)
    return replace(
        state,
        floor=rounds.estimate.point() or state.floor,
        lessons=lessons,
        loose=tuple(sorted(set().union(*(report.loose for report in reports)))),
        probes=state.probes | probes,
        probed=state.probed + sizes[0] * bool(probes),
        replicates=rounds,
        levels=(*state.levels, *shown, entry),
    )


def _unweighed(state: EnsembleState, value: float) -> list[str]:
    """Warnings of rare draws that are not stretched, and may matter."""
    found = [_MOVING] * (len(state.slivers) > tuning.MOST_SLIVERS)
    found += [_NOT_FROM_RNG] * (EVERY in state.loose and not state.probes)
    return found + [
        _LOOSE.format(name)
        for name, sums in state.probes.items()
        if (
            (sums[..., 0] / state.probed > tuning.PROBE_SHARE * value)
            & (sums[..., 1] * state.replicates.particles / state.probed < tuning.PROBE_SEEN)
        ).any()
    ]
