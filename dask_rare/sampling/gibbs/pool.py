"""The first stage: a pool of points from the zero-variance proposal, with no start given.

For an event this is the adaptive splitting sampler of Botev, L'Ecuyer and Tuffin, which keeps the
better half at each level and refills by Gibbs sweeps. If the conditionals take no threshold, or are
wrong at some level, the kernel of `Splitting` is used instead. For an expectation, draws of the
inputs are resampled in proportion to their absolute scores.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.static import Static
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Estimate, Student
from dask_rare.results.sample import Sample, capacity, pooled
from dask_rare.sampling import estimation
from dask_rare.sampling.calibration import calibrated
from dask_rare.sampling.gibbs import audit, tuning
from dask_rare.sampling.gibbs.conditionals import Conditionals, Gibbs, log_target, sweep_block
from dask_rare.sampling.physical import require_density
from dask_rare.sampling.subset import levels
from dask_rare.sampling.subset.simulation import SubsetSimulation, SubsetState, pilot
from dask_rare.stats.weighted_mean import Draws, merged


@record("markov_chain_pool")
@dataclass(frozen=True, eq=False)
class Pool:
    """The state of a splitting run with ``size`` particles, and at its end the ``points``.

    ``origins`` is the effective number of ancestors: the points are worth that many independent
    ones even if no chain mixes. A pool with too few is made again, with up to ``most`` particles.
    ``rough`` is this stage's own estimate, once it has ended; there are no points if it found
    nothing. ``fault`` says how the conditionals are wrong, if they are.
    """

    size: int
    most: int
    gibbs: bool
    subsets: SubsetState
    rough: Estimate | None = None
    points: Floats | None = None
    origins: float = 0.0
    fault: str = ""


@dataclass(frozen=True)
class GibbsMethod(Method):
    """What `MarkovChainIS` and `Chib` share: the user's conditionals, and what they apply to."""

    conditionals: Callable[..., Any]

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Static) and question.kind != "quantile"

    def resolve(self, question: Question) -> Method:
        return calibrated(self, question)

    def _bound(self, run: Run) -> Conditionals:
        """The user's function, bound to the run's subject."""
        return Conditionals.of(self.conditionals, run.subject)


def start(run: Run, conditionals: Conditionals, size: int, *, fixed: bool = False) -> Pool:
    """An empty pool. Unless its ``size`` is ``fixed``, a small budget reduces it."""
    require_density(run.subject.inputs, "inputs")
    most = size
    if not fixed:
        affordable = (run.goal.max_calls or math.inf) / tuning.CALLS_PER_PARTICLE
        most = int(min(max(affordable, tuning.MIN_PARTICLES), max(size, tuning.MAX_PARTICLES)))
        size = min(size, most)
    run.require_memory(size, run.subject.inputs.dim, "pilot")
    return Pool(size, most, conditionals.threshold is not None, SubsetState())


def emptied(pool: Pool, **changes: Any) -> Pool:
    """The same settings, to start again with."""
    return replace(Pool(pool.size, pool.most, pool.gibbs, SubsetState()), **changes)


def advance(run: Run, conditionals: Conditionals, pool: Pool, checked: int = 0) -> Pool:
    """Run one level. After the last, check the conditionals at ``checked`` points or more."""
    if run.question.kind == "expectation":
        return _resampled(run, conditionals, pool, checked)
    subsets, restart = pool.subsets, emptied(pool, gibbs=False)
    if not pool.gibbs:
        subsets = pilot(run, subsets, pool.size, tuning.FALLBACK_FRACTION)
    else:
        level = subsets.levels[-1].score if subsets.levels else run.subject.target
        within = replace(conditionals, threshold=run.subject.sign * level)
        kernel = Gibbs(within, _sweeps(subsets, pool.size))
        if subsets.seeds and len(subsets.levels).bit_count() == 1:  # at levels 1, 2, 4, 8, ...
            rows = audit.rows_for(run.subject.width) // tuning.LEVEL_CHECK_DIVISOR
            if audit.fault(run.viewing(level), within, run.subsample(subsets.seeds, rows)["point"]):
                return restart
        subsets = SubsetSimulation(pool.size, tuning.GIBBS_FRACTION, kernel).advance(run, subsets)
    pool = replace(pool, subsets=replace(subsets, sample=None), rough=subsets.outcome)
    if subsets.sample is None:  # before giving up, try a kernel that ignores the conditionals
        return restart if pool.gibbs and subsets.outcome else pool
    origins = getattr(subsets.outcome, "df", len(subsets.sample) - 1) + 1
    pool = _finished(run, conditionals, pool, subsets.sample, origins, checked)
    return restart if pool.fault and pool.gibbs else pool


