"""The chain sampler: one step approximates the value function, and later ones add paths."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.engine.identity import TOLERANCE
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import OutOfBudget, Task
from dask_rare.errors import CheckpointError, ModelError
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.equations import log
from dask_rare.methods.zero_variance.chains.paths import Paths
from dask_rare.methods.zero_variance.chains.region import no_guess
from dask_rare.methods.zero_variance.chains.sums import PathSums, expectation
from dask_rare.methods.zero_variance.chains.timed_paths import TimedPaths
from dask_rare.methods.zero_variance.chains.value_function import (
    ValueFunction,
    approximate,
    returns,
)
from dask_rare.models.chains.questions import ChainSubject, Cost, Excursion, LogGuess, inside, sizes
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, Student
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import planning
from dask_rare.stats.weighted_mean import Draws, merged

Guess = Callable[..., Any] | None
#: A few states and the user's guess at them, by which a resumed run knows the guess.
GuessCheck = tuple[Array, Floats] | None


@record("chain_paths")
@dataclass(frozen=True, eq=False)
class ChainState:
    """The sums for each part of the subject, and the steps that all paths took.

    A mean time to failure has two parts, a cost and a probability. Other questions have one,
    unless they are found ``by_cycles``. One that needs no paths has only a ``solution``.
    """

    all_sums: tuple[PathSums, ...] = ()
    steps: int = 0
    probes: GuessCheck = None
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()
    by_cycles: bool = False
    solution: Estimate | None = None

    @property
    def paths(self) -> int:
        return self.all_sums[-1].draws.count if self.all_sums else 0

    @property
    def is_solved(self) -> bool:
        return all(sums.guide.is_solved for sums in self.all_sums)


@dataclass(frozen=True)
class ChainSampler(Method):
    """Importance sampling of a Markov chain's paths, from an approximate value function.

    Parameters
    ----------
    n : int, optional
        The number of paths. By default, what ``rel_error`` or ``max_calls`` asks, or else 10,000.
    guess : callable, optional
        ``guess(x)`` is a rough value of each of ``(n, k)`` states.
    states : int, optional
        The most states on which values are solved for: 20,000 with a guess, and 100,000 without.
    """

    SOLVED: ClassVar[str] = "the chain was solved, and only rounding is left"

    n: int | None = None
    guess: Guess = None
    states: int | None = None

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n), states=checks.size("states", self.states))
        if self.guess is not None:
            checks.function("guess", self.guess)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, ChainSubject) and question.kind == question.subject.kind

    def start(self, run: Run) -> ChainState:
        return ChainState()

    def step(self, run: Run, state: ChainState) -> ChainState:
        if not state.all_sums:
            return self._approximated(run)
        found = _estimate(run, state.all_sums)
        size, calls = self._next_size(run, state, found), run.calls
        blocks, batch = run.sizes(size, run.subject.width), []
        parts = self._parts(run, state.by_cycles)
        for sums, (part, guess, is_last) in zip(state.all_sums, parts, strict=True):
            is_asked = is_last and not state.by_cycles
            reports = part.collect(_walk, blocks, sums, guess, is_asked, state.probes)
            batch.append(replace(sums, draws=merged(draws for draws, _ in reports)))
        sample = None
        if run.question.kind == "probability":
            sample = pooled([state.sample, *(sample for _, sample in reports)], run.rng())
        entry = {"round": len(state.levels), "draws": size}
        pairs = zip(state.all_sums, batch, strict=True)
        all_sums = tuple(replace(old, draws=old.draws.merge(new.draws)) for old, new in pairs)
        levels = (*state.levels, entry | _estimate(run, batch).figures())
        steps = state.steps + run.calls - calls
        return replace(state, all_sums=all_sums, steps=steps, sample=sample, levels=levels)

    def _parts(self, run: Run, by_cycles: bool) -> list[tuple[Run, Guess, bool]]:
        """The run on each part, its guess, and whether it is the last part."""
        last = len(run.subject.cycles() if by_cycles else run.subject.parts()) - 1
        earlier = [(run.viewing((by_cycles, index)), None, False) for index in range(last)]
        return [*earlier, (run.viewing((by_cycles, last)), self.guess, True)]

    def _approximated(self, run: Run) -> ChainState:
        """Survey the chain. An unsolved cost whose paths keep coming back is cut into cycles."""
        calls = run.calls
        state, needs_cycles = self._surveyed(run, by_cycles=False)
        if needs_cycles:
            state, _ = self._surveyed(run, by_cycles=True)
            if state.probes and (state.probes[1] > 1).any():
                raise ModelError(
                    "The chain returns to its start too often for whole paths, so its cost is "
                    "found by cycles. The guess must then be a probability: that of reaching "
                    "`until` before the start."
                )
        if len(state.all_sums) > 1 and state.all_sums[-1].is_zero:
            raise ModelError("The system can never be down, so its time to failure is infinite.")
        entry = {"round": 0, "states": run.calls - calls, "counted": False}
        return replace(state, levels=(entry,))

    def _surveyed(self, run: Run, *, by_cycles: bool) -> tuple[ChainState, bool]:
        """The parts' value functions, and whether cycles would do better."""
        run.reserve(len(parts := self._parts(run, by_cycles)))
        all_sums = []
        allowed = max(run.remaining / (tuning.BUDGET_DIVISOR * len(parts)), 1)
        unguessed = int(min(self.states or tuning.UNGUESSED_STATES, allowed))
        for part, guess, is_last in parts:
            is_guessed = guess is not None or part.subject.log_guess is not None
            fits = run.subject.chain.transitions.most_states <= unguessed
            most = unguessed
            if is_guessed and not (fits or self.states):
                most = min(most, tuning.GUESSED_STATES)
            is_asked = is_last and not by_cycles
            ((approx, probes, needs_cycles),) = part.collect(
                _approximate, [1], guess, is_asked, most, fits
            )
            all_sums.append(PathSums(approx, is_guessed))
        return ChainState(tuple(all_sums), probes=probes, by_cycles=by_cycles), needs_cycles

    def _size(self, run: Run) -> int | None:
        return planning.size(run, self.n, tuning.DEFAULT_DRAWS)

    def _next_size(self, run: Run, state: ChainState, found: Estimate) -> int:
        wanted = planning.next_size(run, self._size(run), state.paths, found)
        most = max(tuning.FIRST_PATHS, tuning.BATCH_GROWTH * state.paths)
        if (size := min(wanted, most, _affordable(run, state))) < 1:
            raise OutOfBudget
        return int(size)

    def _is_settled(self, run: Run, state: ChainState) -> bool:
        goal, sums = run.goal, state.all_sums[-1]
        settled = planning.settled(run, self._size(run), state.paths)
        if self.n is None and state.paths:
            is_spent = not goal.rel_error and _affordable(run, state) < 1
            settled = settled or is_spent or state.is_solved
        if goal.rel_error and not sums.draws.hits:
            settled = settled and state.paths >= tuning.PATIENCE and not goal.max_calls
        return settled or sums.is_zero

    def summarise(self, run: Run, state: ChainState) -> Summary:
        found = _estimate(run, state.all_sums)
        if not state.all_sums:
            return Summary(found, False)
        draws, settled = state.all_sums[-1].draws, self._is_settled(run, state)
        details = {
            "states": state.levels[0]["states"],
            "solved": state.is_solved,
            "paths": state.paths,
            **({"regenerative": True} if len(state.all_sums) > 1 else {}),
            "steps_per_path": state.steps / max(state.paths, 1),
            **({} if state.is_solved else draws.details()),
        }
        judged = state.all_sums if settled or draws.hits else ()
        warnings = tuple(dict.fromkeys(x for sums in judged for x in sums.warnings(run)))
        obstacle = planning.obstacle(run, draws, found)
        if state.is_solved or not draws.hits:
            obstacle = self.SOLVED
        return Summary(
            found, settled, state.levels, state.sample, warnings, details, obstacle=obstacle
        )


