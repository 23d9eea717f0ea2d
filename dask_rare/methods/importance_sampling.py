"""Importance sampling from a proposal that the user gives."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.inputs import as_inputs
from dask_rare.models.static import Static
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Binomial, Estimate
from dask_rare.sampling import estimation
from dask_rare.sampling.estimation import Sums
from dask_rare.sampling.physical import Physical, require_density
from dask_rare.stats.weighted_mean import Draws

_PROBES = 20_000  # draws of the inputs for the bound in `Unseen`; they cost no model call
_LOG_LIMITS = np.r_[1e-9, np.arange(0.25, 25, 0.25)]  # the grid of log c that it is minimised over


@record("importance_unseen")
@dataclass(frozen=True)
class Unseen(Estimate):
    """An upper bound on the probability of an event that ``misses`` draws of a proposal missed.

    For any limit ``c`` on the weight ``w``, ``P(event) <= c Q(event) + P(w > c)``, where ``P`` is
    the inputs' law and ``Q`` the proposal. Of ``probes`` draws of the inputs, ``above`` counts
    those with ``w > c``, for each limit.
    """

    misses: int
    probes: int
    above: tuple[int, ...]

    def point(self) -> float:
        return 0.0

    def error(self) -> float:
        return math.inf

    def interval(self, level: float) -> tuple[float, float]:
        shared = 1 - (1 - level) / len(self.above)
        uncovered = [Binomial(count, self.probes).interval(shared)[1] for count in self.above]
        covered = np.exp(_LOG_LIMITS) * Binomial(0, self.misses).interval(level)[1]
        return 0.0, min(float((covered + uncovered).min()), 1.0)

    def seen(self) -> bool:
        return False


@record("importance_given")
@dataclass(frozen=True)
class Given:
    """``above`` is that of `Unseen`, once it has been needed."""

    sums: Sums
    gaps: tuple[str, ...]
    above: tuple[int, ...] = ()


@dataclass(frozen=True)
class ImportanceSampling(Method):
    """Draw from a law of your choice, and weigh each draw by the inputs' density over its own.

    ``result.details`` holds the effective sample size and the Pareto shape of the weights' tail,
    and a warning says when they make the error bar doubtful. No check can notice a part of the
    event that the proposal never visits.

    Parameters
    ----------
    proposal : int, SciPy distribution, list, dict or Joint
        Given like the model's inputs; a dict is matched by name. It must be discrete just where
        they are. A draw outside their support has weight 0, and costs no model call.
    n : int, optional
        The number of draws. By default, what ``rel_error`` needs, or else ``max_calls``, or else
        100,000.

    Notes
    -----
    With the inputs' density ``f`` and the proposal's ``q``, the estimate is::

        (1 / n) sum_i h(x_i) f(x_i) / q(x_i),    x_i ~ q

    where ``h`` is the event's indicator, or the score for an expectation. It is unbiased for a
    fixed ``n`` if ``q > 0`` wherever ``h f`` is not 0.

    References
    ----------
    Asmussen and Glynn (2007), "Stochastic Simulation: Algorithms and Analysis".

    Examples
    --------
    >>> import dask_rare as dr
    >>> from scipy import stats
    >>> event = dr.Model(lambda x: x[:, 0], 1) > 6
    >>> method = dr.ImportanceSampling(stats.norm(6), n=10_000)
    >>> result = dr.estimate(event, method, seed=1, progress=False)
    >>> abs(result.value / 9.866e-10 - 1) < 4 * result.rel_error < 0.12
    True
    """

    proposal: Any
    n: int | None = None
    searches = False

    def __post_init__(self) -> None:
        self._normalise(proposal=as_inputs(self.proposal, "proposal"))
        require_density(self.proposal, "proposal")
        self._normalise(n=checks.size("n", self.n))

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Static) and question.kind != "quantile"

    def start(self, run: Run) -> Given:
        require_density(run.subject.inputs, "inputs")
        return Given(Sums(Draws()), self._law(run).gaps(run.subject.inputs))

    def step(self, run: Run, state: Given) -> Given:
        law = self._law(run)
        state = replace(state, sums=estimation.advance(run, law, self.n, state.sums))
        if state.above or state.sums.draws.hits or run.question.kind == "expectation":
            return state
        counts = run.collect(_count_heavy, run.sizes(_PROBES, run.subject.inputs.dim), law)
        return replace(state, above=tuple(np.sum(counts, axis=0).tolist()))

    def summarise(self, run: Run, state: Given) -> Summary:
        summary = estimation.summary(run, self.n, state.sums)
        if state.above and not summary.estimate.seen():
            bound = Unseen(state.sums.draws.count, _PROBES, state.above)
            summary = replace(summary, estimate=bound)
        return replace(summary, warnings=(*state.gaps, *summary.warnings))

    def _law(self, run: Run) -> Physical:
        return Physical(run.subject.inputs, self.proposal, "the proposal")


def _count_heavy(task: Task, law: Physical) -> Floats:
    inputs = task.subject.inputs
    log_weights = law.log_weights(inputs, task.physical(inputs.draw(task.size, task.rng)))
    return (log_weights > _LOG_LIMITS[:, None]).sum(axis=1)
