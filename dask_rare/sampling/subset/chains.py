"""Splitting's block functions: draw the first particles, and grow a chain from each survivor."""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.selection import Sketch, sketch_near
from dask_rare.engine.task import Block, Task
from dask_rare.results.sample import Sample
from dask_rare.sampling.mcmc import Kernel, StepSize
from dask_rare.stats.genealogy import AncestorWeights, eve_indices, weight_by_ancestor

_MOST_GLIMPSED = 2**14
#: With fewer chains in a block, each would bear too much on its own step, and be biased by it.
_CHAINS_TO_ADAPT = 16


@dataclass(frozen=True)
class Report:
    """All that the driver learns of a block. ``hits`` are its particles in the event.

    ``glimpse`` holds its scores, or in a large population some of them, drawn at random.
    """

    sketch: Sketch
    everyone: AncestorWeights
    hits: AncestorWeights
    sample: Sample | None
    step_size: StepSize | None
    spread: Floats | None
    glimpse: Floats


@dataclass(frozen=True)
class Lengths:
    """``states`` shared among ``chains`` as evenly as can be. A random ``offset`` makes it fair."""

    states: int
    chains: int
    offset: int

    def before(self, chain: int) -> int:
        """The states of all earlier chains."""
        return (chain * self.states + self.offset) // self.chains

    def longer(self, first: int, count: int) -> Array:
        """Which of ``count`` chains from ``first`` have one state more than the rest."""
        extra = self.states % self.chains
        start = (first * extra + self.offset) % self.chains
        return np.flatnonzero(np.diff((start + np.arange(count + 1) * extra) // self.chains))


def draw(task: Task, kernel: Kernel, keep: float) -> Block:
    width = task.subject.inputs.size if kernel.physical else task.subject.inputs.dim
    points, scores = np.empty((task.size, width)), np.empty(task.size)
    for tile in task.tiles(task.size, width):
        points[tile] = kernel.draw(task, tile.stop - tile.start)
        scores[tile] = kernel.score(task, points[tile])
    return _block(
        task, kernel, points, scores, eve_indices(task.start, task.size, task.total), None, keep
    )


def grow(
    task: Task,
    seeds: Block,
    kernel: Kernel,
    level: float,
    first_step_size: StepSize,
    spread: Floats | None,
    lengths: Lengths,
    seeds_per_block: int,
) -> Block:
    """Every state of a Markov chain from each seed, conditioned on ``score >= level``."""
    width = seeds["point"].shape[1]
    points, scores = np.empty((task.size, width)), np.empty(task.size)
    families = np.empty(task.size, dtype=np.int16)
    rows = points.view(f"V{8 * width}")[:, 0]  # a row as one item: several times faster to copy
    step_size = StepSize(
        first_step_size.step, first_step_size.free and len(seeds) >= _CHAINS_TO_ADAPT
    )
    filled = 0

    def extend(last: slice | Array, count: int) -> slice:
        nonlocal filled
        new = slice(filled, filled + count)
        step = step_size.step if spread is None else step_size.step * spread
        proposed = kernel.propose(task, points[last], step, points[new])
        kept = proposed >= level
        refused = np.flatnonzero(~kept)
        scores[new] = proposed
        scores[new][refused] = scores[last].take(refused)
        rows[new][refused] = rows[last].take(refused)
        families[new] = families[last]
        step_size.note(kernel, count, count - len(refused))
        filled = new.stop
        return new

    for tile in task.tiles(len(seeds), width):
        count = tile.stop - tile.start
        last = slice(filled, filled := filled + count)
        points[last], scores[last] = seeds["point"][tile], seeds["score"][tile]
        families[last] = seeds["family"][tile]
        for _ in range(lengths.states // lengths.chains - 1):
            last = extend(last, count)
        longer = lengths.longer(task.index * seeds_per_block + tile.start, count)
        if len(longer):
            extend(last.start + longer, len(longer))
    return _block(
        task, kernel, points, scores, families, step_size, lengths.chains / lengths.states
    )


def _block(
    task: Task,
    kernel: Kernel,
    points: Floats,
    scores: Floats,
    families: Array,
    step_size: StepSize | None,
    keep: float,
) -> Block:
    inside = np.flatnonzero(scores >= task.subject.target)
    sample = None
    if len(inside):
        sample = task.sample(points.take(inside, axis=0), physical=kernel.physical)
    by_ancestor = weight_by_ancestor(families), weight_by_ancestor(families[inside])
    glimpse = scores
    if task.total > _MOST_GLIMPSED:
        glimpse = scores.take(task.rng.integers(task.size, size=task.share(_MOST_GLIMPSED)))
    sketch = sketch_near(scores, keep, task.blocks)
    report = Report(sketch, *by_ancestor, sample, step_size, kernel.spread(points), glimpse)
    return Block(report, point=points, score=scores, family=families)
