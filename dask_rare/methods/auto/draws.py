"""Block functions that draw from a proposal and score the draws, and their launchers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.events import Comparison
from dask_rare.proposals.gaussian import Mixture
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.stats.weighted_mean import Draws, merged
from dask_rare.stats.weighted_tail import WeightedTail, tail_sums


@dataclass(frozen=True)
class Batch:
    """Weighted draws: their sums, some ``hits``, the hit of largest weight, and a user's sample."""

    draws: Draws
    hits: Floats
    heaviest: Floats | None
    sample: Sample | None
    differences: Draws  # from a control variate's prediction
    tail: Any = None  # a batch's `WeightedTail`, or what a block adds to that


def weigh(
    run: Run,
    mixture: Mixture,
    size: int,
    limit: float,
    most_hits: int,
    control: Emulator | None,
    tail: WeightedTail | None = None,
    counts: bool = False,
) -> Batch:
    """Draw ``size`` points of the mixture, and bring back at most ``most_hits`` of the hits.

    If the batch ``counts`` for one comparison's probability, it starts the ``tail`` or adds to it.
    """
    sizes = run.sizes(size, run.subject.inputs.dim)
    traced = counts and isinstance(run.subject, Comparison) and run.question.kind == "probability"
    knots = (tail.knots if tail else np.empty(0)) if traced else None
    blocks = run.collect(_weigh, sizes, mixture, limit, most_hits, control, knots)
    if traced and tail:
        tail = tail.with_blocks([block.tail for block in blocks], size)
    elif traced:
        scores, log_weights = np.hstack([block.tail for block in blocks])
        tail = WeightedTail.of(scores, log_weights, run.subject.target)
    return Batch(
        merged(block.draws for block in blocks),
        np.concatenate([block.hits for block in blocks]),
        max(blocks, key=lambda block: block.draws.log_scale).heaviest,
        pooled((block.sample for block in blocks), run.rng()),
        merged(block.differences for block in blocks),
        tail,
    )


def _weigh(
    task: Task,
    mixture: Mixture,
    limit: float,
    most_hits: int,
    control: Emulator | None,
    knots: Floats | None,
) -> Batch:
    points = mixture.draw(task.size, task.rng)
    scores, target = clipped_scores(task, points, limit), task.subject.target
    hits = points[scores >= target]
    draws = Draws.of(task.size, log_weights := mixture.log_weights(hits))
    if task.failures.count:
        draws = draws.with_failures(scores, mixture.log_weights(points), target)
    differences = Draws()
    if control:
        signs = (scores >= target) * 1.0 - (control.mean(points.clip(-limit, limit)) >= 0)
        rows = np.flatnonzero(signs)
        differences = Draws.of(task.size, mixture.log_weights(points[rows]), signs[rows])
    tail, inside = None, scores[scores >= target]
    if knots is not None and len(knots):
        near = scores >= knots[0]
        tail = tail_sums(scores[near], mixture.log_weights(points[near]), knots)
    elif knots is not None:
        tail = np.array([scores, mixture.log_weights(points)])
    return Batch(
        draws,
        hits[: task.share(most_hits)].copy(),
        hits[log_weights.argmax()].copy() if len(hits) else None,
        task.sample(hits.clip(-limit, limit), log_weights, scores=inside) if len(hits) else None,
        differences,
        tail,
    )


def clipped_scores(task: Task, points: Floats, limit: float) -> Floats:
    tiles = task.tiles(*points.shape)
    return np.concatenate([task.score(points[tile].clip(-limit, limit)) for tile in tiles])
