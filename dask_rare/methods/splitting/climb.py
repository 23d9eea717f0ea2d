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
from dask_rare.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.methods import genealogy
from dask_rare.methods.splitting import chains, levels
from dask_rare.methods.splitting.levels import Level
from dask_rare.methods.splitting.moves import Move
from dask_rare.records import record
from dask_rare.sample import Sample, pooled

_SHORT_STEP = 0.2


@record("climb")
@dataclass(frozen=True)
class Climb:
    """The levels passed, and ``seeds``: the survivors of the last, which are enough to go on from.

    A finished climb has an ``outcome`` instead, and a ``reason`` if that is only a bound.
    """

    levels: tuple[Level, ...] = ()
    seeds: Population | None = None
    spread: Floats | None = None
    outcome: Estimate | None = None
    sample: Sample | None = None
    reason: str = ""

    def estimate(self) -> Estimate:
        """The outcome, or else the bound that the levels so far give."""
        return self.outcome or Bound(self.levels[-1].estimate if self.levels else None)


@dataclass(frozen=True)
class Ladder:
    """The settings of a climb.

    ``scores`` are levels fixed beforehand, signed like the event's score; with None they adapt.
    ``steps`` likewise fixes the step of the chains that grow from each level.
    """

    n: int
    keep: float
    move: Move
    scores: tuple[float, ...] | None = None
    steps: tuple[float, ...] | None = None

    @property
    def survivors(self) -> int:
        return min(max(round(self.n * self.keep), 1), self.n - 1)

    def cost(self, climb: Climb) -> int:
        """The most model calls that the next `advance` makes."""
        return self.n - (len(climb.seeds) if climb.seeds else 0)

    def advance(self, run: Run, climb: Climb) -> Climb:
        """Fill the population, then choose the next level and its survivors, or finish."""
        run.reserve(self.cost(climb))
        population, reports, climb = self._populate(run, climb)
        hits = int(sum(report.hits.weights.sum() for report in reports))
        level, counts = self._next_level(run, climb, population, reports, hits)
        if level >= run.subject.target:
            return self._finish(run, climb, reports, hits)
        if not counts.any():
            return self._give_up(run, climb, level)
        passed = (*climb.levels, self._level(climb, reports, level, int(counts.sum())))
        if self.scores is None and (reason := levels.hopeless(passed, run.subject)):
            return Climb(passed, outcome=Bound(passed[-1].estimate), reason=reason)
        block = run.block_size(self.n, run.subject.inputs.dim)
        sizes = split(self.survivors, -(-block * self.survivors // self.n))
        with np.errstate(divide="ignore"):
            seeds = run.resample(population, sizes, partial(_reaching, level), np.log(counts))
        return Climb(passed, seeds, _spread(reports, climb.spread))

    def _populate(self, run: Run, climb: Climb) -> tuple[Population, list[chains.Report], Climb]:
        if climb.seeds is None:
            return *run.map(
                chains.draw, run.sizes(self.n, run.subject.inputs.dim), self.move
            ), climb
        seeds, last, step = climb.seeds, climb.levels[-1], self._step(climb.levels)
        lengths = chains.Lengths(self.n, len(seeds), int(run.rng().integers(len(seeds))))
        edges = map(lengths.before, accumulate(seeds.sizes, initial=0))
        scaled = step if climb.spread is None else step * climb.spread
        population, reports = run.map(
            chains.grow,
            seeds,
            *(self.move, last.score, scaled, lengths, seeds.sizes[0]),
            sizes=[stop - start for start, stop in pairwise(edges)],
        )
        acceptance = sum(report.accepted for report in reports) / (self.n - len(seeds))
        grown = replace(last, step=step, acceptance=acceptance)
        return population, reports, replace(climb, levels=(*climb.levels[:-1], grown))

    def _step(self, passed: tuple[Level, ...]) -> float:
        """The step that suited the last level, and less where the levels keep narrowing."""
        if self.steps is not None:
            return self.steps[len(passed) - 1]
        ideal = [self.move.ideal_step(old.step, old.acceptance) for old in passed[-3:-1]]
        if not ideal:
            return self.move.first_step
        narrowing = min(max(ideal[-1] / ideal[0], 0.1), 1.0) if ideal[-1] < _SHORT_STEP else 1.0
        return max(ideal[-1] * narrowing, sys.float_info.min)

    def _next_level(
        self,
        run: Run,
        climb: Climb,
        population: Population,
        reports: list[chains.Report],
        hits: int,
    ) -> tuple[float, Array]:
        """The next level, and how many particles of each block reach it."""
        if self.scores is None and hits < self.survivors:
            sketches = [report.sketch for report in reports]
            cut = run.select(population, "score", self.survivors + 1, sketches)
            return levels.place(cut, self.survivors, self.n)
        if self.scores is None or len(climb.levels) == len(self.scores):
            return run.subject.target, np.empty(0)
        level = self.scores[len(climb.levels)]
        return level, np.array(run.collect(_count_reaching, population, level))

    def _level(self, climb: Climb, reports: list[chains.Report], score: float, count: int) -> Level:
        """A level whose error allows for the worst: that each chain's states are all alike."""
        fraction = count / self.n
        if climb.seeds is None:
            return Level(score, fraction, Binomial(count, self.n))
        log_value = climb.levels[-1].estimate.log_point() + math.log(fraction)
        so_far = genealogy.estimate(log_value, [report.everyone for report in reports], self.n)
        error = math.sqrt(so_far.rel_error**2 + (1 - fraction) / (fraction * len(climb.seeds)))
        return Level(score, fraction, LogStudent(log_value, error, so_far.freedom))

    def _finish(self, run: Run, climb: Climb, reports: list[chains.Report], hits: int) -> Climb:
        target, found = run.subject.target, None
        if not hits:
            return self._give_up(run, climb, target)
        if climb.levels:
            log_value = climb.levels[-1].estimate.log_point() + math.log(hits / self.n)
            found = genealogy.estimate(log_value, [report.hits for report in reports], self.n)
        last = Level(target, hits / self.n, found or Binomial(hits, self.n))
        sample = pooled((report.sample for report in reports), run.rng())
        return Climb((*climb.levels, last), outcome=last.estimate, sample=sample)

    def _give_up(self, run: Run, climb: Climb, level: float) -> Climb:
        outcome: Estimate = Binomial(0, self.n)
        if climb.seeds:
            outcome = Bound(climb.levels[-1].estimate, len(climb.seeds))
        reason = levels.extinct(level, run.subject, given=self.scores is not None)
        return Climb(climb.levels, outcome=outcome, reason=reason)


def _reaching(level: float, block: Block) -> Array:
    return block["score"] >= level


def _count_reaching(task: object, block: Block, level: float) -> int:
    return int(np.count_nonzero(_reaching(level, block)))


def _spread(reports: list[chains.Report], before: Floats | None) -> Floats | None:
    spreads = [report.spread for report in reports if report.spread is not None]
    if not spreads:
        return None
    mean = np.mean(spreads, axis=0)
    return np.where(mean > 0, mean, 1.0 if before is None else before)
