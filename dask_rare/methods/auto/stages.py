"""The stages of adaptive importance sampling, and the choice between them."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.methods.auto import adaptation, fallback, summaries, tuning
from dask_rare.methods.auto.adaptation import Adaptation, work_of
from dask_rare.methods.auto.fallback import Fallback
from dask_rare.methods.auto.pilot import Pilot, scale_of
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.proposals import refining
from dask_rare.proposals.refining import Mode, log_total
from dask_rare.proposals.shrinkage import fitting_weights
from dask_rare.proposals.tuning import NEGLIGIBLE
from dask_rare.records import record
from dask_rare.results.sample import systematic
from dask_rare.sampling.calibration import calibrated
from dask_rare.sampling.design_points import multistart
from dask_rare.sampling.design_points.lockstep import margins_at
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.sampling.design_points.tuning import IN_VAIN
from dask_rare.stats.geometry import effective_sample_size


@record("auto")
@dataclass(frozen=True)
class Stages:
    """The ``search`` and the ``pilot`` feed modes to importance sampling, unless it has ``fallen``.

    The search has spent ``searched`` calls, and handed on ``taken`` of its modes. ``alarms`` counts
    the signs of a missing mode that were sent back to it. ``stuck`` says that nothing has found
    the event.
    """

    search: ModeSearch
    pilot: Pilot | None = None
    adapted: Adaptation | None = None
    fallen: Fallback | None = None
    stuck: bool = False
    searched: int = 0
    taken: int = 0
    alarms: int = 0


@dataclass(frozen=True)
class AdaptiveMixture(Method):
    """A search for modes, then importance sampling, unless another method does better."""

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Event) and question.kind == "probability"

    def resolve(self, question: Question) -> Method:
        return calibrated(self, question)

    def start(self, run: Run) -> Stages:
        return Stages(ModeSearch.begin(run.subject.inputs.dim))

    def step(self, run: Run, state: Stages) -> Stages:
        run.reserve(1)
        if state.fallen:
            return replace(state, fallen=state.fallen.step(run))
        # On a rough score searches are costly, and the pilot shows which modes are worth one.
        is_pilot_first = (
            state.search.is_rough
            and _needs_pilot(run, state)
            and not (state.pilot and state.pilot.subsets.outcome)
        )
        if not is_pilot_first and (searched := _searched(run, state)):
            return searched
        if state.pilot is None and _needs_pilot(run, state):
            state = replace(state, pilot=Pilot.begin(run))
        has_room = state.stuck or run.calls < tuning.PILOT_END * (run.calls + run.remaining)
        if state.pilot and state.pilot.subsets.outcome is None and has_room:
            return _piloted(run, state, state.pilot.advance(run))
        if reason := _why_fall_back(run, state):
            return _fall_back(run, state, reason)
        state = _with_modes(run, state, state.search.modes[state.taken :])
        if state.adapted:
            return _weighed(run, replace(state, stuck=False), state.adapted)
        return _not_found(run, state)

    def summarise(self, run: Run, state: Stages) -> Summary:
        summary = summaries.of_pilot(run, state.pilot, state.search)
        levels, details = summary.levels, summary.details
        if state.adapted:
            levels += state.adapted.levels
            is_searching = _may_search(run, state) and state.search.has_work
            summary = summaries.of_draws(run, state.adapted, state.search, summary, is_searching)
        if state.fallen:
            summary = state.fallen.summarise(run, replace(summary, levels=()))
            levels += summary.levels
        pilot = state.pilot
        if (
            state.stuck
            and pilot
            and pilot.subsets.outcome
            and not pilot.has_seen
            and not pilot.larger(run)
        ):
            summary = replace(summary, settled=True, warnings=(pilot.subsets.reason,))
        spent = not run.remaining and summary.estimate.seen()
        details = details | summary.details
        summary = replace(summary, design_points=state.search.design_points)
        return replace(summary, settled=summary.settled or spent, levels=levels, details=details)


def _search_calls(run: Run, state: Stages) -> float:
    """The calls left for the search. It may have more after an alarm."""
    budget, dim = run.calls + run.remaining, run.subject.inputs.dim
    ample = scale_of(run) + tuning.AMPLE_SEARCHES * multistart.search_cost(dim)
    share = tuning.SEARCH_SHARE + tuning.ALARM_SHARE * state.alarms
    return min(
        share * min(budget, 2 * ample) - state.searched,
        run.remaining - tuning.RESERVE * min(budget, ample),
    )


def _may_search(run: Run, state: Stages) -> bool:
    is_rare = state.search.log_mass < math.log(tuning.COMMON) or state.alarms > 0
    has_calls = _search_calls(run, state) >= multistart.search_cost(run.subject.inputs.dim) / 2
    return run.subject.inputs.standard and is_rare and has_calls


def _searched(run: Run, state: Stages) -> Stages | None:
    if not run.subject.inputs.standard or not (_may_search(run, state) or not state.searched):
        return None
    before, draws = run.calls, min(tuning.EXPLORING_SHARE * scale_of(run), tuning.MOST_EXPLORING)
    search = multistart.advance(run, state.search, _search_calls(run, state), draws)
    if search is None:
        return None
    return replace(state, search=search, searched=state.searched + run.calls - before)


def _needs_pilot(run: Run, state: Stages) -> bool:
    search, adapted = state.search, state.adapted
    if search.log_mass >= math.log(tuning.COMMON) and not adapted:
        return False
    if adapted and len(adapted.levels) >= tuning.TRIAL_BATCHES:
        return adapted.last.ess < tuning.LEAST_EFFECTIVE and run.remaining > tuning.PILOT_SCALE / 4
    is_cheap = run.subject.vectorized and scale_of(run) >= tuning.PILOT_SCALE
    is_lacking = not search.modes or (search.is_rough and scale_of(run) >= tuning.PILOT_SCALE / 8)
    return not adapted and (is_cheap or is_lacking)


def _piloted(run: Run, state: Stages, pilot: Pilot) -> Stages:
    """Once the pilot has ended, fits to its last points join the modes if those need them."""
    state, log_mass = replace(state, pilot=pilot), pilot.subsets.log_reached
    has_come_near = (
        pilot.subsets.outcome and state.search.is_rough and len(pilot.subsets.levels) > 1
    )
    if not (pilot.has_seen or has_come_near) or len(pilot.points) < 2:
        return state
    state = _with_modes(run, state, state.search.modes[state.taken :])
    search = replace(state.search, log_known=log_mass - 1 if pilot.has_seen else -math.inf)
    if log_total(search.modes) < log_mass + math.log(tuning.NOTABLE_LOSS):
        search = replace(search, in_vain=IN_VAIN)  # design points say little of this event
    state = replace(state, search=search)
    lost = math.inf
    if (adapted := state.adapted) and not (state.search.is_rough or adapted.levels):
        mixture = adaptation.mixture_for(adapted)
        lost = pilot.uncovered(mixture, log_total(adapted.modes), scale_of(run))[1]
    if lost < tuning.MOSTLY_LOST:
        return state
    ess = max(len(pilot.points) / tuning.CORRELATION, tuning.FEWEST_HITS)
    return _with_modes(run, state, refining.first_modes(pilot.points, ess, log_mass))


def _with_modes(run: Run, state: Stages, modes: tuple[Mode, ...]) -> Stages:
    """Hand modes on to importance sampling; and at first, fits to the hits that none explains."""
    search, adapted = state.search, state.adapted
    state = replace(state, taken=len(search.modes))
    has_strays = search.log_strays > search.log_mass + math.log(tuning.STRAY_SHARE)
    if adapted is None and has_strays and len(search.strays) >= tuning.FEWEST_HITS:
        weights = fitting_weights(search.log_weights, 0)
        points = search.strays[
            systematic(np.log(weights + 1e-300), tuning.MOST_SURVIVORS, run.rng())
        ]
        modes += refining.first_modes(points, effective_sample_size(weights), search.log_strays)
    if adapted and log_total(modes) > log_total(adapted.modes) + math.log(NEGLIGIBLE):
        return replace(
            state, adapted=replace(adapted, modes=(*adapted.modes, *modes), estimating=False)
        )
    return replace(state, adapted=Adaptation(modes, run.calls)) if modes and not adapted else state


def _weighed(run: Run, state: Stages, adapted: Adaptation) -> Stages:
    """The state after a batch. Any sign in it of a missing mode goes back to the search."""
    adapted, suspect = adaptation.advance(run, adapted, state.search)
    if state.pilot and adapted.last.hits:
        mixture, log_mass = adaptation.mixture_for(adapted), log_total(adapted.modes)
        points, lost = state.pilot.uncovered(mixture, log_mass, scale_of(run))
        adapted = replace(adapted, lost=float(lost))
        suspect = points[state.alarms % len(points)] if lost > tuning.NOTABLE_LOSS else suspect
    state = replace(state, adapted=adapted)
    alarmed = replace(state, alarms=state.alarms + 1)
    if suspect is None or state.alarms >= tuning.MOST_ALARMS or not _may_search(run, alarmed):
        return state
    start = suspect[None].clip(-state.search.limit, state.search.limit)
    return replace(alarmed, search=state.search.with_only(start, margins_at(run, start)))


def _not_found(run: Run, state: Stages) -> Stages:
    pilot = state.pilot or Pilot.begin(run)
    if pilot.has_seen:
        return _fall_back(run, state, "No mixture could be fitted to the event.")
    if pilot.subsets.outcome and pilot.subsets.n < tuning.PARTICLES[0]:
        run.reserve(math.inf)  # so few particles can stall by chance: blame the budget
    larger = pilot.larger(run) if state.stuck and pilot.subsets.outcome else None
    return replace(state, pilot=larger or pilot, stuck=True)


def _log_value(state: Stages) -> float:
    """The best guess so far at the event's log-probability; NaN if there is none."""
    guesses = [state.pilot.subsets.log_reached] if state.pilot and state.pilot.has_seen else []
    if state.adapted and state.adapted.last.ess >= tuning.LEAST_EFFECTIVE:
        guesses.append(state.adapted.last.probability().log_point())
    return max(guesses, default=math.nan)


