"""The `Splitting` method: climbs in independent rounds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.models.events import Combination, Event
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Bound, Estimate, LogStudent
from dask_rare.sampling import mcmc, quantiles
from dask_rare.sampling.calibration import calibrated
from dask_rare.sampling.replicates import Rounds
from dask_rare.sampling.subset.levels import given_scores
from dask_rare.sampling.subset.simulation import SubsetSimulation, SubsetState
from dask_rare.stats import curves, genealogy

DEFAULT_N = 10_000
#: A round that is sized by ``max_calls`` can afford this many levels.
_LEVELS_AFFORDED = 40


@record("splitting")
@dataclass(frozen=True)
class SplittingState:
    """The ``subsets`` under way, the finished ``rounds``, the ``first`` of those, their ``curve``.

    ``n`` is the particles of a round, where the method's settings leave that to the goal.
    """

    subsets: SubsetState
    rounds: Rounds
    first: SubsetState | None = None
    curve: TailCurve | None = None
    n: int = 0


@dataclass(frozen=True)
class Splitting(Method):
    """Adaptive multilevel splitting, also known as subset simulation.

    The best particles of a population set a level, and a Markov chain from each of them refills the
    population above it, until the event is common. The probability is the product of the counted
    fractions, and its error comes from the particles' genealogy. See Au and Beck (2001), and Morio,
    Pastel and Le Gland (2010), "An overview of importance splitting for rare event simulation".

    With ``rel_error``, further rounds reuse the first one's levels and steps. That makes each
    exactly unbiased, so that no small bias outlives the averaging.

    It also finds quantiles, and leaves the whole tail curve in ``result.curve``.

    Parameters
    ----------
    n : int or None
        Particles per level. With None, rounds are sized by ``max_calls``, and spend it unless
        ``rel_error`` is met first.
    keep : float
        The fraction of them that seeds the next level.
    levels : sequence of float, optional
        Intermediate thresholds in the score's units, in order towards the event.
    kernel : callable, optional
        ``kernel(x, rng)`` moves each row of ``x``, in physical units, by a Markov step that is
        reversible for the inputs' law. It must take its random numbers from ``rng``.

    Examples
    --------
    >>> import dask_rare as dr
    >>> result = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 6, dr.Splitting(), seed=1)
    >>> low, high = result.confidence_interval(0.999)
    >>> low < 9.866e-10 < high
    True
    """

    n: int | None = DEFAULT_N
    keep: float = 0.1
    levels: Sequence[float] | None = None
    kernel: mcmc.KernelFunction | None = None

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
        n = self.n or int(min(max(run.remaining / _LEVELS_AFFORDED, 100), DEFAULT_N))
        run.require_memory(n, run.subject.inputs.dim)
        state = SplittingState(SubsetState(), Rounds(), n=n)
        self._simulation(run, state)
        return state

    def step(self, run: Run, state: SplittingState) -> SplittingState:
        simulation = self._simulation(run, state)
        subsets = (simulation.repeating(state.first) if state.first else simulation).advance(
            run, state.subsets
        )
        if subsets.outcome is None:
            return replace(state, subsets=subsets)
        curve, count = subsets.curve, len(state.rounds)
        if state.curve and curve:
            curve = curves.mixed(state.curve, curve, 1 / (count + 1))
        outcome = subsets.outcome
        if run.question.kind == "quantile":  # a round shows how rare the first one's answer is
            outcome = _rarity(subsets.curve, quantiles.of(run, state.curve or curve).signed())
        rounds = state.rounds.add(outcome, subsets.sample, run.rng())
        first = state.first or replace(subsets, outcome=outcome, sample=None, curve=None)
        return SplittingState(SubsetState(), rounds, first, curve, state.n)

    def summarise(self, run: Run, state: SplittingState) -> Summary:
        first, curve = state.first or state.subsets, state.curve or state.subsets.curve
        found = state.rounds.estimate() if state.first else first.estimate()
        warnings = genealogy.warnings(found) if isinstance(found, LogStudent) else ()
        entries = (level.entry(index, run.subject) for index, level in enumerate(first.levels))
        details = {"rounds": len(state.rounds)}
        if isinstance(found, LogStudent) and found.df < (self.n or state.n) * len(state.rounds):
            details["effective_ancestors"] = round(found.df + 1)
        if run.question.kind == "quantile":
            found = quantiles.of(run, curve)
        summary = Summary(
            found,
            settled=state.first is not None and not (found.seen() and self._has_more(run, state)),
            levels=(*entries, *state.rounds.records()),
            sample=state.rounds.sample,
            warnings=(first.reason,) if first.reason and not found.seen() else warnings,
            details=details,
            curve=curves.shown(curve, run.subject),
        )
        return quantiles.concluded(run, summary)

    def _has_more(self, run: Run, state: SplittingState) -> bool:
        """Whether a budget that is to be spent allows another round."""
        if self.n or run.goal.rel_error or not (run.goal.max_calls and state.first):
            return False
        return run.remaining >= state.n * len(state.first.levels)

    def _simulation(self, run: Run, state: SplittingState) -> SubsetSimulation:
        kernel = mcmc.choose(run.subject.inputs, self.kernel)
        scores = None if self.levels is None else given_scores(self.levels, run.subject)
        return SubsetSimulation(self.n or state.n, self.keep, kernel, scores, traced=True)


def _rarity(curve: TailCurve | None, score: float) -> Estimate:
    if curve is None or not len(curve.scores) or not score <= curve.scores[-1]:
        return Bound()
    return LogStudent(*map(float, curve.at(score)))
