"""The method: one step surveys the chain, and each later one adds a batch of paths."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import OutOfBudget, Task
from dask_rare.errors import CheckpointError, ModelError
from dask_rare.estimates import Bound, Estimate, Student
from dask_rare.methods import batches
from dask_rare.methods.weights import Draws, merged
from dask_rare.methods.zero_variance.chains.equations import log
from dask_rare.methods.zero_variance.chains.guide import Guide, survey
from dask_rare.methods.zero_variance.chains.paths import walk
from dask_rare.methods.zero_variance.chains.tally import Tally, expectation
from dask_rare.models.chain_questions import ChainSubject, LogGuess, sizes
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sample import Sample, pooled

Guess = Callable[..., Any] | None

DEFAULT_PATHS = 10_000
#: The first batch is small: it shows how long paths are, and soon finds those that never end.
_FIRST_PATHS = 128
#: With ``rel_error``, the paths after which a run that has gathered nothing ends.
_PATIENCE = 100_000
_PROBES = 16


@record("chain_paths")
@dataclass(frozen=True, eq=False)
class State:
    """A tally for each part of the subject, once surveyed, and the steps that the paths took.

    ``guesses`` are the user's at the states ``probes``, by which a resumed run knows the guess.
    """

    tallies: tuple[Tally, ...] = ()
    steps: int = 0
    probes: Array | None = None
    guesses: Floats | None = None
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()

    @property
    def paths(self) -> int:
        return self.tallies[-1].draws.count if self.tallies else 0


@dataclass(frozen=True)
class ChainSampler(Method):
    """Paths of a Markov chain, steered by an approximation of each state's value.

    Parameters
    ----------
    n : int, optional
        The number of paths. By default, what ``rel_error`` or ``max_calls`` asks, or else 10,000.
    guess : callable, optional
        ``guess(x)`` is a rough value of each of ``(n, k)`` states.
    states : int
        The most states on which the values are solved for, in place of the guess.
    """

    n: int | None = None
    guess: Guess = None
    states: int = 20_000

    def __post_init__(self) -> None:
        self._normalise(states=checks.whole("states", self.states))
        if self.n is not None:
            self._normalise(n=checks.whole("n", self.n))
        if self.guess is not None:
            checks.function("guess", self.guess)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, ChainSubject) and question.kind == question.subject.kind

    def start(self, run: Run) -> State:
        return State()

    def step(self, run: Run, state: State) -> State:
        if not state.tallies:
            return self._surveyed(run)
        found = _estimate(run, state)
        if batches.is_hopeless(run, state.tallies[-1].draws, found):
            raise OutOfBudget
        size, calls, tallies = self._next_size(run, state, found), run.calls, []
        for tally, (part, guess) in zip(state.tallies, self._parts(run), strict=True):
            known = (state.probes, state.guesses) if guess else None
            blocks = run.sizes(size, run.subject.width)
            reports = part.collect(_walk, blocks, tally, guess, known, _is_last(run, part))
            tallies.append(Tally(tally.guide, merged([tally.draws, *(r[0] for r in reports)])))
        sample = None
        if run.question.kind == "probability":
            sample = pooled([state.sample, *(report[1] for report in reports)], run.rng())
        steps = state.steps + run.calls - calls
        state = replace(state, tallies=tuple(tallies), steps=steps, sample=sample)
        found = _estimate(run, state)
        entry = {"stage": "sampling", "draws": size, "value": found.point()}
        return replace(state, levels=(*state.levels, entry | {"rel_error": found.relative_error()}))

    def _parts(self, run: Run) -> list[tuple[Run, Guess]]:
        parts = [run.viewing(index) for index in range(len(run.subject.parts()))]
        return [(part, self.guess if part is parts[-1] else None) for part in parts]

    def _surveyed(self, run: Run) -> State:
        run.reserve(len(parts := self._parts(run)))
        most = int(max(min(self.states, run.remaining / (4 * len(parts))), 1))
        tallies, levels = [], []
        for part, guess in parts:
            calls = run.calls
            ((guide, probes, guesses),) = part.collect(
                _survey, [1], guess, most, _is_last(run, part)
            )
            tallies.append(Tally(guide))
            levels.append({"stage": "survey", "states": run.calls - calls})
        if len(tallies) > 1 and tallies[-1].is_nothing:
            raise ModelError("The system can never be down, so its time to failure is infinite.")
        return State(tuple(tallies), 0, probes, guesses, None, tuple(levels))

    def _size(self, run: Run) -> int | None:
        goal = run.goal
        is_open = goal.rel_error or goal.max_calls or goal.max_time
        return self.n or (None if is_open else DEFAULT_PATHS)

    def _next_size(self, run: Run, state: State, found: Estimate) -> int:
        wanted = batches.next_size(run, self._size(run), state.paths, found)
        size = min(wanted, max(_FIRST_PATHS, 15 * state.paths), _affordable(run, state))
        if size < 1:
            raise OutOfBudget
        return int(size)

    def summarise(self, run: Run, state: State) -> Summary:
        found = _estimate(run, state)
        if not state.tallies:
            return Summary(found, False)
        tally, goal = state.tallies[-1], run.goal
        draws = tally.draws
        is_solved = all(part.guide.is_solved for part in state.tallies)
        settled = batches.settled(run, self._size(run), state.paths)
        if self.n is None and not goal.rel_error and state.paths:
            is_spent = bool(goal.max_calls) and _affordable(run, state) < 1
            settled = settled or is_spent or (is_solved and state.paths >= DEFAULT_PATHS)
        if goal.rel_error and not draws.hits:
            settled = settled and state.paths >= _PATIENCE and not goal.max_calls
        settled = settled or tally.is_nothing
        details = {
            "paths": state.paths,
            "steps_per_path": state.steps / max(state.paths, 1),
            "states": state.levels[len(state.tallies) - 1]["states"],
            "solved": is_solved,
            **({} if is_solved else draws.details()),
        }
        warnings = self._warnings(run, state, found) if settled or draws.hits else ()
        final = is_solved or tally.is_nothing
        return Summary(found, settled, state.levels, state.sample, warnings, details, final=final)

    def _warnings(self, run: Run, state: State, found: Estimate) -> tuple[str, ...]:
        tally = state.tallies[-1]
        if tally.is_nothing:
            is_event = run.question.kind == "probability"
            return ("No path of the chain leads to the target.",) if is_event else ()
        if not tally.draws.hits:
            return (
                f"None of {state.paths:,} paths reached the target or paid a cost, so the value 0 "
                "says nothing. Give ZeroVariance a guess that leads there.",
            )
        messages = batches.warnings(run, tally.draws, found, True)
        guide = tally.guide
        if self.guess or run.subject.parts()[-1].log_guess or guide.is_solved:
            return messages
        # Unguided paths that leave the region rule out only what is likelier than one in so many.
        unseen = guide.log_ceiling - guide.log_unknown + guide.log_start - math.log(state.paths)
        mean = tally.mean()
        if unseen > mean.log_value + math.log(2 * mean.rel_error):
            messages += (
                "The chain has too many states to survey, and unguided paths can miss a rare "
                "route, so the error bar cannot be trusted. Give ZeroVariance a guess.",
            )
        return messages


def _is_last(run: Run, part: Run) -> bool:
    return part.subject is run.subject.parts()[-1]


def _affordable(run: Run, state: State) -> float:
    """The paths that the remaining calls should pay for, with a margin for long ones."""
    if not state.paths:
        return max(run.remaining / 256, min(run.remaining, 2))
    paths = run.remaining / (state.steps / state.paths)
    return paths / 1.5 if paths >= min(64, state.paths) else 0


def _estimate(run: Run, state: State) -> Estimate:
    if run.question.kind == "expectation":
        return expectation(*state.tallies) if state.tallies else Student(0.0, math.inf)
    return state.tallies[0].probability() if state.tallies else Bound()


def _log_guess(task: Task, guess: Guess, *, warns: bool) -> LogGuess:
    if guess is None:
        return task.subject.log_guess or (lambda x: np.full(len(x), -np.inf))
    return partial(_users_guess, task, guess, warns)


def _users_guess(task: Task, guess: Callable[..., Any], warns: bool, x: Array) -> Floats:
    values = sizes("guess", guess, x)
    if warns and not values.all():
        task.warn(
            "The guess is 0 at states where the chain goes on, so paths there are unguided and the "
            "error bar cannot be trusted. Make it positive, or stop the chain at those states."
        )
    return log(values)


def _survey(task: Task, guess: Guess, most: int, witnessed: bool) -> tuple[Guide, Any, Any]:
    guide, graph = survey(task, _log_guess(task, guess, warns=False), most)
    states = graph.states
    if witnessed:
        task.witness(task.subject.witnessed(states, states[graph.reward > 0], states[graph.stops]))
    if guess is None:
        return guide, None, None
    probes = states[1 :: -(-len(states) // _PROBES)].copy()
    return guide, probes, sizes("guess", guess, probes)


def _walk(
    task: Task, tally: Tally, guess: Guess, known: Any, witnessed: bool
) -> tuple[Draws, Sample | None]:
    if guess and not np.allclose(sizes("guess", guess, known[0]), known[1], 1e-6, 0.0):
        raise CheckpointError(
            "The guess has changed since the run began. Undo the change to resume, or give "
            "another checkpoint."
        )
    guide = tally.guide
    log_guess = _log_guess(task, guess, warns=not guide.is_solved)
    walked = walk(task, guide, log_guess, tally.doubt, task.size)
    draws, hit = Draws.of(task.size, walked.log_terms), walked.log_terms > -np.inf
    if witnessed and task.wants_witness and not guide.is_solved:
        task.witness(task.subject.witnessed(walked.befores))
    if walked.is_cut or not draws.hits or task.subject.kind != "probability":
        return draws, None
    return draws, task.sample(walked.ends[hit].astype(float), walked.log_terms[hit], physical=True)