def summary(run: Run, pool: Pool) -> Summary:
    """The result before the second stage has one, or if there can be no second stage."""
    is_empty = pool.rough is not None and pool.points is None
    found: Estimate = Student()
    reason = (
        f"The score was 0 at all {pool.size:,} draws, and wherever the conditionals led from them."
    )
    if run.question.kind == "probability":
        found, reason = pool.subsets.estimate(), pool.subsets.reason
    elif pool.rough and pool.origins >= tuning.FEW_ANCESTORS:
        found = pool.rough
    warnings = (reason,) if is_empty else () if pool.points is None else warnings_for(pool, found)
    return Summary(found, is_empty, entries(run, pool), warnings=warnings)


def entries(run: Run, pool: Pool) -> tuple[dict[str, Any], ...]:
    """The levels as users see them."""
    shown = levels.entries(pool.subsets.levels, run.subject)
    return tuple(entry | {"step": None, "counted": False} for entry in shown)


def warnings_for(pool: Pool, found: Estimate) -> tuple[str, ...]:
    """Warn if the pool has few ancestors, or if its own estimate contradicts ``found``."""
    if pool.origins < tuning.FEW_ANCESTORS:
        return (
            f"The chains stem from only about {max(pool.origins, 1):.0f} independent points, so "
            "they may have missed a separate region that matters. Make the first stage larger.",
        )
    assert pool.rough is not None
    low, high = found.interval(tuning.AGREEMENT_LEVEL)
    start, stop = pool.rough.interval(tuning.AGREEMENT_LEVEL)
    if high < start or low > stop:
        return (
            f"The first stage gave {pool.rough.point():.4g}, which disagrees with the result. "
            "The error bar cannot be trusted.",
        )
    return ()


def _sweeps(subsets: SubsetState, size: int) -> int:
    """Sweeps per move: more if ancestors die out faster than under perfect mixing."""
    if len(subsets.levels) < 2:
        return tuning.FIRST_SWEEPS
    ideal = size / sum(1 / level.fraction - 1 for level in subsets.levels)
    ancestors = subsets.levels[-1].estimate.degrees_of_freedom() + 1
    return min(max(round((ideal / ancestors) ** tuning.SWEEPS_POWER), 1), tuning.MAX_SWEEPS)


def _finished(
    run: Run, conditionals: Conditionals, pool: Pool, sample: Sample, origins: float, checked: int
) -> Pool:
    """The pool with points from ``sample``; or a larger, empty one if ancestors are too few."""
    if origins < tuning.ENOUGH_ANCESTORS and 2 * pool.size <= pool.most:
        size = min(round(pool.size * tuning.MANY_ANCESTORS / max(origins, 1)), pool.most)
        return emptied(pool, size=size)
    count = min(pool.size // tuning.PARTICLES_PER_POINT, capacity(run.subject.width))
    points = sample.draw(count, run.rng())
    rows = max(audit.rows_for(run.subject.width), checked)
    fault = audit.fault(run, conditionals, points[:rows])
    if not fault and origins < tuning.MANY_ANCESTORS:
        sizes = run.sizes(len(points), run.subject.width)
        moved = run.collect(sweep_block, sizes, conditionals, points, tuning.BURN_IN)
        points = np.concatenate(moved)
    origins = min(origins, len(points))
    return replace(pool, points=np.ascontiguousarray(points), origins=origins, fault=fault)


def _resampled(run: Run, conditionals: Conditionals, pool: Pool, checked: int) -> Pool:
    """The pool for an expectation, by sampling importance resampling from the inputs' law."""
    run.reserve(pool.size)
    sizes = run.sizes(pool.size, run.subject.inputs.dim)
    reports = run.collect(_draw_plainly, sizes)
    draws, samples = merged(draws for draws, _ in reports), [sample for _, sample in reports]
    samples = samples if draws.hits else run.collect(_sweep_from_zero, sizes, conditionals)
    sample = pooled(samples, run.rng())
    pool = replace(pool, rough=draws.mean())
    return _finished(run, conditionals, pool, sample, draws.ess, checked) if sample else pool


def _draw_plainly(task: Task) -> tuple[Draws, Sample]:
    x, scores, log_weights = estimation.Plain(physical=True).draw(task, task.size, task.rng)
    logs = estimation.log_sizes(estimation.values_of(task.subject, scores, log_weights))
    counted = logs > -np.inf
    sample = task.sample(x[counted], logs[counted], physical=True)
    return Draws.of(task.size, logs, np.sign(scores)), sample


def _sweep_from_zero(task: Task, conditionals: Conditionals) -> Sample:
    """If every draw scored 0: the points with another score that one Gibbs sweep reaches."""
    x = task.physical(task.subject.inputs.draw(task.size, task.rng))
    for rows in np.array_split(np.arange(task.size), min(x.shape)):
        x[rows] = conditionals.sweep(task, x[rows], 1, task.rng.permutation(x.shape[1]).tolist())
    return task.sample(x[log_target(task, x)[0] > -np.inf], physical=True)
