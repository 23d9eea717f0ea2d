"""The stages of the automatic method, and the choice between them."""

import math
from dataclasses import dataclass, replace
from typing import Any

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.estimates import LogStudent
from dask_rare.methods import batches, genealogy
from dask_rare.methods.calibration import calibrated
from dask_rare.methods.mixture import fallback, weighing
from dask_rare.methods.mixture.exploring import LAST_SHARE, Exploration
from dask_rare.methods.mixture.fallback import Fallback
from dask_rare.methods.mixture.weighing import Weighing, work_of
from dask_rare.methods.weights import Draws
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.records import record

#: From this probability up, plain Monte Carlo is done before a mixture could be learnt.
COMMON = 0.08
#: Fewer effective draws than this say nothing reliable, even about their own error.
LEAST_EFFECTIVE = 8
#: A run does not stop for ``rel_error`` on fewer effective draws than this.
ENOUGH_EFFECTIVE = 100
#: Nor on fewer than this, while their weights have a heavy tail.
MANY_EFFECTIVE = 1000
#: Splitting overestimates by this factor in under one run in that many (Markov's inequality).
CONTRADICTION = 300.0


@record("auto")
@dataclass(frozen=True)
class Stages:
    """The stage under way is the last that is not None."""

    explored: Exploration
    weighed: Weighing | None = None
    fallen: Fallback | None = None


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
        explored, weighed = state.explored, state.weighed
        if state.fallen:
            return replace(state, fallen=state.fallen.step(run))
        if weighed is None and not explored.is_over(run):
            return Stages(explored.advance(run))
        if reason := _reason_to_fall_back(run, explored, weighed):
            return self._fall_back(run, state, reason)
        if weighed is None:
            return _after_scouting(explored, weighing.begin(run, explored))
        if weighed := weighing.step(run, weighed, explored):
            return Stages(explored, weighed)
        return self._fall_back(run, state, "No point in the event was found to fit a mixture to.")

    def summarise(self, run: Run, state: Stages) -> Summary:
        summary = _explored(run, state.explored)
        levels, details = summary.levels, _cross_check(state.explored)
        if state.weighed:
            levels += state.weighed.levels
            summary = _weighed(run, state.weighed, summary)
        if state.fallen:
            summary = state.fallen.summarise(run, replace(summary, levels=()))
            levels += summary.levels
        spent = not run.remaining and summary.estimate.seen()
        details = summary.details | details
        return replace(summary, settled=summary.settled or spent, levels=levels, details=details)

    def _fall_back(self, run: Run, state: Stages, reason: str) -> Stages:
        log_value = _log_value(state.explored, state.weighed)
        return replace(state, fallen=fallback.begin(run, state.explored, log_value, reason))


def _after_scouting(explored: Exploration, weighed: Weighing) -> Stages:
    if explored.climb.outcome or weighed.search.scouts or explored.share == LAST_SHARE:
        return Stages(explored, weighed)
    return Stages(replace(explored, share=LAST_SHARE))


def _log_value(explored: Exploration, weighed: Weighing | None) -> float | None:
    """The best guess at the log-probability so far, if the event has been seen."""
    guesses = [explored.log_reached] if explored.climb.estimate().seen() else []
    if weighed and weighed.last.effective_size >= LEAST_EFFECTIVE:
        guesses.append(weighed.last.probability().log_point())
    return max(guesses, default=None)


def _reason_to_fall_back(run: Run, explored: Exploration, weighed: Weighing | None) -> str:
    log_value = _log_value(explored, weighed)
    if weighed is None:
        if log_value is not None and log_value >= math.log(COMMON):
            return "The event is common."
        return "" if run.subject.inputs.standard else "The inputs have no map to standard normals."
    if not weighed.last.count or not (weighed.counting or weighing.learning_calls(run) <= 0):
        return ""
    if log_value is None or not fallback.is_affordable(run, log_value):
        return ""
    return _fault_of_weights(run, explored, weighed, fallback.least_work(log_value))


