"""One round of subset simulation, a level at a time, from the inputs' own law to the event."""

import math
import sys
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.population import Population, split
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import mcmc, quantiles
from dask_rare.sampling.subset import chains, levels, tail, tuning
from dask_rare.sampling.subset.chains import Report
from dask_rare.sampling.subset.levels import Level
from dask_rare.stats import curves, genealogy


@record("subsets")
@dataclass(frozen=True)
class SubsetState:
    """The levels passed, and ``seeds``: the survivors of the last, which are enough to go on from.

    A finished run has an ``outcome`` instead, and a ``reason`` if that is only a bound. ``n`` is
    its size, which it keeps even if it is resumed with another budget.
    """

    levels: tuple[Level, ...] = ()
    seeds: Population | None = None
    spread: Floats | None = None
    outcome: Estimate | None = None
    sample: Sample | None = None
    reason: str = ""
    curve: TailCurve | None = None
    n: int = 0
    #: The share of the first draws that failed and were counted out, and of the hits that failed.
    failed_out: float = 0.0
    failed_in: float = 0.0

    @property
    def log_reached(self) -> float:
        """The log-probability of the event if it was reached, or else of the last level."""
        return self.levels[-1].estimate.log_point() if self.levels else 0.0

    def both_ways(self, found: Estimate) -> tuple[float, float] | None:
        """The probability ``found``, with failed calls counted out and in.

        Chains refuse a failed point that is counted out, so only the first draws measure those.
        """
        if not (found.seen() and (self.failed_in or self.failed_out)):
            return None
        return found.point() * (1 - self.failed_in), min(found.point() + self.failed_out, 1.0)

    def estimate(self) -> Estimate:
        """The outcome, or else the bound that the levels so far give."""
        return self.outcome or Bound(self.levels[-1].estimate if self.levels else None)

    def finished(self, outcome: Estimate, **changes: Any) -> "SubsetState":
        """The state of a run that has ended, and so needs no seeds."""
        return replace(self, seeds=None, spread=None, outcome=outcome, **changes)


