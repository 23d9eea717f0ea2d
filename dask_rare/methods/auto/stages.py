"""The stages of the automatic method, and the choice between them."""

import math
from dataclasses import dataclass, replace

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto import adaptation, fallback, summaries, tuning
from dask_rare.methods.auto.adaptation import Adaptation, work_of
from dask_rare.methods.auto.exploration import FEWEST_PARTICLES, Exploration
from dask_rare.methods.auto.fallback import Fallback
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sampling.calibration import calibrated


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
    """A pilot by splitting, then importance sampling, unless another method does better."""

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
        # So few particles can stall by chance: blame the budget, not a plateau of the score.
        if explored.subsets.n < FEWEST_PARTICLES:
            run.reserve(math.inf)
        return Stages(explored, stuck=True)

    def summarise(self, run: Run, state: Stages) -> Summary:
        summary = summaries.of_exploration(run, state.explored)
        levels, pilot = summary.levels, summary.estimate
        details = {"exploration_value": pilot.point(), "exploration_interval": pilot.interval(0.95)}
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
    has_calls = run.remaining > tuning.RESTART_CALLS * run.calls
    is_larger = Exploration.begin(run).subsets.n >= tuning.RESTART_PARTICLES * explored.subsets.n
    return has_calls and is_larger and explored.subsets.estimate().point() < tuning.COMMON


def _log_value(explored: Exploration, adapted: Adaptation | None) -> float:
    """The best guess so far at the log-probability of an event that splitting has reached."""
    if adapted is None or adapted.last.ess < tuning.LEAST_EFFECTIVE:
        return explored.subsets.log_reached
    return max(explored.subsets.log_reached, adapted.last.probability().log_point())


def _fall_back(run: Run, state: Stages, reason: str) -> Stages:
    log_value = _log_value(state.explored, state.adapted)
    passed = len(state.explored.subsets.levels)
    return replace(state, fallen=fallback.begin(run, log_value, passed, reason))


def _why_fall_back(run: Run, explored: Exploration, adapted: Adaptation | None) -> str:
    if not explored.subsets.estimate().seen():
        return ""
    log_value = _log_value(explored, adapted)
    if adapted is None:
        if log_value >= math.log(tuning.COMMON):
            return "The event is common."
        return "" if run.subject.inputs.standard else "The inputs have no map to standard normals."
    is_due = adapted.estimating or adaptation.learning_calls(run, adapted) <= 0
    rival = fallback.least_work(log_value)
    if is_due and adapted.last.count and rival < tuning.USEFUL_ERROR**2 * run.remaining:
        return _fault_of_weights(run, explored, adapted, rival)
    return ""


def _fault_of_weights(run: Run, explored: Exploration, adapted: Adaptation, rival: float) -> str:
    """Why a method whose work is ``rival`` would end with a better answer, if it would."""
    draws = adapted.draws
    if draws.count < min(tuning.TRIAL_WORK * rival, run.remaining / tuning.TRIAL_DIVISOR):
        return ""
    if draws.ess < tuning.LEAST_EFFECTIVE:
        return "A few weights dominated every mixture that was tried."
    found, split, level = draws.probability(), explored.subsets.estimate(), tuning.MISSED_LEVEL
    if found.interval(level)[0] > min(split.interval(level)[1], tuning.MISSED_MOST * split.point()):
        return ""  # splitting missed most of the event, and would again
    is_below = found.point() < split.interval(tuning.CONTRADICTION_LEVEL)[0]
    if is_below and tuning.CONTRADICTION * found.point() < split.point():
        return "Importance sampling found far less of the event than splitting did."
    target = run.goal.rel_error or 0.0
    if adapted.unexplained**2 > max(rival / run.remaining, tuning.TARGET_SHARE * target**2):
        return "The mixture may lack some of the event's modes."
    if work_of(draws) > rival * (1 + adapted.counted.count / run.remaining):
        return "The weights vary too much for importance sampling to pay."
    return ""
