"""The surrogate method for costly models, which hands over to a mixture where it does not fit."""

from dataclasses import dataclass, field, replace
from typing import Any

from dask_rare.engine.method import Choice, Method, Summary
from dask_rare.engine.run import Goal, Run
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.quantile import QuantileSearch
from dask_rare.methods.auto.stages import AdaptiveMixture, Stages
from dask_rare.methods.auto.summaries import exceeds
from dask_rare.models.events import Combination
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sampling.design_points.multistart import search_cost
from dask_rare.sampling.surrogate import audit
from dask_rare.sampling.surrogate.method import SurrogateSampler
from dask_rare.sampling.surrogate.state import SurrogateState
from dask_rare.sampling.surrogate.tuning import MOST_INPUTS

_NO_ROOM = (
    "The surrogate does not fit: {}. Too few calls were left for a method that needs none, so the "
    "value may lack a failure mode. Raise max_calls."
)


@dataclass(frozen=True)
class Surrogate(Choice):
    """For a costly model: an answer from a few hundred calls, in about ten wide rounds.

    Given only ``max_calls`` it spends that for the smallest error. Otherwise it aims at
    ``rel_error``, which is 2% unless given. It answers `estimate` and `tail_quantile`.

    Parameters
    ----------
    known : path, URL or DataFrame, optional
        Calls made before: a log, a checkpoint that holds one, or a table with a column for each
        input and output, also as a CSV file. They teach the surrogate, and never count in the
        estimate or in ``calls``.

    Notes
    -----
    A Gaussian process for each comparison learns from a wide first design, and then from batches
    near its limit state. With ``c`` for its prediction of the event, and ``w`` for the weights of
    a defensive mixture that is fitted to that, the last round gives::

        p = mean(w c) + (1 / N) sum_i w_i (1{u_i in event} - c_i) / pi_i

    The mean costs no calls. The sum is over fresh calls, drawn from ``N`` points of the mixture
    with known probabilities ``pi_i``, so the estimate is unbiased whatever ``c`` is.

    Wide draws that it never learns from test the surrogate. If they show a mode that it missed, or
    it stays unsure, the calls that are left go to `Auto`'s importance sampling, and
    ``result.details["reason"]`` says so.

    References
    ----------
    Dubourg, Sudret and Deheeger (2013), "Metamodel-based importance sampling for structural
    reliability analysis".

    Echard, Gayton and Lemaire (2011), "AK-MCS: an active learning reliability method combining
    Kriging and Monte Carlo simulation".

    Särndal, Swensson and Wretman (1992), "Model Assisted Survey Sampling".

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x[0] + x[1], 2, vectorized=False) > 8
    >>> result = dr.estimate(event, dr.Surrogate(), max_calls=60, seed=1, progress=False)
    >>> abs(result.value / 7.709e-9 - 1) < 4 * result.rel_error < 0.1
    True
    """

    known: Any = field(default=None, compare=False, repr=False)
    marks_sample = True

    @classmethod
    def fits(cls, question: Question) -> bool:
        return SurrogateSampler.fits(question)

    def resolve(self, question: Question) -> Method:
        return SurrogateFirst(SurrogateSampler(self.known), is_asked_for=True)

    def aim(self, goal: Goal) -> Goal:
        return goal.with_default(tuning.DEFAULT_REL_ERROR)

    def describe(self) -> dict[str, Any]:
        return {}  # the known calls are in the state, so a resumed run does not read them again


@record("handed_over")
@dataclass(frozen=True)
class HandedOver:
    """The surrogate's last state, and that of the method which took over."""

    surrogate: SurrogateState
    inner: Any