@dataclass(frozen=True)
class SubsetSimulation:
    """The settings of one round of subset simulation.

    ``scores`` are levels fixed beforehand, signed like the event's score; with None they adapt.
    ``steps`` likewise fixes the step of the chains that grow from each level. ``traced`` keeps the
    tail curve too, which a search for a quantile needs.
    """

    n: int
    keep: float
    kernel: mcmc.Kernel
    scores: tuple[float, ...] | None = None
    steps: tuple[float, ...] | None = None
    traced: bool = False

    @property
    def survivors(self) -> int:
        return min(max(round(self.n * self.keep), 1), self.n - 1)

    def repeating(self, first: SubsetState) -> "SubsetSimulation":
        """The settings that fix a finished round's levels and steps, for an unbiased round."""
        passed = first.levels if first.reason else first.levels[:-1]
        scores, steps = tuple(x.score for x in passed), tuple(x.step for x in passed)
        return replace(self, scores=scores, steps=steps)

    def cost(self, subsets: SubsetState) -> int:
        """The most model calls that the next `advance` makes."""
        return self.n - (len(subsets.seeds) if subsets.seeds else 0)

    def advance(self, run: Run, subsets: SubsetState) -> SubsetState:
        """Fill the population, then choose the next level and its survivors, or finish."""
        run.reserve(self.cost(subsets))
        population, reports, subsets = self._sample(run, replace(subsets, n=self.n))
        # The set in which this population lies: its probability, floor and independent draws.
        base, floor, independent, target = curves.CERTAIN, -math.inf, self.n, run.subject.target
        if subsets.seeds:
            base = genealogy.estimate(subsets.log_reached, [r.everyone for r in reports], self.n)
            floor, independent = subsets.levels[-1].score, len(subsets.seeds)
        level, counts = self._next_level(run, subsets, population, reports)
        arrived, count = level >= target, int(counts.sum())
        if self.traced:
            reached = None if arrived or not count else (level, count)
            piece = tail.traced(run, population, reports, base, independent, reached)
            whole = curves.joined(subsets.curve, piece, floor)
            subsets = replace(subsets, curve=curves.thinned(whole, run.question, target))
        seeks_quantile = self.traced and run.question.kind == "quantile"
        if seeks_quantile and (arrived or self._has_passed(run, subsets, level)):
            return self._finish_quantile(run, subsets, population)
        if arrived and _hits(reports):
            return self._finish(run, subsets, reports)
        if arrived or not count:
            extinct = self._give_up(run, subsets, base, min(level, target))
            if seeks_quantile and quantiles.of(run, extinct.curve).seen():
                return self._finish_quantile(run, replace(extinct, reason=""), population)
            return extinct
        passed = (*subsets.levels, self._level(subsets, base, level, count))
        may_stall = self.scores is None and not seeks_quantile
        if may_stall and (reason := levels.hopeless(passed, run.subject)):
            return subsets.finished(Bound(passed[-1].estimate), levels=passed, reason=reason)
        seeds = self._seeds(run, population, level, counts)
        spread = mcmc.pooled_spread([report.spread for report in reports], subsets.spread)
        return replace(subsets, levels=passed, seeds=seeds, spread=spread)

    def _seeds(self, run: Run, population: Population, level: float, counts: Array) -> Population:
        """The particles that reach ``level``, resampled to `survivors` in equal blocks."""
        block = run.block_size(self.n, run.subject.inputs.dim)
        sizes = split(self.survivors, -(-block * self.survivors // self.n))
        with np.errstate(divide="ignore"):
            return run.resample(population, sizes, partial(_reaching, level), np.log(counts))

    def _sample(self, run: Run, subsets: SubsetState) -> tuple[Population, list[Any], SubsetState]:
        """``n`` particles, drawn afresh or by MCMC from the seeds, and the blocks' reports."""
        if subsets.seeds is None:
            sizes = run.sizes(self.n, run.subject.inputs.dim)
            population, reports = run.map(chains.draw, sizes, self.kernel, self.keep)
            failed = sum(report.failed_out for report in reports)
            return population, reports, replace(subsets, failed_out=failed / self.n)
        seeds, last = subsets.seeds, subsets.levels[-1]
        initial = mcmc.StepSize(self._step(subsets.levels), subsets.spread, self.steps is None)
        offset = int(run.rng().integers(len(seeds)))
        lengths = chains.Lengths(self.n, len(seeds), offset, seeds.sizes[0])
        edges = map(lengths.before, accumulate(seeds.sizes, initial=0))
        sizes = tuple(stop - start for start, stop in pairwise(edges))
        arguments = self.kernel, last.score, initial, lengths
        population, reports = run.map(chains.grow, seeds, *arguments, sizes=sizes)
        step, acceptance = mcmc.overall([report.step_size for report in reports])
        grown = replace(last, step=step, acceptance=acceptance)
        return population, reports, replace(subsets, levels=(*subsets.levels[:-1], grown))

    def _step(self, passed: tuple[Level, ...]) -> float:
        """The step size that suited the last level, extrapolated if it is short and shrinking."""
        if self.steps is not None:
            return self.steps[len(passed) - 1]
        ideal = [self.kernel.ideal_step(old.step, old.acceptance) for old in passed[-3:-1]]
        if not ideal:
            return self.kernel.first_step
        ratio = ideal[-1] / ideal[0] if ideal[-1] < tuning.SHORT_STEP else 1.0
        return max(ideal[-1] * min(max(ratio, tuning.MOST_NARROWING), 1.0), sys.float_info.min)

    def _next_level(
        self, run: Run, subsets: SubsetState, population: Population, reports: list[Report]
    ) -> tuple[float, Array]:
        """The next level, and how many particles of each block reach it."""
        if self.scores is None and _hits(reports) < self.survivors:
            sketches = [report.sketch for report in reports]
            cut = run.select(population, "score", self.survivors + 1, sketches)
            return levels.place(cut, self.survivors, self.n)
        if self.scores is None or len(subsets.levels) == len(self.scores):
            return run.subject.target, np.empty(0)
        level = self.scores[len(subsets.levels)]
        return level, np.array(run.collect(_count_reaching, population, level))

    def _level(self, subsets: SubsetState, base: LogStudent, score: float, count: int) -> Level:
        """A level that ``count`` particles reach, inside a set of probability ``base``.

        Its error allows for the worst case, in which each chain is worth only one draw.
        """
        fraction = count / self.n
        if subsets.seeds is None:
            return Level(score, fraction, Binomial(count, self.n))
        log_value = base.log_value + math.log(fraction)
        error = math.sqrt(base.rel_error**2 + (1 - fraction) / (fraction * len(subsets.seeds)))
        return Level(score, fraction, LogStudent(log_value, error, base.df))

    def _has_passed(self, run: Run, subsets: SubsetState, level: float) -> bool:
        """Whether the quantile lies below the next level, and the curve holds all its interval."""
        found = quantiles.of(run, subsets.curve)
        if self.scores is not None or not found.seen() or found.signed() > level:
            return False
        return found.ends(quantiles.SURE, student=False)[1] < math.inf

    def _finish_quantile(
        self, run: Run, subsets: SubsetState, population: Population
    ) -> SubsetState:
        found = quantiles.of(run, subsets.curve)
        if not found.seen():
            reason = levels.short_of_quantile(given=self.scores is not None)
            return subsets.finished(found, reason=reason)
        score, there = found.signed(), found.rarity()
        parts = run.collect(quantiles.beyond, population, score, self.kernel.physical)
        last = Level(score, math.exp(min(there.log_point() - subsets.log_reached, 0.0)), there)
        sample = pooled(parts, run.rng())
        return subsets.finished(found, levels=(*subsets.levels, last), sample=sample)

    def _finish(self, run: Run, subsets: SubsetState, reports: list[Report]) -> SubsetState:
        found: Estimate = Binomial(hits := _hits(reports), self.n)
        if subsets.levels:
            log_value = subsets.log_reached + math.log(hits / self.n)
            found = genealogy.estimate(log_value, [report.hits for report in reports], self.n)
        last = Level(run.subject.target, hits / self.n, found)
        sample = pooled((report.sample for report in reports), run.rng())
        subsets = replace(subsets, failed_in=sum(report.failed_in for report in reports) / hits)
        return subsets.finished(found, levels=(*subsets.levels, last), sample=sample)

    def _give_up(self, run: Run, subsets: SubsetState, base: Estimate, level: float) -> SubsetState:
        """End with an upper bound, since no particle reached ``level``."""
        outcome: Estimate = Binomial(0, self.n)
        if subsets.seeds:
            # Seeds with a common ancestor are correlated, so they count as one trial that missed.
            outcome = Bound(subsets.levels[-1].estimate, round(genealogy.ancestors(base)))
        reason = levels.extinct(level, run.subject, given=self.scores is not None)
        curve = subsets.curve
        if curve and len(curve.scores) and level <= curves.just_above(curve.scores[-1]):
            curve = replace(curve, remainder=outcome)
        return subsets.finished(outcome, reason=reason, curve=curve)


def pilot(
    run: Run,
    state: SubsetState,
    n: float,
    keep: float,
    kernel: mcmc.KernelFunction | None = None,
    *,
    traced: bool = False,
) -> SubsetState:
    """Advance a pilot run of subset simulation by one level. A new run has ``n`` particles.

    Every method that needs to know where the event lies, or roughly how rare it is, starts here.
    """
    chosen = mcmc.choose(run.subject.inputs, kernel)
    return SubsetSimulation(state.n or int(n), keep, chosen, traced=traced).advance(run, state)


def _hits(reports: list[Report]) -> int:
    return int(sum(report.hits.weights.sum() for report in reports))


def _reaching(level: float, block: Block) -> Array:
    return block["score"] >= level


def _count_reaching(task: object, block: Block, level: float) -> int:
    return int(np.count_nonzero(_reaching(level, block)))
