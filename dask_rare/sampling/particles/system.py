"""A weighted particle system for a process, moved from level to level and resampled in between.

A particle's ``weight`` and its resampling weight, ``chance``, are logarithms. A copy's weight is
divided by the expected number of copies, so the mean weight of the particles in the event is an
unbiased estimate, however the levels and the resampling weights were chosen from the past.

All random numbers come from the system's own seed, so that a round can be replayed.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any

import numpy as np

from dask_rare.arrays import Array
from dask_rare.engine.population import Population, split
from dask_rare.engine.resampling import log_total
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block, Task, stream
from dask_rare.errors import ModelError
from dask_rare.models.process_simulator import STATE
from dask_rare.records import record
from dask_rare.results.estimates import Binomial, Estimate
from dask_rare.results.sample import Sample
from dask_rare.sampling.particles import propagation, tuning
from dask_rare.sampling.particles.lineages import Trace
from dask_rare.sampling.particles.propagation import LOST, PASSED, RUNNING, PathLevel, Walk
from dask_rare.stats import genealogy

#: ``finish(task, fields)`` may add or replace a block's fields after a segment, and report.
Finish = Callable[[Task, dict[str, Array]], Any]


@record("particle_system")
@dataclass(frozen=True)
class ParticleSystem:
    """``n`` particles that have passed ``stage`` levels, and taken ``walked`` steps to the next.

    With ``log_totals``, each block's total resampling weight, they are resampled before they move
    on. They are ``independent`` until that first changes anything. With ``paths``, each carries its
    ``line``: its ancestor's row at each stage. ``trace`` records such lines in a replay.
    """

    n: int
    seed: int
    paths: int = 0
    trace: Trace | None = None
    stage: int = 0
    walked: int = 0
    calls: int = 0
    independent: bool = True
    population: Population | None = None
    log_totals: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Count:
    """A block's particles that passed. At the last level, samples of their ``[t, x]`` and lines."""

    passed: int
    log_weight: float
    weight_by_ancestor: genealogy.AncestorWeights
    hits: Sample | None = None
    lines: Sample | None = None


@dataclass(frozen=True)
class Passage:
    """What the blocks report once every particle has passed a level or been lost."""

    passed: int
    estimate: Estimate
    counts: list[Count]
    reports: list[Any]


@dataclass(frozen=True)
class _Segment:
    level: PathLevel
    position: tuple[int, int, int]
    log_mean_chance: float | None
    paths: int
    watched: Array | None
    is_pilot: bool
    finish: Finish | None


