"""What the methods that fit their proposal share: search in rounds, then sample on fresh draws."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.models.static import Static
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sampling import estimation
from dask_rare.sampling.calibration import calibrated
from dask_rare.sampling.cross_entropy import elites, tuning
from dask_rare.sampling.cross_entropy.elites import Elite, Round
from dask_rare.sampling.estimation import Plain, Proposal, Sums
from dask_rare.stats.weighted_mean import Draws


class Fitter(ABC):
    """A family of proposals. A *fit* is a record that picks one member; None is the inputs' law."""

    physical = False

    @abstractmethod
    def fit(self, run: Run, elite: Elite, before: Any, at_target: bool) -> Any:
        """The fit to ``elite``. Unless ``at_target``, it must be wide enough to move on."""

    @abstractmethod
    def proposal(self, fit: Any) -> Proposal: ...

    @abstractmethod
    def details(self, fit: Any) -> dict[str, Any]:
        """The fit as users see it."""

    def final(self, run: Run, fit: Any, log_value: float) -> Proposal:
        """The proposal for the estimation phase, for a log-probability of about ``log_value``."""
        return self.proposal(fit)

    def widened(self, run: Run, before: Any, stalls: int) -> Any:
        """What to try after ``stalls`` rounds with no elite sample, as when all scores tie."""
        return before

    def doubts(self, run: Run, fit: Any, last: Round) -> tuple[str, ...]:
        """Warnings about the final fit."""
        return ()


@record("importance_search")
@dataclass(frozen=True)
class CrossEntropyState:
    """``first`` is the round drawn from the inputs' law. ``final`` is there once the search ends.

    ``best`` is the highest level, and ``refits`` counts the fits at the target level.
    ``log_value`` is the last round's own estimate of an event, if it had any hits.
    """

    first: Sums
    fit: Any = None
    rounds: tuple[dict[str, Any], ...] = ()
    best: float = -math.inf
    stalls: int = 0
    refits: int = 0
    final: Sums | None = None
    reason: str = ""
    doubts: tuple[str, ...] = ()
    failed: bool = False
    log_value: float = -math.inf


