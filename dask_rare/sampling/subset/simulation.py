"""One round of splitting, a level at a time, from the inputs' own law up to the event."""

import math
import sys
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, pairwise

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
from dask_rare.sampling.mcmc import Kernel, KernelFunction, StepSize, overall, pooled_spread
from dask_rare.sampling.subset import chains, levels, tail
from dask_rare.sampling.subset.levels import Level
from dask_rare.stats import curves, genealogy

_SHORT_STEP = 0.2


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

    @property
    def log_reached(self) -> float:
        """The log-probability of the event if it was reached, or else of the last level."""
        return self.levels[-1].estimate.log_point() if self.levels else 0.0

    def estimate(self) -> Estimate:
        """The outcome, or else the bound that the levels so far give."""
        return self.outcome or Bound(self.levels[-1].estimate if self.levels else None)


@dataclass(frozen=True)
class SubsetSimulation:
    """The settings of a climb.

    ``scores`` are levels fixed beforehand, signed like the event's score; with None they adapt.
    ``steps`` likewise fixes the step of the chains that grow from each level. ``traced`` keeps the
    tail curve too, which a climb towards a quantile needs.
    """

    n: int
    keep: float
    kernel: Kernel
    scores: tuple[float, ...] | None = None
    steps: tuple[float, ...] | None = None
    traced: bool = False

    @property
    def survivors(self) -> int:
        return min(max(round(self.n * self.keep), 1), self.n - 1)

    def repeating(self, first: SubsetState) -> "SubsetSimulation":
        """The settings that fix a finished climb's levels and steps, for an unbiased round."""
        passed = first.levels if first.reason else first.levels[:-1]
        scores, steps = tuple(x.score for x in passed), tuple(x.step for x in passed)
        return replace(self, scores=scores, steps=steps)

    def cost(self, subsets: SubsetState) -> int:
        """The most model calls that the next `advance` makes."""
        return self.n - (len(subsets.seeds) if subsets.seeds else 0)

    def advance(self, run: Run, subsets: SubsetState) -> SubsetState:
        """Fill the population, then choose the next level and its survivors, or finish."""
        return replace(self._advance(run, subsets), n=self.n)

    def _advance(self, run: Run, subsets: SubsetState) -> SubsetState:
        run.reserve(self.cost(subsets))
        population, reports, subsets = self._populate(run, subsets)
        hits = int(sum(report.hits.weights.sum() for report in reports))
        level, counts = self._next_level(run, subsets, population, reports, hits)
        last = level >= run.subject.target or not counts.any()
        if self.traced:
            reached = None if last else (level, int(counts.sum()))
            subsets = replace(
                subsets, curve=self._trace(run, subsets, population, reports, reached)
            )
        if seeks_quantile := self.traced and run.question.kind == "quantile":
            if level >= run.subject.target or self._has_passed(run, subsets, level):
                return self._finish_quantile(run, subsets, population)
        elif level >= run.subject.target:
            return self._finish(run, subsets, reports, hits)
        if last:
            stranded = self._give_up(run, subsets, reports, level)
            if seeks_quantile and quantiles.of(run, stranded.curve).seen():
                return self._finish_quantile(
                    run, replace(subsets, curve=stranded.curve), population
                )
            return stranded
        passed = (*subsets.levels, self._level(subsets, reports, level, int(counts.sum())))
        may_stall = self.scores is None and not seeks_quantile
        if may_stall and (reason := levels.hopeless(passed, run.subject)):
            bound = Bound(passed[-1].estimate)
            return SubsetState(passed, outcome=bound, reason=reason, curve=subsets.curve)
        block = run.block_size(self.n, run.subject.inputs.dim)
        sizes = split(self.survivors, -(-block * self.survivors // self.n))
        with np.errstate(divide="ignore"):
            seeds = run.resample(population, sizes, partial(_reaching, level), np.log(counts))
        spread = pooled_spread([report.spread for report in reports], subsets.spread)
        return SubsetState(passed, seeds, spread, curve=subsets.curve)

    def _populate(
        self, run: Run, subsets: SubsetState
    ) -> tuple[Population, list[chains.Report], SubsetState]:
        if subsets.seeds is None:
            sizes = run.sizes(self.n, run.subject.inputs.dim)
            return *run.map(chains.draw, sizes, self.kernel, self.keep), subsets
        seeds, last, step = subsets.seeds, subsets.levels[-1], self._step(subsets.levels)
        lengths = chains.Lengths(self.n, len(seeds), int(run.rng().integers(len(seeds))))
        edges = map(lengths.before, accumulate(seeds.sizes, initial=0))
        population, reports = run.map(
            chains.grow,
            seeds,
            *(
                self.kernel,
                last.score,
                StepSize(step, self.steps is None),
                subsets.spread,
                lengths,
                seeds.sizes[0],
            ),
            sizes=[stop - start for start, stop in pairwise(edges)],
        )
        step, acceptance = overall([report.step_size for report in reports])
        grown = replace(last, step=step, acceptance=acceptance)
        return population, reports, replace(subsets, levels=(*subsets.levels[:-1], grown))

    def _step(self, passed: tuple[Level, ...]) -> float:
        """The step that suited the last level, and less where the levels keep narrowing."""
        if self.steps is not None:
            return self.steps[len(passed) - 1]
        ideal = [self.kernel.ideal_step(old.step, old.acceptance) for old in passed[-3:-1]]
        if not ideal:
            return self.kernel.first_step
        narrowing = min(max(ideal[-1] / ideal[0], 0.1), 1.0) if ideal[-1] < _SHORT_STEP else 1.0
        return max(ideal[-1] * narrowing, sys.float_info.min)

    def _next_level(
        self,
        run: Run,
        subsets: SubsetState,
        population: Population,
        reports: list[chains.Report],
        hits: int,
    ) -> tuple[float, Array]:
        """The next level, and how many particles of each block reach it."""
        if self.scores is None and hits < self.survivors:
            sketches = [report.sketch for report in reports]
            cut = run.select(population, "score", self.survivors + 1, sketches)
            return levels.place(cut, self.survivors, self.n)
        if self.scores is None or len(subsets.levels) == len(self.scores):
            return run.subject.target, np.empty(0)
        level = self.scores[len(subsets.levels)]
        return level, np.array(run.collect(_count_reaching, population, level))

    def _level(
        self, subsets: SubsetState, reports: list[chains.Report], score: float, count: int
    ) -> Level:
        """A level whose error allows for the worst: that each chain's states are all alike."""
        fraction = count / self.n
        if subsets.seeds is None:
            return Level(score, fraction, Binomial(count, self.n))
        log_value = subsets.log_reached + math.log(fraction)
        so_far = genealogy.estimate(log_value, [report.everyone for report in reports], self.n)
        error = math.sqrt(so_far.rel_error**2 + (1 - fraction) / (fraction * len(subsets.seeds)))
        return Level(score, fraction, LogStudent(log_value, error, so_far.df))

    def _trace(
        self,
        run: Run,
        subsets: SubsetState,
        population: Population,
        reports: list[chains.Report],
        reached: tuple[float, int] | None,
    ) -> TailCurve:
        """The curve so far and this population's part, with errors like those of `_level`."""
        base, independent, floor = curves.CERTAIN, self.n, -math.inf
        if subsets.seeds:
            last, everyone = subsets.levels[-1], [report.everyone for report in reports]
            base = genealogy.estimate(last.estimate.log_point(), everyone, self.n)
            independent, floor = len(subsets.seeds), last.score
        piece = tail.traced(run, population, reports, base, independent, reached)
        whole = curves.joined(subsets.curve, piece, floor)
        return curves.thinned(whole, run.question, run.subject.target)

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
            return SubsetState(subsets.levels, outcome=found, reason=reason, curve=subsets.curve)
        score, there = found.signed(), found.rarity()
        parts = run.collect(quantiles.beyond, population, score, self.kernel.physical)
        last = Level(score, math.exp(min(there.log_point() - subsets.log_reached, 0.0)), there)
        sample = pooled(parts, run.rng())
        return SubsetState(
            (*subsets.levels, last), outcome=found, sample=sample, curve=subsets.curve
        )

    def _finish(
        self, run: Run, subsets: SubsetState, reports: list[chains.Report], hits: int
    ) -> SubsetState:
        target, found = run.subject.target, None
        if not hits:
            return self._give_up(run, subsets, reports, target)
        if subsets.levels:
            log_value = subsets.log_reached + math.log(hits / self.n)
            found = genealogy.estimate(log_value, [report.hits for report in reports], self.n)
        last = Level(target, hits / self.n, found or Binomial(hits, self.n))
        sample = pooled((report.sample for report in reports), run.rng())
        return SubsetState(
            (*subsets.levels, last), outcome=last.estimate, sample=sample, curve=subsets.curve
        )

    def _give_up(
        self, run: Run, subsets: SubsetState, reports: list[chains.Report], level: float
    ) -> SubsetState:
        outcome: Estimate = Binomial(0, self.n)
        if subsets.seeds:
            # Seeds with a common ancestor are correlated, so they count as one trial that missed.
            families = genealogy.estimate(0.0, [report.everyone for report in reports], self.n)
            outcome = Bound(subsets.levels[-1].estimate, round(genealogy.ancestors(families)))
        reason = levels.extinct(level, run.subject, given=self.scores is not None)
        curve = subsets.curve
        if curve and len(curve.scores) and level <= curves.just_above(curve.scores[-1]):
            curve = replace(curve, remainder=outcome)
        return SubsetState(subsets.levels, outcome=outcome, reason=reason, curve=curve)


def pilot(
    run: Run,
    state: SubsetState,
    n: float,
    keep: float,
    kernel: KernelFunction | None = None,
    *,
    traced: bool = False,
) -> SubsetState:
    """The next level of a small run that finds the way for a method. A new one has the size ``n``.

    Every method that needs to know where the event lies, or roughly how rare it is, starts here.
    """
    chosen = mcmc.choose(run.subject.inputs, kernel)
    return SubsetSimulation(state.n or int(n), keep, chosen, traced=traced).advance(run, state)


def _reaching(level: float, block: Block) -> Array:
    return block["score"] >= level


def _count_reaching(task: object, block: Block, level: float) -> int:
    return int(np.count_nonzero(_reaching(level, block)))
