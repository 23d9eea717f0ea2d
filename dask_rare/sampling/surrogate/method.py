"""The rounds of `Surrogate`: a first design, batches that teach, and one that corrects."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.events import Comparison, Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample
from dask_rare.sampling import quantiles
from dask_rare.sampling.surrogate import choosing, correcting, locating, pool, tuning
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.stats.geometry import limit_for, reliability_index
from dask_rare.stats.weighted_mean import merged


@record("surrogate")
@dataclass(frozen=True)
class SurrogateState:
    """The calls so far, as ``points`` and each comparison's signed ``scores``, and the last fit.

    A *stage* ends with a correcting round once ``stage`` calls are spent. ``found`` is that round's
    estimate; for a quantile, ``curve`` is, and ``levels`` holds the guess that the fit is centred on.
    """

    points: Floats
    scores: Floats
    levels: Floats
    parameters: tuple[Floats, ...] = ()
    stage: int = 0
    batch: int = 0
    is_designed: bool = False
    is_corrected: bool = False
    found: Estimate = field(default_factory=Bound)
    curve: TailCurve | None = None
    sample: Sample | None = None
    rounds: tuple[dict[str, Any], ...] = ()
    details: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class SurrogateSampler(Method):
    @classmethod
    def fits(cls, question: Question) -> bool:
        subject = question.subject
        kind = Comparison if question.kind == "quantile" else Event
        return isinstance(subject, kind) and subject.inputs.standard

    def start(self, run: Run) -> SurrogateState:
        dim, targets = run.subject.inputs.dim, [x.target for x in run.subject.comparisons()]
        return SurrogateState(np.empty((0, dim)), np.empty((0, len(targets))), np.array(targets))

    def step(self, run: Run, state: SurrogateState) -> SurrogateState:
        if not state.stage or state.is_corrected:
            state = _next_stage(run, state)
        left = int(min(state.stage - run.calls, run.remaining))
        run.reserve(max(left, 1))
        if not state.is_designed:
            size = _design_size(state.stage, run.subject.inputs.dim)
            points = choosing.first_design(min(size, left), run.subject.inputs.dim, run.rng())
            state = replace(_called(run, state, points)[0], is_designed=True)
            return replace(state, batch=_batch_size(run, state))
        state, emulator, region = _fitted(run, state)
        if (size := min(state.batch, _learning_end(run, state) - run.calls)) >= state.batch / 2 > 0:
            return _learn(run, state, emulator, region, int(size))
        return _correct(run, state, emulator, region, left)

    def summarise(self, run: Run, state: SurrogateState) -> Summary:
        found = quantiles.of(run, state.curve) if run.question.probability else state.found
        is_last = run.goal.rel_error or not run.goal.max_calls or run.remaining < _least_stage(run)
        settled = state.is_corrected and bool(is_last) and found.seen()
        return Summary(
            found, settled, state.rounds, state.sample, (), state.details, curve=state.curve
        )


def _least_stage(run: Run) -> float:
    """Fewer calls than this would give a worse estimate than the one that stands."""
    return max(tuning.LEAST_CALLS, (1 - tuning.LEARNING_SHARE) * min(run.calls, tuning.ONE_STAGE))


def _next_stage(run: Run, state: SurrogateState) -> SurrogateState:
    run.reserve(_least_stage(run))
    budget = run.calls + run.remaining
    planned = max(tuning.STAGE_GROWTH * run.calls, tuning.FIRST_STAGE, 6 * run.subject.inputs.dim)
    is_spent_whole = not run.goal.rel_error and (budget <= tuning.ONE_STAGE or run.calls > 2 * tuning.FIRST_STAGE)
    if budget < math.inf and (is_spent_whole or budget < 1.5 * planned):
        planned = budget
    state = replace(state, stage=int(planned), is_corrected=False)
    return replace(state, batch=_batch_size(run, state))


def _design_size(stage: int, dim: int) -> int:
    usual = min(tuning.DESIGN_SHARE * stage, tuning.MOST_DESIGN)
    return int(max(usual, min(tuning.DESIGN_PER_INPUT * dim + 10, tuning.MOST_DESIGN_SHARE * stage), 4))


def _learning_end(run: Run, state: SurrogateState) -> float:
    stage = min(state.stage, run.calls + run.remaining)
    return min(tuning.LEARNING_SHARE * stage, tuning.MOST_LEARNT)


def _batch_size(run: Run, state: SurrogateState) -> int:
    return max(math.ceil((_learning_end(run, state) - run.calls) / tuning.ROUNDS), tuning.LEAST_ROUND)


def _score(task: Task, points: Floats) -> tuple[Floats, Floats, Floats]:
    mine = points[task.start : task.start + task.size]
    outputs = task.outputs(mine)
    return task.subject.combine(outputs), task.subject.scores_of_parts(outputs), task.physical(mine)


def _called(
    run: Run, state: SurrogateState, points: Floats
) -> tuple[SurrogateState, Floats, Floats]:
    """The state with these points scored as one wave; and their event's scores and physical rows."""
    blocks = run.collect(_score, run.sizes(len(points), points.shape[1]), points)
    whole, parts, x = map(np.concatenate, zip(*blocks, strict=True))
    points, parts = np.vstack([state.points, points]), np.vstack([state.scores, parts])
    kept = np.unique(np.linspace(0, len(points) - 1, tuning.MOST_POINTS).astype(int))
    if len(points) > tuning.MOST_POINTS:  # the earlier calls were chosen to teach, so keep them
        old = min(len(state.points), tuning.MOST_LEARNT)
        new = np.linspace(old, len(points) - 1, tuning.MOST_POINTS - old).astype(int)
        kept = np.append(np.arange(old), new)
    entry = {"round": len(state.rounds), "draws": len(whole), "counted": False}
    rounds = (*state.rounds, entry)
    return replace(state, points=points[kept], scores=parts[kept], rounds=rounds), whole, x


