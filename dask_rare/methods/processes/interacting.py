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
from dask_rare.estimates import Estimate
from dask_rare.methods import genealogy
from dask_rare.methods.processes import potentials, tilting
from dask_rare.methods.processes.foresight import MOST_COLUMNS
from dask_rare.methods.processes.method import DEFAULT_SIZE, ParticleMethod, Sweep
from dask_rare.methods.processes.pooling import from_genealogy
from dask_rare.methods.processes.swarm import Arrival, Swarm, advance
from dask_rare.methods.processes.tilting import Tilt
from dask_rare.methods.processes.walk import Gate
from dask_rare.models.process_events import ProcessEvent
from dask_rare.models.subject import Question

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
        times = tilting.selection_times(process.horizon)
        guided, given = process.importance is not None, self.potential is not None
        curious = bool(times) and not (guided or given) and 1 < run.subject.width <= MOST_COLUMNS
        return last or replace(tilting.untuned(times, guided=guided), tuned=given, curious=curious)

    def _advance(self, run: Run, sweep: Sweep) -> tuple[Sweep, Arrival | None]:
        if not sweep.plan.tuned:
            return self._tune(run, sweep), None
        sweep, arrival = self._move(run, sweep)
        if arrival is None:
            return sweep, None
        if sweep.swarm.stage <= len(sweep.plan.times):
            return sweep.extinct(_STOPPED), None
        sweep = sweep.noting(arrival, time=run.subject.process.horizon)
        if arrival.passed:
            return replace(sweep, outcome=arrival.estimate), arrival
        outer = _enclosing(run, sweep.swarm, _ends(run, sweep.swarm)) or sweep.outer
        return replace(sweep, outer=outer).extinct(_MISSED), None

    def _tune(self, run: Run, sweep: Sweep) -> Sweep:
        """A leg of a small round, whose best particles set the strengths for the next."""
        tilt: Tilt = sweep.plan
        count = tilting.scout_count(sweep.swarm.n, run.subject.process.horizon, run.remaining)
        scouts = tilt.scouts or Swarm(count, int(run.rng().integers(2**52)))
        trial, arrival = self._move(run, Sweep(scouts, replace(tilt, scouts=None)))
        if arrival is None:
            return replace(sweep, plan=replace(trial.plan, scouts=trial.swarm))
        if trial.swarm.stage <= len(tilt.times):
            return replace(sweep, plan=tilting.given_up(tilt))
        ends = _ends(run, trial.swarm)
        better = tilting.retuned(tilt, ends, run.subject.target)
        if better.levels == (run.subject.target,) and trial.swarm.independent:
            better = replace(better, times=(), strengths=())  # common enough for plain Monte Carlo
        if better.tuned and run.subject.process.stop is None:
            better = tilting.pruned(better)
        return replace(sweep, plan=better, outer=_enclosing(run, trial.swarm, ends) or sweep.outer)

    def _move(self, run: Run, sweep: Sweep) -> tuple[Sweep, Arrival | None]:
        """A leg, and the selection after it. Only the horizon and extinction give an arrival."""
        tilt, stage = sweep.plan, sweep.swarm.stage
        if stage == len(tilt.times):
            swarm, arrival = advance(run, sweep.swarm, Gate(), _score_ends)
            return replace(sweep, swarm=swarm), arrival
        finish = (
            partial(potentials.prefer, self.potential)
            if self.potential
            else partial(potentials.measure, tilt, stage)
        )
        swarm, arrival = advance(run, sweep.swarm, Gate(time=tilt.times[stage]), finish)
        sweep = replace(sweep, swarm=swarm)
        if arrival is None or not arrival.passed:
            return sweep, arrival
        if not tilt.levels:
            sweep = replace(sweep, outer=arrival.estimate)
        return self._select(run, sweep, arrival.reports), None

    def _select(self, run: Run, sweep: Sweep, reports: list[Any]) -> Sweep:
        swarm, tilt, stage = sweep.swarm, sweep.plan, sweep.swarm.stage - 1
        assert swarm.population is not None
        if isinstance(reports[0], potentials.Values):
            ranks = potentials.rank(tilt, stage, swarm.n, reports)
            population, reports = run.map(potentials.prefer_ranks, swarm.population, ranks)
            swarm = replace(swarm, population=population)
        totals, squares, log_alive = np.array(reports).T
        sweep = replace(sweep, swarm=swarm, plan=replace(tilt, log_alive=float(log_alive[0])))
        effective = math.exp(2 * np.logaddexp.reduce(totals) - np.logaddexp.reduce(squares))
        if effective >= _EVEN_ENOUGH * swarm.n:
            return sweep
        entry = {"round": 0, "level": len(sweep.entries), "time": tilt.times[stage]}
        entry["fraction"] = effective / swarm.n
        if self.potential is None:
            entry["strength"] = tilt.strengths[stage]
        swarm = replace(swarm, log_totals=tuple(totals.tolist()), independent=False)
        return replace(sweep, swarm=swarm, entries=(*sweep.entries, entry))


def _score_ends(task: Task, fields: dict[str, Array]) -> None:
    event, arrived = task.subject, fields["t"] == task.subject.process.horizon
    fields["score"] = np.full(task.size, -np.inf)
    fields["score"][arrived] = event.score(event.typed(fields["x"][arrived]), fields["t"][arrived])


def _ends(run: Run, swarm: Swarm) -> Block:
    assert swarm.population is not None
    return run.subsample(swarm.population, potentials.MOST_GATHERED)


def _enclosing(run: Run, swarm: Swarm, ends: Block) -> Estimate | None:
    """The probability of the best final scores, which bounds that of the event."""
    best = ends["score"] >= tilting.elite_level(ends["score"], run.subject.target)
    if not best.any():
        return None
    log_value = log_total(ends["weight"][best]) - math.log(len(ends))
    census = genealogy.census(ends["family"][best], ends["weight"][best])
    return from_genealogy(log_value, [census], swarm.n)