def _fault_of_weights(run: Run, explored: Exploration, weighed: Weighing, rival: float) -> str:
    """Why a method whose work is ``rival`` would end with a better answer, if it would."""
    draws = weighed.counted if weighed.counted.count else weighed.last
    if draws.effective_size < LEAST_EFFECTIVE:
        return "A few weights dominated every mixture that was tried."
    found, split = draws.probability(), explored.climb.estimate()
    if split.seen() and found.log_point() > split.log_point() + math.log(CONTRADICTION):
        return ""  # splitting missed most of the event, and would again
    if found.point() < split.interval(0.999)[0] and CONTRADICTION * found.point() < split.point():
        return "Importance sampling found far less of the event than splitting did."
    target = run.goal.rel_error or 0.0
    rival_variance = max(rival / run.remaining, target**2 / 2)
    if weighed.unexplained**2 > rival_variance:
        return "The mixture may lack some of the event's modes."
    if work_of(draws) > rival * (1 + weighed.counted.count / run.remaining):
        return "The weights vary too much for importance sampling to pay."
    return ""


def _explored(run: Run, explored: Exploration) -> Summary:
    climb = explored.climb
    found = climb.estimate()
    return Summary(
        found,
        settled=False,
        levels=tuple(level.entry(index, run.subject) for index, level in enumerate(climb.levels)),
        sample=climb.sample,
        warnings=genealogy.warnings(found) if isinstance(found, LogStudent) else (),
        details={"chosen": "splitting", "reason": "Only the exploration has a usable estimate."},
    )


def _weighed(run: Run, weighed: Weighing, explored: Summary) -> Summary:
    draws = weighed.counted if weighed.counted.count else weighed.last
    found = draws.probability()
    # The error of a few effective draws is itself unreliable, so it must be clearly the smaller.
    worse = explored.estimate.relative_error() < 1.7 * found.relative_error()
    larger = found.log_point() > explored.estimate.log_point() + math.log(10)
    too_few = draws.effective_size < LEAST_EFFECTIVE and worse and not larger
    if too_few or not isinstance(found, LogStudent):
        return explored
    warnings = _doubts(draws)
    if weighed.unexplained > found.rel_error / 2:
        warnings += (
            "Some points in the event lie outside every mode that was fitted, so the value may be "
            "too low. The error bar was widened for that; a larger max_calls may narrow it.",
        )
    # A few effective draws tend to miss the heaviest weights, and so understate their own error.
    error = math.hypot(found.rel_error, min(3 / draws.effective_size, 1.0), weighed.unexplained)
    found = replace(found, rel_error=error)
    details = {
        "chosen": "importance sampling",
        "reason": "The fitted mixture needs fewer calls than splitting or Monte Carlo would.",
        "parts": len(weighed.modes),
        "counted_draws": weighed.counted.count,
        **draws.details(),
    }
    sample = weighed.sample or explored.sample
    return Summary(found, _is_settled(run, weighed), (), sample, warnings, details)


def _doubts(draws: Draws) -> tuple[str, ...]:
    """Among many effective draws, a long tail matters only if one weight dominates the error."""
    return () if draws.effective_size > MANY_EFFECTIVE and draws.squares > 2 else draws.warnings()


def _is_settled(run: Run, weighed: Weighing) -> bool:
    counted, target = weighed.counted, run.goal.rel_error
    if not weighed.counting or weighed.search.climbers or target is None:
        return False
    # An error that rests on a handful of weights has to beat the target by a margin.
    steady = counted.freedom >= 10 or counted.probability().relative_error() <= 0.7 * target
    enough = counted.effective_size >= (MANY_EFFECTIVE if _doubts(counted) else ENOUGH_EFFECTIVE)
    return steady and enough and batches.settled(run, None, counted.count)


def _cross_check(explored: Exploration) -> dict[str, Any]:
    found = explored.climb.estimate()
    return {"exploration_value": found.point(), "exploration_interval": found.interval(0.95)}
