"""One round of the cross-entropy method: draw, choose a level, and collect the elite sample."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine import selection
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block, Task
from dask_rare.models.events import Event
from dask_rare.sampling import estimation
from dask_rare.sampling.cross_entropy import tuning
from dask_rare.sampling.estimation import Proposal, Sums
from dask_rare.stats.weighted_mean import Draws


@dataclass(frozen=True)
class Elite:
    """A weighted sample of the zero-variance proposal: the inputs' density times ``|values|``.

    It is a uniform subsample of the draws whose value is not 0, and represents ``draws`` draws.
    """

    points: Floats
    values: Floats
    log_weights: Floats
    draws: float

    def __len__(self) -> int:
        return len(self.points)

    @property
    def log_terms(self) -> Floats:
        return self.log_weights + estimation.log_sizes(self.values)

    @property
    def log_mean(self) -> float:
        """The logarithm of the mean absolute value: for an event, of the level's probability."""
        return float(special.logsumexp(self.log_terms)) - math.log(self.draws)

    @property
    def beta(self) -> float:
        """``sqrt(2 KL)``: the shift of a normal law that is as far from the inputs' law as this."""
        divergence = special.softmax(self.log_terms) @ estimation.log_sizes(self.values)
        return math.sqrt(2 * max(divergence - self.log_mean, 0.0))


@dataclass(frozen=True)
class Round:
    """``sums`` estimate the target itself. ``elite`` is None if no draw reached ``level``."""

    sums: Sums
    level: float
    elite: Elite | None


def draw_round(
    run: Run, proposal: Proposal, n: int, keep: float, best: float, enough: float
) -> Round:
    """Draw ``n`` points. The level is the score that the best share ``keep`` of them reach.

    It is the event's own threshold if that share, or ``enough`` points, are in the event. ``best``
    is the highest level so far: ties must not hold the new one there.
    """
    width = max(run.subject.inputs.dim, run.subject.inputs.size)
    population, reports = run.map(_draw, run.sizes(n, width), proposal)
    sums = Sums(Draws(), plain=proposal.plain).add(run, [report[0] for report in reports])
    level, count = math.nan, sums.draws.hits
    if isinstance(run.subject, Event):
        level = run.subject.target
        if count < min(enough, rank := max(round(keep * n), 1)):
            cut = run.select(population, "score", rank, [report[1] for report in reports])
            level, count = _level(cut, n, best)
    if not count:
        return Round(sums, level, None)
    share = min(tuning.MOST_POINTS / count, tuning.MOST_VALUES / width / count, 1.0)
    blocks = run.collect(_elite, population, level, share)
    points, values, log_weights = map(np.concatenate, zip(*blocks, strict=True))
    elite = Elite(points, values, log_weights, n * len(points) / count)
    return Round(sums, level, elite or None)


class _LatinHypercube(np.random.Generator):
    """Normals that are stratified in each column (McKay, Beckman and Conover, 1979).

    The fit for an expectation is a small move, which the noise of independent draws would blur.
    """

    def standard_normal(self, size: Any) -> Floats:  # type: ignore[override]
        strata = self.permuted(np.indices(size)[0], axis=0)
        return special.ndtri(np.clip((strata + self.random(size)) / size[0], 1e-300, 1 - 1e-16))


def _level(cut: selection.Cut, n: int, best: float) -> tuple[float, int]:
    """The level and the count at or above it. Draws that tie are kept if that is progress."""
    above, ties = int(cut.above.sum()), int(cut.equal.sum())
    if ties > 1 and (cut.value <= best or 2 * (above + ties) > n):
        return math.nextafter(cut.value, math.inf), above
    return cut.value, above + ties


def _draw(task: Task, proposal: Proposal) -> Block:
    tiles = task.tiles(task.size, task.subject.inputs.dim)
    independent = proposal.plain or isinstance(task.subject, Event)
    rng = task.rng if independent else _LatinHypercube(task.rng.bit_generator)
    drawn = [proposal.draw(task, tile.stop - tile.start, rng) for tile in tiles]
    points, scores, log_weights = map(np.concatenate, zip(*drawn, strict=True))
    sums = estimation.report(task, proposal, points, scores, log_weights)
    report = sums, selection.sketch(scores)
    return Block(report, point=points, score=scores, log_weight=log_weights)


def _elite(task: Task, block: Block, level: float, share: float) -> tuple[Floats, Floats, Floats]:
    scores, log_weights = block["score"], block["log_weight"]
    values = scores if math.isnan(level) else (scores >= level).astype(float)
    rows = np.flatnonzero((values != 0) & (log_weights > -np.inf))
    rows = rows[task.rng.random(len(rows)) < share]
    return block["point"][rows], values[rows], log_weights[rows]
