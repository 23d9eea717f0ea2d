"""The first stage: a pool of points that follow the ideal proposal, with no starting point given.

For an event this is the adaptive splitting sampler of Botev, L'Ecuyer and Tuffin, which keeps the
better half at each level and refills by Gibbs sweeps. Conditionals that take no threshold, or are
wrong at some level, give way to the moves of `Splitting`. For an expectation, draws of the inputs
are resampled by the size of their scores.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.estimates import Estimate, Student
from dask_rare.methods.importance import sampling
from dask_rare.methods.importance.physical import require_density
from dask_rare.methods.markov_chain_is import audit
from dask_rare.methods.markov_chain_is.gibbs import Conditionals, Gibbs, log_target, own_rows
from dask_rare.methods.splitting import moves
from dask_rare.methods.splitting.climb import Climb, Ladder
from dask_rare.methods.weights import Draws, merged
from dask_rare.records import record
from dask_rare.sample import Sample, capacity, pooled

MOST = 20_000
_FEW_ORIGINS, _ENOUGH_ORIGINS, _MANY_ORIGINS = 20, 40, 100
_MOST_SWEEPS = 16
_BURN_IN = 20
_SURE = 1 - 1e-5


@record("markov_chain_pool")
@dataclass(frozen=True, eq=False)
class Pool:
    """``size`` particles on their way, and in the end the ``points``.

    A pool with too few origins is made again, with up to ``most`` particles.
    ``rough`` is this stage's own answer, once it has ended; there are no points if it found
    nothing. The points are worth ``origins`` independent ones, even if no chain ever mixes.
    ``fault`` says how the conditionals are wrong, if they are.
    """

    size: int
    most: int
    gibbs: bool
    climb: Climb
    rough: Estimate | None = None
    points: Floats | None = None
    origins: float = 0.0
    fault: str = ""


def start(run: Run, conditionals: Conditionals, size: int, *, fixed: bool = False) -> Pool:
    """An empty pool. Unless its ``size`` is ``fixed``, that gives way to a small budget."""
    require_density(run.subject.inputs, "inputs")
    most = size
    if not fixed:
        most = int(min(max((run.goal.max_calls or math.inf) / 100, 200), max(size, MOST)))
        size = min(size, most)
    run.require_memory(size, run.subject.inputs.dim, "pilot")
    return Pool(size, most, conditionals.threshold is not None, Climb())


def emptied(pool: Pool, **changes: Any) -> Pool:
    """The same settings, to start again with."""
    return replace(Pool(pool.size, pool.most, pool.gibbs, Climb()), **changes)


def advance(run: Run, conditionals: Conditionals, pool: Pool, checked: int = 0) -> Pool:
    """The pool a level on. In the end the conditionals are tried at ``checked`` points or more."""
    if run.question.kind == "expectation":
        return _resampled(run, conditionals, pool, checked)
    climb, restart = pool.climb, emptied(pool, gibbs=False)
    ladder = Ladder(pool.size, 0.2, moves.choose(run.subject.inputs))
    if pool.gibbs:
        level = climb.levels[-1].score if climb.levels else run.subject.target
        within = conditionals.at(run.subject.sign * level)
        ladder = Ladder(pool.size, 0.5, Gibbs(within, _sweeps(climb, pool.size)))
        if climb.seeds and len(climb.levels).bit_count() == 1:  # at levels 1, 2, 4, 8, ...
            seeds = run.subsample(climb.seeds, audit.rows_for(run.subject.width) // 4)["point"]
            if audit.fault(run.viewing(level), within, seeds):
                return restart
    climb = ladder.advance(run, climb)
    pool = replace(pool, climb=replace(climb, sample=None), rough=climb.outcome)
    if climb.sample is None:  # before giving up, try moves that owe nothing to the conditionals
        return restart if pool.gibbs and climb.outcome else pool
    origins = getattr(climb.outcome, "freedom", len(climb.sample) - 1) + 1
    pool = _filled(run, conditionals, pool, climb.sample, origins, checked)
    return restart if pool.fault and pool.gibbs else pool


def summary(run: Run, pool: Pool) -> Summary:
    """What can be said before the second stage has a result, or if there can be none."""
    is_empty = pool.rough is not None and pool.points is None
    found: Estimate = Student(0.0, math.inf)
    reason = (
        f"The score was 0 at all {pool.size:,} draws, and wherever the conditionals led from them."
    )
    if run.question.kind == "probability":
        found, reason = pool.climb.estimate(), pool.climb.reason
    elif pool.rough and pool.origins >= _FEW_ORIGINS:
        found = pool.rough
    warnings = (reason,) if is_empty else () if pool.points is None else doubts(pool, found)
    return Summary(found, is_empty, entries(run, pool), warnings=warnings, final=is_empty)


def entries(run: Run, pool: Pool) -> tuple[dict[str, Any], ...]:
    """The levels as users see them."""
    shown = (level.entry(index, run.subject) for index, level in enumerate(pool.climb.levels))
    return tuple(entry | {"step": None, "counted": False} for entry in shown)


def doubts(pool: Pool, found: Estimate) -> tuple[str, ...]:
    """Warnings from this stage about the second one's answer."""
    if pool.origins < _FEW_ORIGINS:
        return (
            f"The chains stem from only about {max(pool.origins, 1):.0f} independent points, so "
            "they may have missed a separate region that matters. Make the first stage larger.",
        )
    assert pool.rough is not None
    (low, high), (start, stop) = found.interval(_SURE), pool.rough.interval(_SURE)
    if high < start or low > stop:
        return (
            f"The first stage gave {pool.rough.point():.4g}, which disagrees with the result. "
            "The error bar cannot be trusted.",
        )
    return ()