def _affordable(run: Run, state: ChainState) -> float:
    """The paths that the remaining calls should pay for, with a margin for long ones."""
    if not state.paths:
        return max(run.remaining / tuning.FIRST_STEPS, min(run.remaining, 2))
    paths = run.remaining / (state.steps / state.paths)
    return paths / tuning.STEPS_MARGIN if paths >= min(tuning.MIN_PATHS, state.paths) else 0


def _estimate(run: Run, all_sums: Sequence[PathSums]) -> Estimate:
    if run.question.kind == "expectation":
        return expectation(*all_sums) if all_sums else Student()
    return all_sums[0].probability() if all_sums else Bound()


def _in_tiles(task: Task, x: Array) -> Floats:
    """The chain's own guess, which can take long."""
    found = []
    for tile in np.array_split(x, x.size // tuning.GUESS_TILE + 1):
        task.pause()
        found.append(task.subject.log_guess(tile))
    return np.concatenate(found)


def _log_guess(task: Task, guess: Guess, *, warns: bool) -> LogGuess:
    if guess is None:
        return partial(_in_tiles, task) if task.subject.log_guess else no_guess

    def log_guess(x: Array) -> Floats:
        values = sizes("guess", guess, x)
        if warns and not values.all():
            task.warn(
                "The guess is 0 at states where the chain goes on, so paths there are unguided and "
                "the error bar cannot be trusted. Make it positive, or stop the chain at those "
                "states."
            )
        return log(values)

    return log_guess


def _approximate(
    task: Task, guess: Guess, is_asked: bool, most: int, fits: bool
) -> tuple[ValueFunction, GuessCheck, bool]:
    """Survey a part, which ``is_asked`` if the user gave it. If it ``fits``, it needs no guess."""
    log_guess = no_guess if fits and not guess else _log_guess(task, guess, warns=False)
    approx, graph = approximate(task, log_guess, most)
    states, needs_cycles, subject = graph.states, False, task.subject
    if is_asked:
        rewarded, stopping = states[graph.reward > 0], states[graph.stops]
        task.keep_fingerprint(subject.fingerprinted(states, rewarded, stopping))
        may_cycle = isinstance(subject, Cost) and not inside("until", subject.until, states[:1])[0]
        if may_cycle and not approx.is_solved and approx.log_start > -np.inf:
            needs_cycles = returns(graph, task.pause) >= tuning.MANY_RETURNS
        if needs_cycles and guess:  # a guess of the cost serves as long as whole paths end
            needs_cycles = not Paths(task, approx, log_guess, tuning.MIN_DEFENSIVE).ends()
    if guess is None:
        return approx, None, needs_cycles
    probes = states[1 :: -(-len(states) // tuning.GUESS_CHECKS)].copy()
    return approx, (probes, sizes("guess", guess, probes)), needs_cycles


def _walk(
    task: Task, sums: PathSums, guess: Guess, is_asked: bool, probes: GuessCheck
) -> tuple[Draws, Sample | None]:
    if guess is not None and probes is not None:
        states, before = probes
        if not np.allclose(sizes("guess", guess, states), before, rtol=TOLERANCE, atol=0.0):
            raise CheckpointError(
                "The guess has changed since the run began. Undo the change to resume, or give "
                "another checkpoint."
            )
    approx = sums.guide
    kind = TimedPaths if isinstance(task.subject, Excursion) else Paths
    paths = kind(task, approx, _log_guess(task, guess, warns=not approx.is_solved), sums.defensive)
    paths.walk()
    draws, hit = Draws.of(task.size, paths.log_terms), paths.log_terms > -np.inf
    if is_asked and task.wants_fingerprint and not approx.is_solved:
        task.keep_fingerprint(task.subject.fingerprinted(paths.previous))
    if paths.is_cut or not draws.hits or task.subject.kind != "probability":
        return draws, None
    return draws, task.sample(paths.states[hit].astype(float), paths.log_terms[hit], physical=True)
