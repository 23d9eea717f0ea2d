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
from dask_rare.records import record
from dask_rare.results.estimates import Estimate, Student
from dask_rare.results.sample import Sample, capacity, pooled
from dask_rare.sampling import estimation
from dask_rare.sampling.gibbs import audit
from dask_rare.sampling.gibbs.conditionals import Conditionals, Gibbs, log_target, own_rows
from dask_rare.sampling.physical import require_density
from dask_rare.sampling.subset import levels
from dask_rare.sampling.subset.simulation import SubsetSimulation, SubsetState, pilot
from dask_rare.stats.weighted_mean import Draws, merged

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
    subsets: SubsetState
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
    return Pool(size, most, conditionals.threshold is not None, SubsetState())


def emptied(pool: Pool, **changes: Any) -> Pool:
    """The same settings, to start again with."""
    return replace(Pool(pool.size, pool.most, pool.gibbs, SubsetState()), **changes)


def advance(run: Run, conditionals: Conditionals, pool: Pool, checked: int = 0) -> Pool:
    """The pool a level on. In the end the conditionals are tried at ``checked`` points or more."""
    if run.question.kind == "expectation":
        return _resampled(run, conditionals, pool, checked)
    subsets, restart = pool.subsets, emptied(pool, gibbs=False)
    if not pool.gibbs:
        subsets = pilot(run, subsets, pool.size, 0.2)
    else:
        level = subsets.levels[-1].score if subsets.levels else run.subject.target
        within = conditionals.at(run.subject.sign * level)
        simulation = SubsetSimulation(pool.size, 0.5, Gibbs(within, _sweeps(subsets, pool.size)))
        if subsets.seeds and len(subsets.levels).bit_count() == 1:  # at levels 1, 2, 4, 8, ...
            seeds = run.subsample(subsets.seeds, audit.rows_for(run.subject.width) // 4)["point"]
            if audit.fault(run.viewing(level), within, seeds):
                return restart
        subsets = simulation.advance(run, subsets)
    pool = replace(pool, subsets=replace(subsets, sample=None), rough=subsets.outcome)
    if subsets.sample is None:  # before giving up, try moves that owe nothing to the conditionals
        return restart if pool.gibbs and subsets.outcome else pool
    origins = getattr(subsets.outcome, "df", len(subsets.sample) - 1) + 1
    pool = _filled(run, conditionals, pool, subsets.sample, origins, checked)
    return restart if pool.fault and pool.gibbs else pool


def summary(run: Run, pool: Pool) -> Summary:
    """What can be said before the second stage has a result, or if there can be none."""
    is_empty = pool.rough is not None and pool.points is None
    found: Estimate = Student()
    reason = (
        f"The score was 0 at all {pool.size:,} draws, and wherever the conditionals led from them."
    )
    if run.question.kind == "probability":
        found, reason = pool.subsets.estimate(), pool.subsets.reason
    elif pool.rough and pool.origins >= _FEW_ORIGINS:
        found = pool.rough
    warnings = (reason,) if is_empty else () if pool.points is None else doubts(pool, found)
    return Summary(found, is_empty, entries(run, pool), warnings=warnings)


def entries(run: Run, pool: Pool) -> tuple[dict[str, Any], ...]:
    """The levels as users see them."""
    shown = levels.entries(pool.subsets.levels, run.subject)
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


def _sweeps(subsets: SubsetState, size: int) -> int:
    """Sweeps per move: more, the faster that ancestors die out beyond what perfect moves allow."""
    if len(subsets.levels) < 2:
        return 2
    ideal = size / sum(1 / level.fraction - 1 for level in subsets.levels)
    ancestors = subsets.levels[-1].estimate.degrees_of_freedom() + 1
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
    return _filled(run, conditionals, pool, sample, draws.ess, checked) if sample else pool


def _draw_plainly(task: Task) -> tuple[Draws, Sample]:
    x, scores, log_weights = estimation.Plain(physical=True).draw(task, task.size, task.rng)
    logs = estimation.log_sizes(estimation.values_of(task.subject, scores, log_weights))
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