@dataclass(frozen=True)
class Adaptive(Method):
    """The multilevel search of Rubinstein and Kroese (2004), over the family of a subclass."""

    n: int | None = None
    pilot: int | None = None
    keep: float = 0.2

    def __post_init__(self) -> None:
        self._normalise(keep=checks.fraction("keep", self.keep))
        self._normalise(n=checks.size("n", self.n), pilot=checks.size("pilot", self.pilot, 10))

    @abstractmethod
    def _fitter(self, run: Run) -> Fitter:
        """The family for this run's inputs, or the error that says why there is none."""

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Static) and question.kind != "quantile"

    def resolve(self, question: Question) -> Method:
        return calibrated(self, question)

    def start(self, run: Run) -> CrossEntropyState:
        self._fitter(run)
        run.require_memory(self._round_size(run), run.subject.inputs.dim, "pilot")
        return CrossEntropyState(Sums(Draws(), plain=True))

    def step(self, run: Run, state: CrossEntropyState) -> CrossEntropyState:
        fitter = self._fitter(run)
        proposal = Plain(fitter.physical) if state.fit is None else fitter.proposal(state.fit)
        size = self._round_size(run)
        if state.final is None and run.remaining < tuning.ROUNDS_LEFT * size:
            state = _ended(run, state, "The budget allowed no further search.")
        if state.final is not None:
            if state.fit is not None:
                proposal = fitter.final(run, state.fit, state.log_value)
            return replace(state, final=estimation.advance(run, proposal, self.n, state.final))
        settling = state.stalls > 1 or state.refits or _is_short(run, size)
        few = min(tuning.FEW_HITS, tuning.FEW_HITS_SHARE * self.keep * size)
        enough = few if settling else math.inf
        drawn = elites.draw_round(run, proposal, size, self.keep, state.best, enough)
        state = _recorded(run, state, drawn)
        if reason := self._why_plain(run, state, drawn):
            return _ended(run, replace(state, fit=None), reason)
        return _refitted(run, fitter, state, drawn)

    def summarise(self, run: Run, state: CrossEntropyState) -> Summary:
        final, fitted = state.final, state.fit is not None
        summary = replace(estimation.summary(run, self.n, state.first), settled=False, levels=())
        if final is None:
            so_far = summary.warnings if summary.estimate.seen() else ()
            warnings = (state.reason,) if state.failed else so_far
            return replace(summary, settled=state.failed, levels=state.rounds, warnings=warnings)
        last = estimation.summary(run, self.n, final)
        if final.draws.hits or not fitted:
            summary = last
        elif run.remaining:
            summary = replace(summary, settled=last.settled, warnings=last.warnings)
        details = {
            "chosen": "importance sampling" if fitted else "Monte Carlo",
            "reason": state.reason,
            "search_calls": final.spent,
            **summary.details,
            **(self._fitter(run).details(state.fit) if fitted else {}),
        }
        levels = tuple(x | {"round": i} for i, x in enumerate((*state.rounds, *last.levels)))
        if levels:  # plain draws go on from the first round, which then counts
            levels[0]["counted"] = not fitted
        warnings = (*summary.warnings, *state.doubts)
        if fitted and _was_starved(run, state.rounds[0]["draws"]):
            warnings += (
                "The search had few draws for so many inputs, so it may have lost a region of the "
                "event. Raise pilot or max_calls, or check the result with Auto.",
            )
        return replace(summary, levels=levels, warnings=warnings, details=details)

    def _round_size(self, run: Run) -> int:
        if self.pilot:
            return self.pilot
        divisor = 1 if run.question.kind == "probability" else tuning.EXPECTATION_DIVISOR
        affordable = (run.goal.max_calls or math.inf) / tuning.BUDGET_DIVISOR
        return int(max(min(_usual_round(run) // divisor, affordable), tuning.LEAST_PILOT))

    def _why_plain(self, run: Run, state: CrossEntropyState, drawn: Round) -> str:
        """Why to draw from the inputs' own law after all; empty if there is no reason."""
        draws, found = drawn.sums.draws, drawn.sums.estimate(run)
        if drawn.elite is None or not draws.hits or draws.diagnoses():
            return ""
        if drawn.sums.plain:
            if run.question.kind == "probability" and draws.hits > tuning.COMMON * draws.count:
                return "The event is common."
            if found.relative_error() <= tuning.NEARLY_MET * (run.goal.rel_error or 0):
                return "Plain draws meet rel_error in fewer calls than a search would take."
        elif run.question.kind == "expectation" and not _beats_plain(drawn.elite, draws):
            return "The fitted proposal did no better than the inputs' own law."
        return ""


def _usual_round(run: Run) -> int:
    dim = run.subject.inputs.dim
    wanted = max(tuning.USUAL_PILOT, tuning.PILOT_PER_INPUT * dim)
    return min(wanted, tuning.LARGE_PILOT + tuning.LARGE_PER_INPUT * dim, tuning.MOST_PILOT)


def _was_starved(run: Run, size: int) -> bool:
    """Whether rounds of this size can lose a minor region without any sign of it."""
    at_risk = run.question.kind == "probability" and run.subject.inputs.dim > tuning.FEW_INPUTS
    return at_risk and size < tuning.STARVED * _usual_round(run)


def _recorded(run: Run, state: CrossEntropyState, drawn: Round) -> CrossEntropyState:
    elite, draws = drawn.elite, drawn.sums.draws
    entry: dict[str, Any] = {"round": len(state.rounds), "draws": draws.count, "counted": False}
    entry["effective_sample_size"] = draws.ess
    if run.question.kind == "expectation":
        entry["value"], rose = draws.mean().point(), elite is not None
    else:
        state = replace(state, log_value=draws.probability().log_point())
        entry["threshold"] = run.subject.sign * drawn.level
        entry["value"] = math.exp(min(elite.log_mean, 0.0)) if elite else 0.0
        rose = elite is not None and (drawn.level > state.best or _is_at_target(run, drawn))
    return replace(
        state,
        first=state.first if state.rounds else drawn.sums,
        rounds=(*state.rounds, entry),
        best=max(state.best, drawn.level) if rose else state.best,
        stalls=0 if rose else state.stalls + 1,
    )


def _refitted(
    run: Run, fitter: Fitter, state: CrossEntropyState, drawn: Round
) -> CrossEntropyState:
    elite, draws, at_target = drawn.elite, drawn.sums.draws, _is_at_target(run, drawn)
    if elite is None:
        fit = fitter.widened(run, state.fit, state.stalls)
    else:
        fit = fitter.fit(run, elite, state.fit, at_target)
    state = replace(state, fit=fit, refits=state.refits + at_target)
    is_good = state.refits > 1 and draws.ess >= _needed(run, fitter, state)
    is_done = is_good or state.refits >= tuning.MOST_REFITS or _is_short(run, draws.count)
    is_stuck = state.stalls >= tuning.MOST_STALLS or len(state.rounds) >= tuning.MOST_ROUNDS
    underflows = elite and elite.log_mean < tuning.LOG_SMALLEST
    if not (is_stuck or (is_done if at_target else underflows)):
        return state
    if draws.hits:
        state = replace(state, doubts=fitter.doubts(run, fit, drawn))
        return _ended(run, state, f"The proposal was fitted in {len(state.rounds)} rounds.")
    if state.first.draws.hits or run.question.kind == "expectation":
        return _ended(run, replace(state, fit=None), "The search found no better proposal.")
    return replace(state, failed=True, reason=_failure(run, state))


def _needed(run: Run, fitter: Fitter, state: CrossEntropyState) -> float:
    """The effective sample size of the latest round at which refitting may stop."""
    size, before = state.rounds[-1]["draws"], state.rounds[-2]["effective_sample_size"]
    regions = 1 if state.fit is None else fitter.details(state.fit).get("regions", 1)
    for_fit = tuning.ESS_PER_PARAMETER * regions * run.subject.inputs.dim
    wanted = min(max(tuning.GOOD_SHARE * size, for_fit), size / tuning.ESS_DIVISOR)
    if state.refits > 2 and state.rounds[-1]["effective_sample_size"] < tuning.LEAST_GAIN * before:
        wanted = tuning.GOOD_SHARE * size / tuning.ESS_DIVISOR  # refitting has stopped paying
    return min(wanted, tuning.GOAL_SHARE * run.goal.rel_error**-2) if run.goal.rel_error else wanted


def _ended(run: Run, state: CrossEntropyState, reason: str) -> CrossEntropyState:
    """The state from which to sample. Draws of the inputs' own law go on from the first round."""
    final = Sums(Draws()) if state.fit is not None else replace(state.first, batches=())
    return replace(state, final=replace(final, spent=run.calls - final.draws.count), reason=reason)


def _is_at_target(run: Run, drawn: Round) -> bool:
    """Whether the round's elite sample is for the target level, not an intermediate one."""
    is_event = run.question.kind == "probability"
    return drawn.elite is not None and (not is_event or drawn.level >= run.subject.target)


def _is_short(run: Run, size: int) -> bool:
    """Whether another round would take the search past its share of the budget."""
    return run.calls + size > tuning.SEARCH_SHARE * (run.goal.max_calls or math.inf)


def _beats_plain(elite: Elite, draws: Draws) -> bool:
    """Whether the standard error is at most plain Monte Carlo's, estimated from the same draws."""
    unit = np.abs(elite.values).max()
    values, weights = elite.values / unit, np.exp(elite.log_weights) / elite.draws
    total = weights.sum() if draws.hits == draws.count else max(weights.sum(), 1.0)
    mean = weights @ values / total
    spread = weights @ (values - mean) ** 2 + (total - weights.sum()) * mean**2
    error = draws.sampling_error * math.exp(draws.log_scale) / unit
    return bool(error <= math.sqrt(spread * draws.count))


def _failure(run: Run, state: CrossEntropyState) -> str:
    highest = f" at the score {run.subject.sign * state.best:.6g}" if state.best > -math.inf else ""
    return (
        f"The search stalled{highest}, short of the event: the interval is only a bound. The event "
        "is impossible, or the score gives no sign of it, or the family of proposals cannot follow "
        "it. Try Auto or Splitting."
    )