def _fall_back(run: Run, state: Stages, reason: str) -> Stages:
    passed = len(state.pilot.subsets.levels) if state.pilot else 0
    return replace(state, fallen=fallback.begin(run, _log_value(state), passed, reason))


def _why_fall_back(run: Run, state: Stages) -> str:
    """Why another method would do better with the calls that are left, if it would."""
    log_value, adapted = _log_value(state), state.adapted
    if math.isnan(log_value):
        return ""
    if log_value >= math.log(tuning.COMMON) and not (adapted and adapted.counted.count):
        return "The event is common."
    if not run.subject.inputs.standard:
        return "The inputs have no map to standard normals."
    rival = fallback.least_work(log_value)
    if not (adapted and adapted.estimating and rival < tuning.USEFUL_ERROR**2 * run.remaining):
        return ""
    draws = adapted.draws
    if draws.count < min(tuning.TRIAL_WORK * rival, run.remaining / tuning.TRIAL_DIVISOR):
        return ""
    if draws.ess < tuning.LEAST_EFFECTIVE:
        return "A few weights dominated every mixture that was tried."
    if state.pilot and state.pilot.has_seen:
        found, split = draws.probability(), state.pilot.subsets.estimate()
        if summaries.exceeds(found, split):
            return ""  # splitting missed most of the event, and would again
        if adapted.lost > tuning.MOSTLY_LOST and summaries.exceeds(split, found):
            return "The mixture lacks much of the event that splitting found."
    # The rival starts from nothing, while the counted draws are in hand.
    ahead = min(run.remaining, work_of(draws) / (run.goal.rel_error or 1e-9) ** 2)
    if work_of(draws) > rival * (1 + adapted.counted.count / max(ahead, 1)):
        return "The weights vary too much for importance sampling to pay."
    return ""
