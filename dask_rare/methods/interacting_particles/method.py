"""The `InteractingParticles` method."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array
from dask_rare.engine.resampling import log_total
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block, Task
from dask_rare.methods.interacting_particles import potentials, strengths
from dask_rare.methods.interacting_particles.importance_function import MOST_COLUMNS
from dask_rare.methods.interacting_particles.strengths import Tilt
from dask_rare.models.process_events import ProcessEvent
from dask_rare.models.subject import Question
from dask_rare.results.estimates import Estimate
from dask_rare.sampling.particles.method import DEFAULT_SIZE, ParticleMethod, Replicate
from dask_rare.sampling.particles.propagation import PathLevel
from dask_rare.sampling.particles.system import ParticleSystem, Passage, advance
from dask_rare.stats import genealogy

#: Particles are resampled when their effective number falls below this share of them.
_EVEN_ENOUGH = 0.7

_STOPPED = "Every particle stopped before the horizon. The event is impossible, or n is too small."
_MISSED = (
    "No particle ended in the event. It is impossible, or the potential does not lead there: "
    "raise n, or give a potential or an importance function that foresees the final score."
)


@dataclass(frozen=True)
class InteractingParticles(ParticleMethod):
    """Selection by a potential on the way to the horizon, for ``process.final >= b``.

    At some tens of steps, particles are copied in proportion to the growth of ``exp(potential)``
    since the last selection, and weighted to make up for it. The estimate is unbiased, and its
    error comes from the genealogy. See Del Moral and Garnier (2005), "Genealogical particle
    analysis of rare events".

    Parameters
    ----------
    n : int or None
        The number of particles. With None, rounds are sized by ``rel_error`` and ``max_calls``.
    potential : callable, optional
        ``potential(x, t)`` is the logarithm of how much to prefer a state: at best, of the
        probability of the event from there. The default rises with the rank of the importance
        function, or else of the score or a linear forecast of it, with a strength at each step
        that small rounds tune.
    paths : int
        Whole sample paths to put in ``result.paths``. They cost one more run of a round.

    Examples
    --------
    >>> import dask_rare as dr
    >>> def step(x, t, rng):
    ...     return x + rng.standard_normal(x.shape)
    >>> walk = dr.Process(0.0, step, lambda x, t: x[:, 0], horizon=16)
    >>> result = dr.estimate(walk.final >= 20, dr.InteractingParticles(), seed=1)
    >>> low, high = result.confidence_interval(0.999)
    >>> low < 2.867e-7 < high
    True
    """

    n: int | None = DEFAULT_SIZE
    potential: Callable[..., Any] | None = None
    paths: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.potential is not None:
            checks.function("potential", self.potential)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, ProcessEvent) and question.subject.final

    def _plan(self, run: Run, n: int, last: Tilt | None) -> Tilt:
        process = run.subject.process
        times = strengths.selection_times(process.horizon)
        guided, given = process.importance is not None, self.potential is not None
        fits_importance = (
            bool(times) and not (guided or given) and 1 < run.subject.width <= MOST_COLUMNS
        )
        return last or replace(
            strengths.untuned(times, guided=guided), tuned=given, fits_importance=fits_importance
        )

    def _advance(self, run: Run, replicate: Replicate) -> tuple[Replicate, Passage | None]:
        if not replicate.plan.tuned:
            return self._tune(run, replicate), None
        replicate, passage = self._move(run, replicate)
        if passage is None:
            return replicate, None
        if replicate.system.stage <= len(replicate.plan.times):
            return replicate.extinct(_STOPPED), None
        replicate = replicate.noting(passage, time=run.subject.process.horizon)
        if passage.passed:
            return replace(replicate, outcome=passage.estimate), passage
        outer = _enclosing(run, replicate.system, _ends(run, replicate.system)) or replicate.outer
        return replace(replicate, outer=outer).extinct(_MISSED), None

    def _tune(self, run: Run, replicate: Replicate) -> Replicate:
        """A leg of a small round, whose best particles set the strengths for the next."""
        tilt: Tilt = replicate.plan
        count = strengths.pilot_size(replicate.system.n, run.subject.process.horizon, run.remaining)
        pilot = tilt.pilot or ParticleSystem(count, int(run.rng().integers(2**52)))
        trial, passage = self._move(run, Replicate(pilot, replace(tilt, pilot=None)))
        if passage is None:
            return replace(replicate, plan=replace(trial.plan, pilot=trial.system))
        if trial.system.stage <= len(tilt.times):
            return replace(replicate, plan=strengths.given_up(tilt))
        ends = _ends(run, trial.system)
        better = strengths.retuned(tilt, ends, run.subject.target)
        if better.levels == (run.subject.target,) and trial.system.independent:
            better = replace(better, times=(), strengths=())  # common enough for plain Monte Carlo
        if better.tuned and run.subject.process.stop is None:
            better = strengths.pruned(better)
        return replace(
            replicate, plan=better, outer=_enclosing(run, trial.system, ends) or replicate.outer
        )

    def _move(self, run: Run, replicate: Replicate) -> tuple[Replicate, Passage | None]:
        """A leg, and the selection after it. Only the horizon and extinction give an arrival."""
        tilt, stage = replicate.plan, replicate.system.stage
        if stage == len(tilt.times):
            system, passage = advance(run, replicate.system, PathLevel(), _score_ends)
            return replace(replicate, system=system), passage
        finish = (
            partial(potentials.prefer, self.potential)
            if self.potential
            else partial(potentials.measure, tilt, stage)
        )
        system, passage = advance(run, replicate.system, PathLevel(time=tilt.times[stage]), finish)
        replicate = replace(replicate, system=system)
        if passage is None or not passage.passed:
            return replicate, passage
        if not tilt.levels:
            replicate = replace(replicate, outer=passage.estimate)
        return self._select(run, replicate, passage.reports), None

    def _select(self, run: Run, replicate: Replicate, reports: list[Any]) -> Replicate:
        system, tilt, stage = replicate.system, replicate.plan, replicate.system.stage - 1
        assert system.population is not None
        if isinstance(reports[0], potentials.Values):
            ranks = potentials.rank(tilt, stage, system.n, reports)
            population, reports = run.map(potentials.prefer_ranks, system.population, ranks)
            system = replace(system, population=population)
        totals, squares, log_alive = np.array(reports).T
        replicate = replace(
            replicate, system=system, plan=replace(tilt, log_alive=float(log_alive[0]))
        )
        effective = math.exp(2 * np.logaddexp.reduce(totals) - np.logaddexp.reduce(squares))
        if effective >= _EVEN_ENOUGH * system.n:
            return replicate
        entry = {"round": 0, "level": len(replicate.entries), "time": tilt.times[stage]}
        entry["fraction"] = effective / system.n
        if self.potential is None:
            entry["strength"] = tilt.strengths[stage]
        system = replace(system, log_totals=tuple(totals.tolist()), independent=False)
        return replace(replicate, system=system, entries=(*replicate.entries, entry))


def _score_ends(task: Task, fields: dict[str, Array]) -> None:
    event, arrived = task.subject, fields["t"] == task.subject.process.horizon
    fields["score"] = np.full(task.size, -np.inf)
    fields["score"][arrived] = event.score(event.typed(fields["x"][arrived]), fields["t"][arrived])


def _ends(run: Run, system: ParticleSystem) -> Block:
    assert system.population is not None
    return run.subsample(system.population, potentials.MOST_GATHERED)


def _enclosing(run: Run, system: ParticleSystem, ends: Block) -> Estimate | None:
    """The probability of the best final scores, which bounds that of the event."""
    best = ends["score"] >= strengths.elite_level(ends["score"], run.subject.target)
    if not best.any():
        return None
    log_value = log_total(ends["weight"][best]) - math.log(len(ends))
    weight_by_ancestor = genealogy.weight_by_ancestor(ends["family"][best], ends["weight"][best])
    return genealogy.estimate(log_value, [weight_by_ancestor], system.n)