def block_sizes(run: Run, n: int, *, is_pilot: bool) -> tuple[int, ...]:
    """Larger blocks than a model gets, since each step costs a block a fixed overhead.

    They are larger still where stragglers or frequent selections add to that overhead. A pilot's
    are small, because the whole population waits for it.
    """
    event = run.subject
    if not event.vectorized:
        return split(n, min(run.chunks or -(-n // tuning.MOST_COSTLY_BLOCKS), n))
    rows = tuning.BLOCK_ROWS * (2 if event.final or event.process.horizon is None else 1)
    rows = tuning.PILOT_ROWS if is_pilot else rows
    wanted = -(-n // min(max(tuning.BLOCK_VALUES // event.width, tuning.LEAST_BLOCK), rows))
    blocks = min(2 ** (wanted - 1).bit_length(), tuning.MOST_BLOCKS)
    return split(n, min(run.chunks or -(-n // blocks), n))


def advance(
    run: Run, system: ParticleSystem, level: PathLevel, finish: Finish | None, pilot: bool = False
) -> tuple[ParticleSystem, Passage | None]:
    """One segment towards ``level``. There is no passage while some particles are on their way.

    A ``pilot``'s blocks report their particles' `Walk.peaks`.
    """
    sizes, before = block_sizes(run, system.n, is_pilot=pilot), run.calls
    source, log_mean = system.population, None
    if source is not None and system.log_totals is not None:
        totals, offset = system.log_totals, stream(system.seed, system.stage).random()
        source = run.resample(source, sizes, itemgetter("chance"), totals, offset=offset)
        log_mean = float(np.logaddexp.reduce(totals)) - math.log(system.n)
    watched = system.trace.lines[:, system.stage] if system.trace else None
    position = system.seed, system.stage, system.walked
    segment = _Segment(level, position, log_mean, system.paths, watched, pilot, finish)
    population, receipts = run.map(_propagate if source else _start, source or sizes, segment)
    running, seen, counts, reports = map(list, zip(*receipts, strict=True))
    system = replace(
        system,
        population=population,
        log_totals=None,
        calls=system.calls + run.calls - before,
        trace=system.trace and system.trace.extended(system.stage, seen),
    )
    if any(running):
        walked = system.walked + propagation.segment_steps(run.subject)
        if run.subject.process.horizon is None and walked >= tuning.PATIENCE:
            raise ModelError(
                f"The process seems never to stop: {sum(running):,} particles are still running "
                f"after {walked:,} steps. Check stop, or give a horizon, which may be as long as "
                "you like."
            )
        return replace(system, walked=walked), None
    return replace(system, stage=system.stage + 1, walked=0), _passage(system, counts, reports)


def _passage(system: ParticleSystem, counts: list[Count], reports: list[Any]) -> Passage:
    """Pool the blocks. The estimate is the total weight of the particles that passed, over n."""
    n, passed = system.n, sum(count.passed for count in counts)
    if system.independent or not passed:
        return Passage(passed, Binomial(passed, n), counts, reports)
    log_value = float(np.logaddexp.reduce([count.log_weight for count in counts]) - math.log(n))
    found = genealogy.estimate(log_value, [count.weight_by_ancestor for count in counts], n)
    return Passage(passed, found, counts, reports)


def _start(task: Task, segment: _Segment) -> Block:
    event, rng = task.subject, stream(*segment.position, task.index, 0)
    if task.wants_fingerprint and not event.vectorized:
        task.keep_fingerprint(event.recheck({}, task))
    first = Block(
        **(
            {"x": event.starts(task.size, rng)} if event.vectorized else event.begin(task.size, rng)
        ),
        t=np.zeros(task.size, dtype=np.int64),
        fate=np.full(task.size, RUNNING),
        family=genealogy.eve_indices(task.start, task.size, task.total),
        weight=np.zeros(task.size),
    )
    return _propagate(task, first, segment)


def _propagate(task: Task, block: Block, segment: _Segment) -> Block:
    fields = dict(block.fields) if segment.position[2] else _renewed(task, block, segment)
    for name, values in fields.items():
        if name in ("x", "t", "fate", "peaks") or name.startswith(STATE):
            fields[name] = values.copy()
    walk = Walk(task, segment.level, fields)
    if segment.watched is not None:
        rows = np.arange(task.size)
        walk.watched = np.isin(rows + task.start, segment.watched)
        if not any(segment.position[1:]):
            walk.note(rows, walk.x, walk.t)
    walk.go(stream(*segment.position, task.index))
    report = segment.finish(task, fields) if segment.finish else walk.peaks
    running = int(np.count_nonzero(walk.fate == RUNNING))
    seen = np.concatenate(walk.seen) if walk.seen else None
    return Block((running, seen, _count(task, fields, segment), report), **fields)


def _renewed(task: Task, block: Block, segment: _Segment) -> dict[str, Array]:
    """A block's fields as it leaves one level for the next."""
    fields = dict(block.fields)
    chance = fields.pop("chance", None)
    if segment.log_mean_chance is not None:
        fields["weight"] = fields["weight"] - chance + segment.log_mean_chance
    fields["fate"] = np.where(fields["fate"] == LOST, LOST, RUNNING)
    if segment.is_pilot:
        fields["peaks"] = np.full((task.size, 2), -np.inf)
    if segment.paths:
        rows = np.arange(task.start, task.start + task.size, dtype=np.uint32)
        propagation.append_columns(fields, "line", rows)
    return fields


def _count(task: Task, fields: dict[str, Array], segment: _Segment) -> Count:
    (rows,) = (fields["fate"] == PASSED).nonzero()
    weights = fields["weight"][rows]
    weight_by_ancestor = genealogy.weight_by_ancestor(fields["family"][rows], weights)
    count = Count(len(rows), log_total(weights), weight_by_ancestor)
    if not (segment.level.last and len(rows)) or segment.is_pilot:
        return count
    ends = np.column_stack([fields["t"][rows], fields["x"][rows]])
    count = replace(count, hits=task.sample(ends, weights, physical=True))
    if not segment.paths:
        return count
    lines = Sample(np.column_stack([ends, fields["line"][rows]]), weights)
    return replace(count, lines=lines.thinned(segment.paths, task.rng))
