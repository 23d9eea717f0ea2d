"""Importance sampling of a long sum, each term drawn nearly as it is given the event."""

import math
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.conditioned_walk.routes import Plan, plan
from dask_rare.methods.conditioned_walk.walk import UNAIMED, Walks, walk
from dask_rare.models.events import LARGEST
from dask_rare.models.mean import intervals_of, is_of_one_mean
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample, capacity
from dask_rare.sampling import estimation, planning
from dask_rare.sampling.estimation import Sums
from dask_rare.stats.weighted_mean import Draws

DEFAULT_DRAWS = 10_000
#: With ``rel_error``, the draws after which an event that none has met is given up.
_PATIENCE = 30_000
#: The most walks that move together, and the most terms in one block.
_TILE, _BLOCK_TERMS = 16_384, 2**25
#: An estimate this many times above or below the guide's own figure shows that the guide is poor.
_ASTRAY = 3.0

# A plan follows from the event alone, so no checkpoint need hold it.
_plans: "WeakKeyDictionary[Question, Plan]" = WeakKeyDictionary()


@record("conditioned_walk")
@dataclass(frozen=True)
class Walked(Sums):
    def estimate(self, run: Run) -> Estimate:
        found, count, planned = self.draws.probability(), self.draws.count, _plan(run.question)
        if not planned.routes:
            return Bound(LogStudent(planned.log_rest, 0.0))
        if found.seen() or any(route.guide or route.aim.twist for route in planned.routes):
            return found
        return Bound(misses=int(count * (1 - UNAIMED) * planned.shares.min()))


@dataclass(frozen=True)
class ConditionedWalk(Method):
    """Draw the terms of a `SampleMean` in turn, each nearly as it is given the event.

    The method for a long sum of light-tailed terms in any union of intervals, after the long-run
    approximation of Broniatowski and Caron (see Caron, Guyader, Munoz Zuniga and Tuffin, "Some
    recent results in rare event estimation"). A term's twisted law is multiplied by the chance
    that the remaining terms finish the job. That chance comes from a convolution rather than a
    normal approximation, so it also holds for few terms and for lumpy laws.

    A draw of the whole sum counts as one call. The table of the transform that is made first,
    from 18,000 to 80,000 single values, is not counted.

    Parameters
    ----------
    n : int, optional
        The number of draws of the whole sum. By default, what ``rel_error`` needs, or else
        ``max_calls``, or else 10,000.

    Raises
    ------
    ValueError
        From `estimate`, if the event needs a tail of the terms that is heavy. Use `Auto` then.

    Examples
    --------
    >>> import dask_rare as dr
    >>> from scipy import stats
    >>> mean = dr.SampleMean(stats.expon(), 100)
    >>> result = dr.estimate(mean > 2, dr.ConditionedWalk(n=2000), seed=1)
    >>> bool(abs(result.value / stats.gamma.sf(200, 100) - 1) < 4 * result.rel_error < 0.02)
    True
    """

    n: int | None = None

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n))

    @classmethod
    def fits(cls, question: Question) -> bool:
        return question.kind == "probability" and is_of_one_mean(question.subject)

    def start(self, run: Run) -> Walked:
        _plan(run.question)
        return Walked(Draws())

    def step(self, run: Run, state: Walked) -> Sums:
        # A walk keeps no terms, so their number bounds a block's time and not its memory.
        width = run.subject.width * 2**22 // _BLOCK_TERMS
        return estimation.advance(
            run, _plan(run.question), self._size(run), state, _walk_block, width
        )

    def summarise(self, run: Run, state: Walked) -> Summary:
        if not (planned := _plan(run.question)).routes:
            message = "No mean of the terms lies in the event, as far as a float can tell."
            return Summary(state.estimate(run), True, warnings=(message,))
        summary = estimation.summary(run, self._size(run), state, defended=True, blind=_PATIENCE)
        twists = tuple(route.sign * route.aim.twist for route in planned.routes)
        warnings = (*summary.warnings, *_doubts(planned, summary.estimate))
        return replace(summary, warnings=warnings, details=summary.details | {"twist": twists})

    def _size(self, run: Run) -> int | None:
        return planning.size(run, self.n, DEFAULT_DRAWS)


def suits(question: Question) -> bool:
    """Whether the method fits a question and would not refuse its terms."""
    try:
        return ConditionedWalk.fits(question) and bool(_plan(question))
    except (ValueError, ModelError):
        return False


def _plan(question: Question) -> Plan:
    if (planned := _plans.get(question)) is None:
        event: Any = question.subject
        _plans[question] = planned = plan(event.models[0], intervals_of(event))
    return planned


def _doubts(planned: Plan, found: Estimate) -> tuple[str, ...]:
    if not found.seen():
        return ()
    if planned.log_rest > found.log_point() + math.log(found.relative_error()):
        return (
            f"A part of the event lies further into a tail of {planned.table.law} than can be "
            f"computed, and is left out. Its chance is below {math.exp(planned.log_rest):.1e}.",
        )
    is_guided = all(route.guide for route in planned.routes if route.is_in_reach)
    gap = abs(found.log_point() - planned.log_guess)
    if is_guided and gap > math.log(_ASTRAY) + 3 * found.relative_error():
        return (
            "The estimate is far from what the table of the terms predicts, so the walks may have "
            "missed a part of the event and the error bar cannot be trusted. Compare with Auto.",
        )
    return ()


def _walk_block(task: Task, planned: Plan) -> tuple[Draws, Sample | None]:
    task.charge(task.size)
    model, shares = task.subject.models[0], planned.shares
    kept_share = (2 + task.share(capacity(model.terms))) / task.size
    log_terms, samples = [], []
    counts = task.rng.multinomial(task.size, shares).tolist()
    for route, share, count in zip(planned.routes, shares, counts, strict=True):
        for start in range(0, count, _TILE):
            n = min(_TILE, count - start)
            walks = walk(task, model, planned.table, route, n, min(n, math.ceil(n * kept_share)))
            means, (low, high) = np.clip(walks.means, -LARGEST, LARGEST), route.interval
            is_hit = (low <= means) & (means <= high)
            log_weights = walks.log_weights - math.log(share)
            log_terms.append(log_weights[is_hit])
            kept = np.flatnonzero(is_hit[: len(walks.paths)])
            samples.append((walks.paths[kept], log_weights[kept] + math.log(n / len(walks.paths))))
            _keep_fingerprint(task, walks)
    sample = Sample(*map(np.concatenate, zip(*samples, strict=True)))
    return Draws.of(task.size, np.concatenate(log_terms)), sample


def _keep_fingerprint(task: Task, walks: Walks) -> None:
    if task.wants_fingerprint:
        paths = walks.paths[:3]
        scores = np.tile(walks.means[: len(paths)], (len(task.subject.models), 1))
        task.keep_fingerprint({"x": paths.copy(), "score": scores})
