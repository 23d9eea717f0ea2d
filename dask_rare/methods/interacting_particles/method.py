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
from dask_rare.methods.interacting_particles import potentials, strengths, tuning
from dask_rare.methods.interacting_particles.strengths import Tilt
from dask_rare.models.process_events import ProcessEvent
from dask_rare.models.process_simulator import STATE
from dask_rare.models.subject import Question
from dask_rare.results.estimates import Estimate
from dask_rare.sampling.particles import placement
from dask_rare.sampling.particles.method import ParticleMethod, Replicate
from dask_rare.sampling.particles.propagation import PathLevel
from dask_rare.sampling.particles.system import ParticleSystem, Passage, advance
from dask_rare.sampling.particles.tuning import DEFAULT_SIZE
from dask_rare.stats import genealogy

_STOPPED = "Every particle stopped before the horizon. The event is impossible, or n is too small."
_MISSED = (
    "No particle ended in the event. It is impossible, or the potential does not lead there: "
    "raise n, or give a potential or an importance function that predicts the final score."
)


@dataclass(frozen=True)
class InteractingParticles(ParticleMethod):
    """Selection by a potential on the way to the horizon, for ``process.final >= b``.

    At some tens of steps, particles are copied in proportion to the growth of ``exp(potential)``
    since the last selection, and weighted to make up for it. The estimate is unbiased, and its
    error comes from the genealogy. Unlike `Auto`, it can miss a route that starts behind, or one
    very rare draw.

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

    Notes
    -----
    With the potential ``V_k`` at the ``k``-th of ``m`` selections, and ``V_0 = 0``, particles are
    resampled in proportion to ``G_k = exp(V_k - V_(k-1))``. The estimator is::

        p = mean(1{event} * exp(-V_m)) * mean(G_1) * ... * mean(G_m)

    Each mean is over the particles at that time, and ``V_m`` is that of the particle's ancestor.
    A selection is skipped while the effective sample size is at least 70% of ``n``. The error is
    estimated as for `Splitting`.

    References
    ----------
    Del Moral and Garnier (2005), "Genealogical particle analysis of rare events".

    Examples
    --------
    >>> import dask_rare as dr
    >>> def step(x, t, rng):
    ...     return x + rng.standard_normal(x.shape)
    >>> walk = dr.Process(0.0, step, lambda x, t: x[:, 0], horizon=16)
    >>> result = dr.estimate(walk.final >= 20, dr.InteractingParticles(), seed=1, progress=False)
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
        process, width = run.subject.process, run.subject.width
        times = placement.selection_times(process.horizon)
        guided, given = process.importance is not None, self.potential is not None
        fits = bool(times) and not (guided or given) and 1 < width <= tuning.MOST_COLUMNS
        fits &= run.subject.vectorized
        tilt = strengths.untuned(times, guided=guided)
        return last or replace(tilt, tuned=given, fits_importance=fits)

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
        """A segment of a pilot round, whose best particles set the strengths for the next."""
        tilt: Tilt = replicate.plan
        count = strengths.pilot_size(replicate.system.n, run.subject.process.horizon, run.remaining)
        count = count if run.subject.vectorized else min(count, replicate.system.n)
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
        outer = _enclosing(run, trial.system, ends) or replicate.outer
        return replace(replicate, plan=better, outer=outer)

    def _move(self, run: Run, replicate: Replicate) -> tuple[Replicate, Passage | None]:
        """A segment, then a selection. It returns a `Passage` only at the horizon or extinction."""
        tilt, stage = replicate.plan, replicate.system.stage
        if stage == len(tilt.times):
            system, passage = advance(run, replicate.system, PathLevel(), _score_ends)
            return replace(replicate, system=system), passage
        finish = partial(potentials.measure, tilt, stage)
        if self.potential:
            finish = partial(potentials.apply_potential, self.potential)
        system, passage = advance(run, replicate.system, PathLevel(time=tilt.times[stage]), finish)
        replicate = replace(replicate, system=system)
        if passage is None or not passage.passed:
            return replicate, passage
        if not tilt.levels:
            replicate = replace(replicate, outer=passage.estimate)
        return self._select(run, replicate, passage.reports), None

    def _select(self, run: Run, replicate: Replicate, reports: list[Any]) -> Replicate:
        """Order a resampling if the effective sample size of the resampling weights is too low."""
        system, tilt, stage = replicate.system, replicate.plan, replicate.system.stage - 1
        assert system.population is not None
        if isinstance(reports[0], potentials.Values):
            ranks = potentials.rank(tilt, stage, system.n, reports)
            population, reports = run.map(potentials.apply_ranks, system.population, ranks)
            system = replace(system, population=population)
        totals, squares, log_alive = np.array(reports).T
        tilt = replace(tilt, log_alive=float(log_alive[0]))
        replicate = replace(replicate, system=system, plan=tilt)
        effective = math.exp(2 * np.logaddexp.reduce(totals) - np.logaddexp.reduce(squares))
        if effective >= tuning.ESS_SHARE * system.n:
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
    """A sample of the particles at the horizon."""
    assert system.population is not None
    names = [name for name in system.population.schema if not name.startswith(STATE)]
    return run.subsample(system.population, tuning.MOST_GATHERED, names)


def _enclosing(run: Run, system: ParticleSystem, ends: Block) -> Estimate | None:
    """The probability of the best final scores, which bounds that of the event."""
    best = ends["score"] >= strengths.elite_level(ends["score"], run.subject.target)
    if not best.any():
        return None
    log_value = log_total(ends["weight"][best]) - math.log(len(ends))
    weight_by_ancestor = genealogy.weight_by_ancestor(ends["family"][best], ends["weight"][best])
    return genealogy.estimate(log_value, [weight_by_ancestor], system.n)
