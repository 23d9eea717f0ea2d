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
from dask_rare.methods.conditioned_walk import tuning
from dask_rare.methods.conditioned_walk.proposal import Plan, plan
from dask_rare.methods.conditioned_walk.walk import walk
from dask_rare.models.events import LARGEST
from dask_rare.models.mean import intervals_of, is_of_one_mean
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample, capacity
from dask_rare.sampling import estimation, planning
from dask_rare.sampling.estimation import Sums
from dask_rare.stats.weighted_mean import Draws

# A plan follows from the event alone, so no checkpoint need hold it.
_plans: "WeakKeyDictionary[Question, Plan]" = WeakKeyDictionary()


@record("conditioned_walk")
@dataclass(frozen=True)
class WalkState(Sums):
    """The sums of the weights. With no hit, the estimate is whatever upper bound is known."""

    def estimate(self, run: Run) -> Estimate:
        found, count, planned = self.draws.probability(), self.draws.count, _plan(run.question)
        if not planned.components:
            return Bound(LogStudent(planned.log_omitted, 0.0))
        if found.seen() or any(c.h or c.law.twist for c in planned.components):
            return found
        return Bound(misses=int(count * (1 - tuning.DEFENSIVE_SHARE) * planned.shares.min()))


@dataclass(frozen=True)
class ConditionedWalk(Method):
    """Draw the terms of a `SampleMean` in turn, each nearly as it is given the event.

    The method for a long sum of independent light-tailed terms, in any union of intervals.

    Parameters
    ----------
    n : int, optional
        The number of draws of the whole sum. By default, what ``rel_error`` needs, or else
        ``max_calls``, or else 10,000.

    Raises
    ------
    ValueError
        From `estimate`, if the event needs a tail of the terms that is heavy. Use `Auto` then.

    Notes
    -----
    Let the terms be ``u(X_1), ..., u(X_m)``, with partial sums ``S_k`` and ``X`` of density ``p``.
    Given that ``S_m`` ends in an interval ``A``, the next input has the density::

        q_k(x | S_{k-1}) ∝ p(x) P(S_m in A | S_k = S_{k-1} + u(x))

    The long-run approximation of Broniatowski and Caron (section 3 of [1]_) takes the last factor
    from a normal approximation under the exponentially twisted law. Here it comes from a
    convolution on a lattice, which also holds for few terms and for discrete laws. Each walk picks
    an interval ``A_j`` with probability ``a_j``, and the estimate is the mean over ``n`` walks of::

        1{S_m in A_j} / a_j * prod_k p(X_k) / q_k(X_k | S_{k-1})

    The weights use the density that was really sampled, so the approximation adds no bias.

    A draw of the whole sum counts as one call. The table of the transform that is made first,
    from 18,000 to 80,000 single values, is not counted.

    References
    ----------
    .. [1] V. Caron, A. Guyader, M. Munoz Zuniga and B. Tuffin, "Some recent results in rare event
       estimation".

    Examples
    --------
    >>> import dask_rare as dr
    >>> from scipy import stats
    >>> mean = dr.SampleMean(stats.expon(), 100)
    >>> result = dr.estimate(mean > 2, dr.ConditionedWalk(n=2000), seed=1, progress=False)
    >>> bool(abs(result.value / stats.gamma.sf(200, 100) - 1) < 4 * result.rel_error < 0.02)
    True
    """

    n: int | None = None

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n))

    @classmethod
    def fits(cls, question: Question) -> bool:
        return question.kind == "probability" and is_of_one_mean(question.subject)

    def start(self, run: Run) -> WalkState:
        _plan(run.question)
        return WalkState(Draws())

    def step(self, run: Run, state: WalkState) -> Sums:
        size = planning.size(run, self.n, tuning.DEFAULT_DRAWS)
        width = run.subject.width // tuning.TERMS_PER_VALUE
        return estimation.advance(run, _plan(run.question), size, state, _walk_block, width)

    def summarise(self, run: Run, state: WalkState) -> Summary:
        if not (planned := _plan(run.question)).components:
            message = "No mean of the terms lies in the event, as far as a float can tell."
            return Summary(state.estimate(run), True, warnings=(message,))
        size = planning.size(run, self.n, tuning.DEFAULT_DRAWS)
        summary = estimation.summary(run, size, state, defended=True, blind=tuning.PATIENCE)
        twists = tuple(component.sign * component.law.twist for component in planned.components)
        warnings = (*summary.warnings, *_warnings(planned, summary.estimate))
        return replace(summary, warnings=warnings, details=summary.details | {"twist": twists})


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


def _warnings(planned: Plan, found: Estimate) -> tuple[str, ...]:
    """Warn if a part of the event is omitted, or if the estimate contradicts the table."""
    if not found.seen():
        return ()
    if planned.log_omitted > found.log_point() + math.log(found.relative_error()):
        return (
            f"A part of the event lies further into a tail of {planned.table.law} than can be "
            f"computed, and is left out. Its chance is below {math.exp(planned.log_omitted):.1e}.",
        )
    has_h = all(component.h for component in planned.components if component.is_reachable)
    gap = abs(found.log_point() - np.logaddexp.reduce([c.log_approx for c in planned.components]))
    if has_h and gap > math.log(tuning.MAX_RATIO) + tuning.RATIO_ERRORS * found.relative_error():
        return (
            "The estimate is far from what the table of the terms predicts, so the walks may have "
            "missed a part of the event and the error bar cannot be trusted. Compare with Auto.",
        )
    return ()


def _walk_block(task: Task, planned: Plan) -> tuple[Draws, Sample | None]:
    task.charge(task.size)
    model, shares = task.subject.models[0], planned.shares
    kept_share = (tuning.SPARE_PATHS + task.share(capacity(model.terms))) / task.size
    log_terms, samples = [], []
    counts = task.rng.multinomial(task.size, shares).tolist()
    for component, share, count in zip(planned.components, shares, counts, strict=True):
        for start in range(0, count, tuning.TILE):
            n = min(tuning.TILE, count - start)
            n_kept = min(n, math.ceil(n * kept_share))
            means, log_weights, paths = walk(task, planned.table, component, n, n_kept)
            finite, (low, high) = np.clip(means, -LARGEST, LARGEST), component.interval
            is_hit = (low <= finite) & (finite <= high)
            log_weights -= math.log(share)
            log_terms.append(log_weights[is_hit])
            kept = np.flatnonzero(is_hit[:n_kept])
            samples.append((paths[kept], log_weights[kept] + math.log(n / n_kept)))
            if task.wants_fingerprint:
                x = paths[: tuning.FINGERPRINT_PATHS].copy()
                scores = np.tile(means[: len(x)], (len(task.subject.models), 1))
                task.keep_fingerprint({"x": x, "score": scores})
    points, log_weights = map(np.concatenate, zip(*samples, strict=True))
    sample = Sample(points, log_weights)
    return Draws.of(task.size, np.concatenate(log_terms)), sample