@dataclass(frozen=True)
class SurrogateFirst(Method):
    """The surrogate where it suits the budget, and for as long as it fits; or else a mixture.

    Which of them is under way shows in the type of the state.
    """

    sampler: SurrogateSampler
    is_asked_for: bool = False

    @classmethod
    def fits(cls, question: Question) -> bool:
        return SurrogateSampler.fits(question)

    def start(self, run: Run) -> Any:
        if self.is_asked_for and run.subject.inputs.dim > MOST_INPUTS:
            raise ValueError(
                f"Surrogate takes up to {MOST_INPUTS} inputs, not {run.subject.inputs.dim:,}"
            )
        if self.is_asked_for or _suits(run):
            return self.sampler.start(run)
        return _other(run).resolve(run.question).start(run)

    def step(self, run: Run, state: Any) -> Any:
        if isinstance(state, SurrogateState):
            is_outgrown = state.is_corrected and not (self.is_asked_for or _suits(run))
            if is_outgrown or (state.is_corrected and run.calls > tuning.MOST_SURROGATE_CALLS):
                state = replace(state, misfit=state.misfit or "the budget has outgrown it")
            if not (state.misfit and _has_room(run)):
                return self.sampler.step(run, state)
            state = HandedOver(state, _taking_over(run, state))
        if isinstance(state, HandedOver):
            return replace(state, inner=_other(run).step(_viewed(run, state), state.inner))
        return _other(run).resolve(run.question).step(run, state)

    def summarise(self, run: Run, state: Any) -> Summary:
        if isinstance(state, SurrogateState):
            summary = self.sampler.summarise(run, state)
            details = {
                "chosen": "surrogate",
                "reason": "Calls are few or costly.",
            } | summary.details
            warnings = (*summary.warnings, *[_NO_ROOM.format(state.misfit)] * bool(state.misfit))
            settled = summary.settled and not (state.misfit and _has_room(run))
            return replace(summary, settled=settled, warnings=warnings, details=details)
        if not isinstance(state, HandedOver):
            return _other(run).resolve(run.question).summarise(run, state)
        before = self.sampler.summarise(run, state.surrogate)
        summary = _other(run).summarise(_viewed(run, state), state.inner)
        levels = (*(entry | {"counted": False} for entry in before.levels), *summary.levels)
        reason = f"The surrogate was given up, since {state.surrogate.misfit}."
        # A surrogate's error says nothing of a mode that it missed, however small that error is.
        has_missed = state.surrogate.misfit == audit.MISSED
        is_worse = before.estimate.relative_error() < summary.estimate.relative_error()
        is_worse &= not (has_missed and summary.estimate.seen())
        if is_worse and not exceeds(summary.estimate, before.estimate):
            kept = self.summarise(run, replace(state.surrogate, misfit=audit.MISSED * has_missed))
            return replace(kept, settled=summary.settled, obstacle=summary.obstacle)
        warnings, details = (
            (*before.warnings, *summary.warnings),
            summary.details | {"reason": reason},
        )
        return replace(summary, levels=levels, warnings=warnings, details=details)


def _suits(run: Run) -> bool:
    """Whether calls are few or costly enough to be worth seconds of fitting."""
    goal = run.goal
    if run.subject.inputs.dim > MOST_INPUTS:
        return False
    if run.subject.vectorized:
        return bool(goal.max_calls and goal.max_calls <= tuning.FEW_CALLS)
    return bool(goal.rel_error) or (goal.max_calls or 0) <= tuning.MOST_SURROGATE_CALLS


def _has_room(run: Run) -> bool:
    return run.remaining >= tuning.HANDOVER_SEARCHES * search_cost(run.subject.inputs.dim)


def _other(run: Run) -> Method:
    return QuantileSearch() if run.question.probability else AdaptiveMixture()


def _viewed(run: Run, state: HandedOver) -> Run:
    """The surrogate's calls put a combined event on one scale, which saves its calibration."""
    return audit.viewed(run, state.surrogate) if isinstance(run.subject, Combination) else run


def _taking_over(run: Run, state: SurrogateState) -> Any:
    if run.question.probability:
        return QuantileSearch().start(run)
    return Stages(audit.for_another_method(audit.viewed(run, state), state))
