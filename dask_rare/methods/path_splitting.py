"""The `PathSplitting` method."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array
from dask_rare.engine.resampling import log_total
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.process_events import ProcessEvent, checked, refuse
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound
from dask_rare.sampling.particles import placement, tuning
from dask_rare.sampling.particles.method import ParticleMethod, ProcessState, Replicate
from dask_rare.sampling.particles.propagation import PASSED, PathLevel
from dask_rare.sampling.particles.system import ParticleSystem, Passage, advance
from dask_rare.sampling.subset.levels import Level, given_scores, hopeless
from dask_rare.sampling.subset.tuning import LOG_PATIENCE

Favour = float | Callable[..., Any] | None

_LOG_FLAT_PATIENCE = -100 * math.log(10)  # a score that never moved shows no stall, down to this
_WINDOWS, _SLOWING = 3, 2  # gains that halve from one third of the levels to the next converge


@record("path_plan")
@dataclass(frozen=True)
class Plan:
    """The ``levels`` placed so far for ``n`` particles, those ``passed``, and a pilot under way."""

    levels: tuple[PathLevel, ...] = ()
    n: int = 0
    passed: tuple[Level, ...] = ()
    pilot: ParticleSystem | None = None


@dataclass(frozen=True)
class PathSplitting(ParticleMethod):
    """Fixed-effort splitting of a process's trajectories, for ``process >= b``.

    Particles run until they reach the next level or end, and those that reach it are copied to fill
    the population again. The estimate is unbiased, and its error comes from the genealogy.
    Unlike `Auto`, it can miss a route that starts behind, or one very rare draw.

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

    Notes
    -----
    If ``N_k`` of the ``n`` particles reach the ``k``-th of ``m`` levels, the last of which is the
    event, the estimator is::

        p = (N_1 / n) * (N_2 / n) * ... * (N_m / n)

    With ``favour``, each copy's weight is its parent's over the expected number of copies, and
    ``p`` is the total weight in the event over ``n``. The error is estimated as for `Splitting`.

    References
    ----------
    Jacquemart-Tomi, Morio and Le Gland (2013), "A combined importance splitting and sampling
    algorithm for rare event estimation".

    Examples
    --------
    >>> import dask_rare as dr
    >>> from dask_rare.examples.processes import queue_overflow
    >>> result = dr.estimate(queue_overflow, dr.PathSplitting(n=2000), seed=1, progress=False)
    >>> low, high = result.confidence_interval(0.999)
    >>> low < 1.241763e-9 < high
    True
    """

    n: int | None = tuning.DEFAULT_SIZE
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

    def start(self, run: Run) -> ProcessState:
        self._plan(run, 0, None)  # refuses bad levels before any work
        return super().start(run)

    def _plan(self, run: Run, n: int, last: Plan | None) -> Plan:
        if self.levels is None:
            usable = last and n < last.n and last.levels[-1].last  # better than a small pilot's
            return Plan(last.levels, last.n) if last and usable else Plan(n=n)
        if run.subject.process.importance is None:
            return Plan((*map(PathLevel, given_scores(self.levels, run.subject)), PathLevel()))
        if any(after < before for before, after in pairwise(self.levels)):
            raise ValueError(f"levels of an importance function must rise: got {self.levels}")
        return Plan((*(PathLevel(importance=height) for height in self.levels), PathLevel()))

    def _advance(self, run: Run, replicate: Replicate) -> tuple[Replicate, Passage | None]:
        if replicate.system.stage == len(replicate.plan.levels):
            before, plan = run.calls, self._pilot(run, replicate.system, replicate.plan)
            spent = replicate.pilot_calls + run.calls - before
            return replace(replicate, plan=plan, pilot_calls=spent), None
        level = replicate.plan.levels[replicate.system.stage]
        finish = None if level.last else partial(_set_resampling_weights, self.favour)
        system, passage = advance(run, replicate.system, level, finish)
        replicate = replace(replicate, system=system)
        if passage is None:
            return replicate, None
        replicate = replicate.noting(passage, **_thresholds(level, run.subject))
        if not passage.passed:
            return replicate.extinct(self._why_extinct(run, replicate, level)), None
        if level.last:
            return replace(replicate, outcome=passage.estimate), passage
        return self._after_level(run, replicate, level, passage), None

    def _pilot(self, run: Run, system: ParticleSystem, plan: Plan) -> Plan:
        """A segment of a pilot run, whose particles start from the population's states."""
        n, seed = placement.size(system.n), int(run.rng().integers(2**52))
        # Their own estimate is not used, so they need no genealogy.
        pilot = plan.pilot or replace(system, n=n, seed=seed, paths=0, independent=True)
        pilot, passage = advance(run, pilot, PathLevel(), None, pilot=True)
        if passage is None:
            return replace(plan, pilot=pilot)
        guided = run.subject.process.importance is not None
        placed = placement.levels(np.concatenate(passage.reports), self.keep, guided=guided)
        return replace(plan, levels=plan.levels + placed, pilot=None)

    def _after_level(
        self, run: Run, replicate: Replicate, level: PathLevel, passage: Passage
    ) -> Replicate:
        """Prepare the resampling, or end with a bound if the levels have stalled."""
        system, found = replicate.system, passage.estimate
        unchanged = system.independent and passage.passed == system.n and not self.favour
        height = Level(min(level.score, run.subject.target), passage.passed / system.n, found)
        passed = (*replicate.plan.passed, height)
        replicate = replace(
            replicate,
            system=replace(system, log_totals=tuple(passage.reports), independent=unchanged),
            plan=replace(replicate.plan, passed=passed),
            outer=found,
        )
        flat = passed[0].score == height.score and found.log_point() > _LOG_FLAT_PATIENCE
        if flat or self.levels is not None or system.trace:
            return replicate
        reason = hopeless(passed, run.subject) or _converging(passed, run.subject)
        return replace(replicate, outcome=Bound(found), reason=reason) if reason else replicate

    def _why_extinct(self, run: Run, replicate: Replicate, level: PathLevel) -> str:
        if not replicate.system.calls and run.subject.process.stop:
            return "Every particle stops at its start. To let it leave, add t > 0 to stop."
        if self.levels is not None:
            height = _thresholds(level, run.subject)["threshold"]
            missed = "the event" if level.last else f"the level {height:.6g}"
            return f"No particle reached {missed}. Put levels closer together, or raise n."
        near = run.subject.sign * min(level.score, run.subject.target)
        return (
            f"The particles died out at a score of about {near:.6g}. The event is impossible, or "
            "the next step towards it is too rare for them: raise n, or give the process an "
            "importance function that shows smaller steps."
        )


def _converging(passed: tuple[Level, ...], event: ProcessEvent) -> str:
    """Why to stop, if the levels converge short of the event, however slowly; else empty.

    A process's levels can cost more and more, so this stops sooner than `hopeless`.
    """
    last, third = passed[-1], len(passed) // _WINDOWS
    if last.estimate.log_point() > LOG_PATIENCE or not third:
        return ""
    middle, first = passed[-1 - third].score, passed[-1 - 2 * third].score
    gain, earlier_gain = last.score - middle, middle - first
    if not (_SLOWING * gain < earlier_gain and gain < event.target - last.score):
        return ""
    near = event.sign * last.score
    return f"The score levels off near {near:.6g}, short of the event, which may be impossible."


def _thresholds(level: PathLevel, event: ProcessEvent) -> dict[str, float]:
    if level.last:
        return {"threshold": event.threshold}
    if level.importance == math.inf:
        return {"threshold": event.sign * level.score}
    return {"threshold": level.importance, "score": event.sign * min(level.score, event.target)}


def _set_resampling_weights(favour: Favour, task: Task, fields: dict[str, Array]) -> float:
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