def _sweeps(climb: Climb, size: int) -> int:
    """Sweeps per move: more, the faster that ancestors die out beyond what perfect moves allow."""
    if len(climb.levels) < 2:
        return 2
    ideal = size / sum(1 / level.fraction - 1 for level in climb.levels)
    ancestors = getattr(climb.levels[-1].estimate, "freedom", math.inf) + 1
    return min(max(round((ideal / ancestors) ** 3), 1), _MOST_SWEEPS)


def _filled(
    run: Run, conditionals: Conditionals, pool: Pool, sample: Sample, origins: float, checked: int
) -> Pool:
    if origins < _ENOUGH_ORIGINS and 2 * pool.size <= pool.most:
        size = min(round(pool.size * _MANY_ORIGINS / max(origins, 1)), pool.most)
        return emptied(pool, size=size)
    points = sample.draw(min(pool.size // 2, capacity(run.subject.width)), run.rng())
    fault = audit.fault(
        run, conditionals, points[: max(audit.rows_for(run.subject.width), checked)]
    )
    if not fault and origins < _MANY_ORIGINS:
        sizes = run.sizes(len(points), run.subject.width)
        points = np.concatenate(run.collect(_burn_in, sizes, conditionals, points))
    origins = min(origins, len(points))
    return replace(pool, points=np.ascontiguousarray(points), origins=origins, fault=fault)


def _resampled(run: Run, conditionals: Conditionals, pool: Pool, checked: int) -> Pool:
    run.reserve(pool.size)
    sizes = run.sizes(pool.size, run.subject.inputs.dim)
    reports = run.collect(_draw_plainly, sizes)
    draws, samples = merged(draws for draws, _ in reports), [sample for _, sample in reports]
    sample = pooled(
        samples if draws.hits else run.collect(_lead_in, sizes, conditionals), run.rng()
    )
    pool = replace(pool, rough=draws.mean())
    return (
        _filled(run, conditionals, pool, sample, draws.effective_size, checked) if sample else pool
    )


def _draw_plainly(task: Task) -> tuple[Draws, Sample]:
    x, scores, log_weights = sampling.Plain(physical=True).draw(task, task.size, task.rng)
    logs = sampling.log_sizes(sampling.values_of(task.subject, scores, log_weights))
    counted = logs > -np.inf
    sample = task.sample(x[counted], logs[counted], physical=True)
    return Draws.of(task.size, logs, np.sign(scores)), sample


def _lead_in(task: Task, conditionals: Conditionals) -> Sample:
    """Points with a score, which the conditionals may reach from points with none."""
    x = task.physical(task.subject.inputs.draw(task.size, task.rng))
    for rows in np.array_split(np.arange(task.size), min(x.shape)):
        x[rows] = conditionals.sweep(task, x[rows], 1, task.rng.permutation(x.shape[1]).tolist())
    return task.sample(x[log_target(task, x)[0] > -np.inf], physical=True)


def _burn_in(task: Task, conditionals: Conditionals, points: Floats) -> Floats:
    return conditionals.sweep(task, own_rows(task, points), _BURN_IN)
