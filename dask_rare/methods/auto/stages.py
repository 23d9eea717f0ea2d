"""The stages of the automatic method, and the choice between them."""

import math
from dataclasses import dataclass, replace
from typing import Any

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto import adaptation, fallback, summaries
from dask_rare.methods.auto.adaptation import Adaptation, work_of
from dask_rare.methods.auto.exploration import FEWEST_PARTICLES, Exploration
from dask_rare.methods.auto.fallback import Fallback
from dask_rare.methods.auto.summaries import LEAST_EFFECTIVE
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sampling.calibration import calibrated

#: From this probability up, plain Monte Carlo is done before a mixture could be learnt.
COMMON = 0.08
#: Splitting overestimates by this factor in under one run in that many (Markov's inequality).
CONTRADICTION = 300.0


@record("auto")
@dataclass(frozen=True)
class Stages:
    """The stage under way is the last that is not None.

    ``stuck`` says that nothing tried since the exploration has found the event.
    """

    explored: Exploration
    adapted: Adaptation | None = None
    fallen: Fallback | None = None
    stuck: bool = False


@dataclass(frozen=True)
class AdaptiveMixture(Method):
    """Explore by splitting and finish by importance sampling, unless something else does better."""

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Event) and question.kind == "probability"

    def resolve(self, question: Question) -> Method:
        return calibrated(self, question)

    def start(self, run: Run) -> Stages:
        return Stages(Exploration.begin(run))

    def step(self, run: Run, state: Stages) -> Stages:
        run.reserve(1)
        explored, adapted = state.explored, state.adapted
        if _is_outgrown(run, explored):
            return self.start(run)
        if state.fallen:
            return replace(state, fallen=state.fallen.step(run))
        if state.stuck:
            return Stages(explored.second_try(run) or explored)
        if adapted is None and not explored.is_over(run):
            return Stages(explored.advance(run))
        if reason := _why_fall_back(run, explored, adapted):
            return _fall_back(run, state, reason)
        if run.subject.inputs.standard:
            if adapted is None:
                return Stages(explored, adaptation.begin(run, explored))
            if adapted := adaptation.step(run, adapted, explored):
                return Stages(explored, adapted)
        if explored.subsets.estimate().seen():
            return _fall_back(run, Stages(explored), "No mixture could be fitted to the event.")
        if (
            explored.subsets.n < FEWEST_PARTICLES
        ):  # so few are stopped by chance, and show no plateau
            run.reserve(math.inf)
        return Stages(explored, stuck=True)

    def summarise(self, run: Run, state: Stages) -> Summary:
        summary = summaries.of_exploration(run, state.explored)
        levels, details = summary.levels, _cross_check(state.explored)
        if state.adapted:
            levels += state.adapted.levels
            summary = summaries.of_adaptation(run, state.adapted, summary)
        if state.fallen:
            summary = state.fallen.summarise(run, replace(summary, levels=()))
            levels += summary.levels
        if state.stuck and not state.explored.second_try(run):
            summary = replace(summary, settled=True, warnings=(state.explored.subsets.reason,))
        spent = not run.remaining and summary.estimate.seen()
        details = summary.details | details
        return replace(summary, settled=summary.settled or spent, levels=levels, details=details)


def _is_outgrown(run: Run, explored: Exploration) -> bool:
    """Whether a resumed run has so much more to spend that it should look for modes afresh."""
    is_common = explored.subsets.estimate().point() >= COMMON
    has_room = (
        run.remaining > 4 * run.calls and Exploration.begin(run).subsets.n >= 2 * explored.subsets.n
    )
    return has_room and not is_common


def _log_value(explored: Exploration, adapted: Adaptation | None) -> float:
    """The best guess so far at the log-probability of an event that splitting has reached."""
    if adapted is None or adapted.last.ess < LEAST_EFFECTIVE:
        return explored.subsets.log_reached
    return max(explored.subsets.log_reached, adapted.last.probability().log_point())


def _fall_back(run: Run, state: Stages, reason: str) -> Stages:
    log_value, passed = (
        _log_value(state.explored, state.adapted),
        len(state.explored.subsets.levels),
    )
    return replace(state, fallen=fallback.begin(run, log_value, passed, reason))


def _why_fall_back(run: Run, explored: Exploration, adapted: Adaptation | None) -> str:
    if not explored.subsets.estimate().seen():
        return ""
    log_value = _log_value(explored, adapted)
    if adapted is None:
        if log_value >= math.log(COMMON):
            return "The event is common."
        return "" if run.subject.inputs.standard else "The inputs have no map to standard normals."
    is_due = adapted.estimating or adaptation.learning_calls(run, adapted) <= 0
    if not (is_due and adapted.last.count and fallback.is_affordable(run, log_value)):
        return ""
    return _fault_of_weights(run, explored, adapted, fallback.least_work(log_value))


def _fault_of_weights(run: Run, explored: Exploration, adapted: Adaptation, rival: float) -> str:
    """Why a method whose work is ``rival`` would end with a better answer, if it would."""
    draws = adapted.draws
    if draws.count < min(5 * rival, run.remaining / 10):
        return ""  # too few to tell work that is bad from work that is worse than the rival's
    if draws.ess < LEAST_EFFECTIVE:
        return "A few weights dominated every mixture that was tried."
    found, split = draws.probability(), explored.subsets.estimate()
    if found.interval(0.9)[0] > min(split.interval(0.9)[1], 10 * split.point()):
        return ""  # splitting missed most of the event, and would again
    if found.point() < split.interval(0.999)[0] and CONTRADICTION * found.point() < split.point():
        return "Importance sampling found far less of the event than splitting did."
    target = run.goal.rel_error or 0.0
    rival_variance = max(rival / run.remaining, target**2 / 2)
    if adapted.unexplained**2 > rival_variance:
        return "The mixture may lack some of the event's modes."
    if work_of(draws) > rival * (1 + adapted.counted.count / run.remaining):
        return "The weights vary too much for importance sampling to pay."
    return ""


def _cross_check(explored: Exploration) -> dict[str, Any]:
    found = explored.subsets.estimate()
    return {"exploration_value": found.point(), "exploration_interval": found.interval(0.95)}
