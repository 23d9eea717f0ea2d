"""Splitting towards a quantile, sized from the probability and the goal."""

import math
from dataclasses import dataclass, replace

from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.models.events import Comparison
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import LogStudent
from dask_rare.sampling import mcmc, quantiles
from dask_rare.sampling.curve_rounds import Tally
from dask_rare.sampling.subset.simulation import SubsetSimulation, SubsetState
from dask_rare.stats import genealogy

_KEEP = 0.1
#: The first round's particles for each level: enough to leave about twenty ancestors.
_PER_LEVEL, _LEAST_FIRST = 600, 2000
_LEAST, _MOST, _MOST_VALUES = 500, 2**20, 2**26


@record("quantile_ladders")
@dataclass(frozen=True)
class Ladders:
    """The ``subsets`` under way with ``n`` particles, the ``first`` finished one, and all."""

    tally: Tally
    subsets: SubsetState
    n: int = 0
    first: SubsetState | None = None


@dataclass(frozen=True)
class FittedSplitting(Method):
    """A first round finds the levels. Later ones reuse them, at the size that meets the goal."""

    @classmethod
    def fits(cls, question: Question) -> bool:
        return question.kind == "quantile" and isinstance(question.subject, Comparison)

    def start(self, run: Run) -> Ladders:
        return Ladders(Tally(), SubsetState())

    def step(self, run: Run, state: Ladders) -> Ladders:
        n = state.n or _size(run, state.tally)
        simulation = _simulation(run, n)
        subsets = (simulation.repeating(state.first) if state.first else simulation).advance(
            run, state.subsets
        )
        if subsets.outcome is None:
            return replace(state, subsets=subsets, n=n)
        first = state.first or replace(subsets, outcome=None, sample=None, curve=None)
        levels = len(simulation.repeating(first).scores or ())
        cost = 1.002 * (n + levels * (n - simulation.survivors))
        return Ladders(
            state.tally.add(run, subsets.curve, subsets.sample, n, cost), SubsetState(), 0, first
        )

    def summarise(self, run: Run, state: Ladders) -> Summary:
        first, tally = state.first or state.subsets, state.tally
        found = quantiles.of(run, tally.curve or state.subsets.curve)
        if state.first:
            settled = not found.seen() or tally.has_spent(run, _LEAST)
        else:  # what is left of the climb would only firm up the interval's far end
            settled = found.seen() and _simulation(run, state.n).cost(first) > run.remaining
        warnings: tuple[str, ...] = (first.reason,) if first.reason else ()
        if found.curve and found.seen():
            warnings = genealogy.warnings(LogStudent(*map(float, found.curve.at(found.signed()))))
        entries = (level.entry(index, run.subject) for index, level in enumerate(first.levels))
        details = {"rounds": len(tally.sizes), "particles": sum(tally.sizes) or state.n}
        levels = (*entries, *tally.records())
        return Summary(found, settled, levels, tally.sample, warnings, details, found.curve)


def _simulation(run: Run, n: int) -> SubsetSimulation:
    return SubsetSimulation(n, _KEEP, mcmc.choose(run.subject.inputs), traced=True)


def _size(run: Run, tally: Tally) -> int:
    most = max(min(_MOST, _MOST_VALUES // run.subject.inputs.dim), _LEAST)
    if tally.sizes:
        return tally.next_size(run, quantiles.of(run, tally.curve), _LEAST, most)
    levels = math.log(run.question.probability or 1.0) / math.log(_KEEP)
    usual = min(max(_PER_LEVEL * levels, _LEAST_FIRST), most)
    # Fewer particles have a wider interval, whose far end takes more levels to reach.
    spare = 0.5 + 2 * math.sqrt(12 * levels**2 / max(run.remaining, 1))
    affordable = run.remaining / (1 + (1 - _KEEP) * math.floor(levels + spare))
    spends_all = not run.goal.rel_error and affordable <= min(10 * usual, most)
    return int(max(affordable if spends_all else min(usual, affordable), 20))
