"""The `PathSplitting` method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.engine.resampling import log_total
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.estimates import Bound
from dask_rare.methods.processes import pilot
from dask_rare.methods.processes.method import DEFAULT_SIZE, ParticleMethod, Progress, Sweep
from dask_rare.methods.processes.swarm import Arrival, Swarm, advance
from dask_rare.methods.processes.walk import PASSED, Gate
from dask_rare.methods.splitting.levels import LOG_PATIENCE, Level, hopeless
from dask_rare.methods.splitting.method import given_scores
from dask_rare.models.process_events import ProcessEvent, checked, refuse
from dask_rare.models.subject import Question
from dask_rare.records import record

Favour = float | Callable[..., Any] | None

#: A score that never moves says nothing of how far there is to go, until the probability is this.
_LOG_FLAT_PATIENCE = -100 * math.log(10)


@record("path_plan")
@dataclass(frozen=True)
class Plan:
    """The ``gates`` placed so far for ``n`` particles, those ``passed``, and a pilot under way."""

    gates: tuple[Gate, ...] = ()
    n: int = 0
    passed: tuple[Level, ...] = ()
    scouts: Swarm | None = None


@dataclass(frozen=True)
class PathSplitting(ParticleMethod):
    """Fixed-effort splitting of a process's trajectories, for ``process >= b``.

    Particles run until they reach the next level or end, and those that reach it are copied to fill
    the population again. The estimate is unbiased, and its error comes from the genealogy. See
    Jacquemart-Tomi, Morio and Le Gland (2013), "A combined importance splitting and sampling
    algorithm for rare event estimation".

    Parameters
    ----------
    n : int or None
        Particles per level. With None, rounds are sized by ``rel_error`` and ``max_calls``.
    keep : float
        The fraction that should reach each level. Small pilots place the levels accordingly.
    levels : sequence of float, optional
        Intermediate levels instead: of the score, in order towards the event, or rising levels of
        the process's importance function if it has one. An empty list gives plain Monte Carlo.
    favour : float or callable, optional
        Particles are copied in proportion to the positive ``favour(x, t)`` at each level, and
        weighted to make up for it (the paper's I2S). A number ``alpha`` means
        ``max(t, 1) ** -alpha``, which prefers those with more time left.
    paths : int
        Whole sample paths to put in ``result.paths``. They cost one more run of a round.

    Examples
    --------
    >>> import dask_rare as dr
    >>> from dask_rare.examples.processes import queue_overflow
    >>> result = dr.estimate(queue_overflow, dr.PathSplitting(n=2000), seed=1)
    >>> low, high = result.confidence_interval(0.999)
    >>> low < 1.241763e-9 < high
    True
    """

    n: int | None = DEFAULT_SIZE
    keep: float = 0.3
    levels: Sequence[float] | None = None
    favour: Favour = None
    paths: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._normalise(keep=checks.fraction("keep", self.keep))
        if self.levels is not None:
            self._normalise(levels=checks.monotonic("levels", self.levels))
        if self.favour is not None and not callable(self.favour):
            if not 0 <= (alpha := checks.number("favour", self.favour)) < math.inf:
                raise ValueError(f"favour must be a function or a power of 0 or more, not {alpha}")
            self._normalise(favour=alpha or None)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, ProcessEvent) and not question.subject.final

    def start(self, run: Run) -> Progress:
        self._plan(run, 0, None)
        return super().start(run)

    def _plan(self, run: Run, n: int, last: Plan | None) -> Plan:
        if self.levels is None:
            usable = last and n < last.n and last.gates[-1].last  # better than a small pilot's
            return Plan(last.gates, last.n) if last and usable else Plan(n=n)
        if run.subject.process.importance is None:
            return Plan((*map(Gate, given_scores(self.levels, run.subject)), Gate()))
        if any(after < before for before, after in pairwise(self.levels)):
            raise ValueError(f"levels of an importance function must rise: got {self.levels}")
        return Plan((*(Gate(importance=level) for level in self.levels), Gate()))

    def _advance(self, run: Run, sweep: Sweep) -> tuple[Sweep, Arrival | None]:
        if sweep.swarm.stage == len(sweep.plan.gates):
            before, plan = run.calls, self._scout(run, sweep.swarm, sweep.plan)
            spent = sweep.pilot_calls + run.calls - before
            return replace(sweep, plan=plan, pilot_calls=spent), None
        gate = sweep.plan.gates[sweep.swarm.stage]
        finish = None if gate.last else partial(_give_chances, self.favour)
        swarm, arrival = advance(run, sweep.swarm, gate, finish)
        sweep = replace(sweep, swarm=swarm)
        if arrival is None:
            return sweep, None
        sweep = sweep.noting(arrival, **_thresholds(gate, run.subject))
        if not arrival.passed:
            return sweep.extinct(self._why_extinct(run, sweep, gate)), None
        if gate.last:
            return replace(sweep, outcome=arrival.estimate), arrival
        return self._climbed(run, sweep, gate, arrival), None

    def _scout(self, run: Run, swarm: Swarm, plan: Plan) -> Plan:
        """A leg of a pilot, whose particles set out from where the population stands."""
        n, seed = pilot.size(swarm.n), int(run.rng().integers(2**52))
        # Their own estimate is not used, so they need no genealogy.
        scouts = plan.scouts or replace(swarm, n=n, seed=seed, paths=0, independent=True)
        scouts, arrival = advance(run, scouts, Gate(), _peaks, scouting=True)
        if arrival is None:
            return replace(plan, scouts=scouts)
        guided = run.subject.process.importance is not None
        placed = pilot.gates(np.concatenate(arrival.reports), self.keep, guided=guided)
        return replace(plan, gates=plan.gates + placed, scouts=None)

    def _climbed(self, run: Run, sweep: Sweep, gate: Gate, arrival: Arrival) -> Sweep:
        swarm, found = sweep.swarm, arrival.estimate
        unchanged = swarm.independent and arrival.passed == swarm.n and not self.favour
        level = Level(min(gate.score, run.subject.target), arrival.passed / swarm.n, found)
        passed = (*sweep.plan.passed, level)
        sweep = replace(
            sweep,
            swarm=replace(swarm, log_totals=tuple(arrival.reports), independent=unchanged),
            plan=replace(sweep.plan, passed=passed),
            outer=found,
        )
        flat = passed[0].score == level.score and found.log_point() > _LOG_FLAT_PATIENCE
        patient = flat or self.levels is not None or swarm.trace
        reason = (
            "" if patient else hopeless(passed, run.subject) or _closing_in(passed, run.subject)
        )
        return replace(sweep, outcome=Bound(found), reason=reason) if reason else sweep

    def _why_extinct(self, run: Run, sweep: Sweep, gate: Gate) -> str:
        if not sweep.swarm.calls and run.subject.process.stop:
            return "Every particle stops at its start. To let it leave, add t > 0 to stop."
        if self.levels is not None:
            level = _thresholds(gate, run.subject)["threshold"]
            missed = "the event" if gate.last else f"the level {level:.6g}"
            return f"No particle reached {missed}. Put levels closer together, or raise n."
        near = run.subject.sign * min(gate.score, run.subject.target)
        return (
            f"The particles died out at a score of about {near:.6g}. The event is impossible, or "
            "the next step towards it is too rare for them: raise n, or give the process an "
            "importance function that shows smaller steps."
        )


def _closing_in(passed: tuple[Level, ...], event: ProcessEvent) -> str:
    """Why to stop, if the levels converge short of the event, however slowly; else empty.

    Unlike a model's, a process's levels can cost more and more, so the climb cannot be patient.
    """
    last, third = passed[-1], len(passed) // 3
    if last.estimate.log_point() > LOG_PATIENCE or not third:
        return ""
    middle, first = passed[-1 - third].score, passed[-1 - 2 * third].score
    gain, earlier_gain = last.score - middle, middle - first
    if not (2 * gain < earlier_gain and gain < event.target - last.score):
        return ""
    near = event.sign * last.score
    return f"The score levels off near {near:.6g}, short of the event, which may be impossible."


def _thresholds(gate: Gate, event: ProcessEvent) -> dict[str, float]:
    if gate.last:
        return {"threshold": event.threshold}
    if gate.importance == math.inf:
        return {"threshold": event.sign * gate.score}
    return {"threshold": gate.importance, "score": event.sign * min(gate.score, event.target)}


def _peaks(task: Task, fields: dict[str, Array]) -> Floats:
    return fields["peaks"]


def _give_chances(favour: Favour, task: Task, fields: dict[str, Array]) -> float:
    passed = fields["fate"] == PASSED
    chance = fields["chance"] = np.where(passed, 0.0, -np.inf)
    if callable(favour):
        x, t = task.subject.typed(fields["x"][passed]), fields["t"][passed]
        values = checked("favour", favour, x, t)
        refuse("favour", "no positive finite number", (values <= 0) | (values == np.inf), x, t)
        chance[passed] = np.log(values)
    elif favour:
        chance[passed] = -favour * np.log(np.maximum(fields["t"][passed], 1))
    return log_total(chance)
