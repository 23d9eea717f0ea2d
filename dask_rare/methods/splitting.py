"""The `Splitting` method: independent rounds of subset simulation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.models.events import Combination, Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Bound, LogStudent
from dask_rare.sampling import mcmc, planning, quantiles
from dask_rare.sampling.calibration import calibrated
from dask_rare.sampling.replicates import Replicates
from dask_rare.sampling.subset.levels import entries, given_scores
from dask_rare.sampling.subset.simulation import SubsetSimulation, SubsetState
from dask_rare.stats import curves, genealogy

DEFAULT_N = 10_000  # leaves some tens of ancestors at 1e-12
_LEVELS_AFFORDED = 40  # a first round's budget must last this many levels: the rarity is unknown
_LEAST_N, _LEAST_LATER = 100, 500  # in a first round and a later one: small rounds can die out
_MOST_N, _MOST_VALUES = 2**20, 2**26  # a round that the goal sizes must fit a laptop's memory
_PER_LEVEL, _LEAST_FIRST = 600, 2000  # towards a quantile: enough to leave about twenty ancestors
_LEAST_AFFORDED = 20  # particles, however small the budget: two seeds
_ALL_AT_ONCE = 10  # up to this many usual rounds are run as one, which passes each level only once
_WORK_PER_LEVEL = 12  # the number of levels L to a quantile has a variance of about 12 L² / calls
_SPARE_LEVELS, _SPARE_ERRORS = 0.5, 2  # budgeted beyond L, to reach the far end of the interval


@record("splitting")
@dataclass(frozen=True)
class SplittingState:
    """The round under way (``subsets``), the finished ``rounds``, and the ``first`` of those."""

    subsets: SubsetState
    rounds: Replicates
    first: SubsetState | None = None


@dataclass(frozen=True)
class Splitting(Method):
    """Adaptive multilevel splitting, also known as subset simulation.

    The best particles of a population set a level, and a Markov chain from each of them refills the
    population above it, until the event is common. The probability is the product of the counted
    fractions, and its error comes from the particles' genealogy.

    With ``rel_error``, further rounds reuse the first one's levels and steps. That makes each
    exactly unbiased, so that no small bias outlives the averaging.

    It also finds quantiles, and leaves the whole tail curve in ``result.curve``.

    Parameters
    ----------
    n : int or None
        Particles per level. With None, rounds are sized to meet ``rel_error``, or else to spend
        ``max_calls``.
    keep : float
        The fraction of them that seeds the next level.
    levels : sequence of float, optional
        Intermediate thresholds in the score's units, in order towards the event.
    kernel : callable, optional
        ``kernel(x, rng)`` moves each row of ``x``, in physical units, by a Markov step that is
        reversible for the inputs' law. It must take its random numbers from ``rng``.

    Notes
    -----
    With levels ``L_1 < ... < L_m``, the last of which is the event's threshold, let ``N_k`` of the
    ``n`` particles of the ``k``-th population reach ``L_k``. The estimator is::

        p = (N_1 / n) * (N_2 / n) * ... * (N_m / n)

    Its squared relative error is about ``sum_i (W_i - 1 / n)**2``, where ``W_i`` is the share of
    the particles in the event that descend from the ``i``-th initial one (Chan and Lai, 2013).
    That fails when few ancestors are left, and the result then warns.

    References
    ----------
    Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by subset
    simulation".

    Morio, Pastel and Le Gland (2010), "An overview of importance splitting for rare event
    simulation".

    Chan and Lai (2013), "A general theory of particle filters in hidden Markov models and some
    applications".

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x[:, 0], 1) > 6
    >>> result = dr.estimate(event, dr.Splitting(), seed=1, progress=False)
    >>> low, high = result.confidence_interval(0.999)
    >>> low < 9.866e-10 < high
    True
    """

    n: int | None = DEFAULT_N
    keep: float = 0.1
    levels: Sequence[float] | None = None
    kernel: mcmc.KernelFunction | None = None
    marks_sample = True

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n, 2), keep=checks.fraction("keep", self.keep))
        if self.levels is not None:
            self._normalise(levels=checks.monotonic("levels", self.levels))
        if self.kernel is not None:
            checks.function("kernel", self.kernel)

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Event)

    def resolve(self, question: Question) -> Method:
        if self.levels is not None and isinstance(question.subject, Combination):
            raise ValueError("levels cannot be given for a combined event: it has no one score")
        return calibrated(self, question, self.kernel)

    def start(self, run: Run) -> SplittingState:
        state = SplittingState(SubsetState(), Replicates())
        run.require_memory(n := self.n or self._size(run, state), run.subject.inputs.dim)
        self._simulation(run, n)  # refuses bad levels before any work
        return state

    def step(self, run: Run, state: SplittingState) -> SplittingState:
        simulation = self._simulation(run, self.n or state.subsets.n or self._size(run, state))
        repeated = simulation.repeating(state.first) if state.first else simulation
        subsets = repeated.advance(run, state.subsets)
        if subsets.outcome is None:
            return replace(state, subsets=subsets)
        found = subsets.outcome if run.question.kind == "probability" else None
        first = state.first or replace(subsets, outcome=found, sample=None, curve=None)
        n, passed = simulation.n, len(simulation.repeating(first).scores or ())
        calls = n + passed * (n - simulation.survivors + 1)
        rounds = state.rounds.add(run, n, calls, found, subsets.sample, subsets.curve)
        return SplittingState(SubsetState(), rounds, first)

    def summarise(self, run: Run, state: SplittingState) -> Summary:
        first, rounds = state.first or state.subsets, state.rounds
        curve = rounds.curve or state.subsets.curve
        found = rarity = rounds.estimate if rounds else first.estimate()
        if run.question.kind == "quantile":
            found = quantiles.of(run, curve)
            rarity = found.rarity() if found.seen() else Bound()
        details = {"rounds": len(rounds), "particles": rounds.particles or first.n}
        if isinstance(rarity, LogStudent) and rarity.df < rounds.particles:
            details["effective_ancestors"] = round(genealogy.ancestors(rarity))
        is_stuck = first.reason and not found.seen()
        return Summary(
            found,
            self._is_settled(run, state, found.seen()),
            levels=(*entries(first.levels, run.subject), *rounds.records),
            sample=rounds.sample,
            warnings=(first.reason,) if is_stuck else genealogy.diagnoses(rarity),
            details=details,
            curve=curves.shown(curve, run.subject),
            obstacle=quantiles.obstacle(run, found),
            both_ways=first.both_ways(found) if run.question.kind == "probability" else None,
        )

    def _is_settled(self, run: Run, state: SplittingState, is_seen: bool) -> bool:
        if self.n or not is_seen or not run.goal.max_calls:
            return bool(state.rounds)
        if state.rounds:
            return planning.is_spent(run, state.rounds, *_bounds(run, state))
        # The quantile is found: further levels would only refine the far end of its interval.
        return self._simulation(run, state.subsets.n).cost(state.subsets) > run.remaining

    def _size(self, run: Run, state: SplittingState) -> int:
        """The particles of the next round, when ``n`` is None."""
        if state.rounds:
            summary = self.summarise(run, state)
            return planning.next_round(run, state.rounds, summary, *_bounds(run, state))
        if run.question.probability is None:
            return int(min(max(run.remaining / _LEVELS_AFFORDED, _LEAST_N), DEFAULT_N))
        levels, most = math.log(run.question.probability) / math.log(self.keep), _most(run)
        usual = min(max(_PER_LEVEL * levels, _LEAST_FIRST), most)
        # Fewer particles have a wider interval, whose far end takes more levels to reach.
        error = math.sqrt(_WORK_PER_LEVEL * levels**2 / max(run.remaining, 1))
        spare = _SPARE_LEVELS + _SPARE_ERRORS * error
        affordable = run.remaining / (1 + (1 - self.keep) * math.floor(levels + spare))
        spends_all = not run.goal.rel_error and affordable <= min(_ALL_AT_ONCE * usual, most)
        return int(max(affordable if spends_all else min(usual, affordable), _LEAST_AFFORDED))

    def _simulation(self, run: Run, n: int) -> SubsetSimulation:
        kernel = mcmc.choose(run.subject.inputs, self.kernel)
        scores = None if self.levels is None else given_scores(self.levels, run.subject)
        return SubsetSimulation(n, self.keep, kernel, scores, traced=True)


def _most(run: Run) -> int:
    return max(min(_MOST_N, _MOST_VALUES // run.subject.inputs.dim), _LEAST_LATER)


def _bounds(run: Run, state: SplittingState) -> tuple[int, int]:
    """The least and the most particles of a later round."""
    return min(_LEAST_LATER, state.rounds.sizes[0]), _most(run)