def _fitted(run: Run, state: SurrogateState) -> tuple[SurrogateState, Emulator, locating.Region]:
    event, known = run.subject, ~np.isnan(state.scores).all(axis=1)
    emulator = Emulator(event, state.points, state.scores, state.levels, state.parameters)
    hits = state.points[known][emulator.mean(state.points[known]) >= 0]
    region = locating.locate(run, emulator, hits)
    parameters = tuple(margin.parameters for margin in emulator.margins)
    return replace(state, parameters=parameters), emulator, region


def _learn(
    run: Run, state: SurrogateState, emulator: Emulator, region: locating.Region, size: int
) -> SurrogateState:
    dim, beta = run.subject.inputs.dim, reliability_index(region.log_mass)
    limit = min(limit_for(region.log_mass, dim), np.abs(state.points).max() + 1.5)
    drawn = pool.Pool.draw(run, tuning.POOL, emulator, region.mixture, limit)
    wide = choosing.exploring(run.rng(), emulator, dim, min(beta, limit - 1.5), int(tuning.EXPLORING_SHARE * size))
    near = choosing.near_the_limit_state(run, emulator, drawn, size - len(wide))
    return _called(run, state, np.vstack([near, wide]))[0]


def _correct(
    run: Run, state: SurrogateState, emulator: Emulator, region: locating.Region, size: int
) -> SurrogateState:
    mixture, limit = region.mixture, limit_for(region.log_mass, run.subject.inputs.dim)
    pooled = max(tuning.LEAST_POOL, tuning.POOL_PER_CALL * size)
    drawn = pool.Pool.draw(run, pooled, emulator, mixture, limit)
    called = correcting.subsample(drawn, size, region.log_mass, run.rng())
    many = pool.blocks(min(tuning.MEAN_DRAWS_PER_CALL * size, tuning.MOST_MEAN_DRAWS))
    blocks = run.collect(correcting.predicted, many, emulator, mixture, limit, np.zeros(1))
    (own,) = map(merged, zip(*blocks, strict=True))
    state, scores, x = _called(run, state, drawn.points(run, called.rows))
    hits, foreseen = scores >= run.subject.target, drawn.means[called.rows] >= 0
    found = correcting.corrected(own, called, hits, foreseen)
    details = {
        "surrogate_value": own.probability().point(),
        "correcting_calls": len(hits),
        "disagreements": int((hits != foreseen).sum()),
    }
    rounds = (*state.rounds[:-1], state.rounds[-1] | found.figures() | {"counted": True})
    sample = Sample(x[hits], np.log(called.sizes[hits])) if hits.any() else None
    return replace(state, is_corrected=True, found=found, sample=sample, rounds=rounds, details=details)
