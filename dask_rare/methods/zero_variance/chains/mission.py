"""The sampler for a chain that must reach its target within a time."""

import math
from dataclasses import dataclass, replace

from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.method import ChainSampler, ChainState
from dask_rare.methods.zero_variance.chains.uniformization import Bracket, bracket
from dask_rare.models.chains.questions import Mission
from dask_rare.models.subject import Question
from dask_rare.results.estimates import LogStudent


@dataclass(frozen=True)
class MissionSampler(ChainSampler):
    """Uniformization if the states that matter are few enough, and otherwise timed paths."""

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Mission) and question.kind == "probability"

    def _approximated(self, run: Run) -> ChainState:
        run.reserve(2)
        calls, time = run.calls, run.subject.time
        allowed = max(run.remaining / tuning.BUDGET_DIVISOR, 1)
        most = int(min(self.states or tuning.UNGUESSED_STATES, allowed))
        ((found, start_rate),) = run.viewing((False, 0)).collect(_bracket, [1], time, most)
        if found.is_tight:
            state = ChainState(solution=LogStudent(math.log(found.inside), found.error))
        else:
            state, _ = self._surveyed(run, by_cycles=True)
            (sums,) = state.all_sums
            # The guide ignores time, so it solves nothing here. Its bounds are for one excursion.
            log_excursions = math.log(start_rate * time) if start_rate else 0.0
            guide = replace(
                sums.guide,
                error=math.inf,
                log_start=sums.guide.log_start + log_excursions,
                log_within=-math.inf,
                log_bound=min(sums.guide.log_bound + log_excursions, 0.0),
            )
            sums = replace(sums, guide=guide, is_guessed=sums.is_guessed or sums.guide.is_solved)
            state = replace(state, all_sums=(sums,))
        return replace(state, levels=({"round": 0, "states": run.calls - calls, "counted": False},))

    def summarise(self, run: Run, state: ChainState) -> Summary:
        if state.solution is None:
            return super().summarise(run, state)
        details = {"states": state.levels[0]["states"], "solved": True, "paths": 0}
        return Summary(state.solution, True, state.levels, details=details, obstacle=self.SOLVED)


def _bracket(task: Task, time: float, most: int) -> tuple[Bracket, float]:
    found, graph = bracket(task, time, most)
    states = graph.states
    rewarded, stopping = states[graph.reward > 0], states[graph.stops]
    task.keep_fingerprint(task.subject.fingerprinted(states, rewarded, stopping))
    return found, float(graph.rate[0])
