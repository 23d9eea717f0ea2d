"""One round of the search for a proposal: draw, choose a level, and bring back the points above."""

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
from dask_rare.sampling.estimation import Proposal, Sums
from dask_rare.stats.weighted_mean import Draws

_MOST_POINTS = 5000
_MOST_VALUES = 2**22


@dataclass(frozen=True)
class Elite:
    """Points that stand for the ideal proposal, whose density is the inputs' times ``|values|``.

    They are a fair share of the draws whose value is not 0, and stand for ``draws`` draws.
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
        """How far a normal law would have to move to differ as much from the inputs' own."""
        divergence = special.softmax(self.log_terms) @ estimation.log_sizes(self.values)
        return math.sqrt(2 * max(divergence - self.log_mean, 0.0))


@dataclass(frozen=True)
class Round:
    """``sums`` answer the question itself. ``elite`` is None if no draw stood out."""

    sums: Sums
    level: float
    elite: Elite | None


def play(run: Run, proposal: Proposal, n: int, keep: float, best: float, enough: float) -> Round:
    """Draw ``n`` points. The level is the event's own once ``enough`` of them are in it.

    ``best`` is the highest level so far, which ties must not hold the new one to.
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
    share = min(_MOST_POINTS / count, _MOST_VALUES / width / count, 1.0)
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
    values = estimation.values_of(task.subject, scores, log_weights)
    report = (
        estimation.report(task, proposal, points, values, log_weights),
        selection.sketch(scores),
    )
    return Block(report, point=points, score=scores, log_weight=log_weights)


def _elite(task: Task, block: Block, level: float, share: float) -> tuple[Floats, Floats, Floats]:
    scores, log_weights = block["score"], block["log_weight"]
    values = scores if math.isnan(level) else (scores >= level).astype(float)
    rows = np.flatnonzero((values != 0) & (log_weights > -np.inf))
    rows = rows[task.rng.random(len(rows)) < share]
    return block["point"][rows], values[rows], log_weights[rows]
