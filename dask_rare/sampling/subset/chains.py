"""Subset simulation's block functions: draw the first particles, and run a chain from each seed."""

from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.selection import Sketch, sketch_near
from dask_rare.engine.task import Block, Task
from dask_rare.results.sample import Sample
from dask_rare.sampling.mcmc import Kernel, StepSize
from dask_rare.sampling.subset.tuning import CHAINS_TO_ADAPT, MOST_SUBSAMPLED
from dask_rare.stats.genealogy import AncestorWeights, eve_indices, weight_by_ancestor


@dataclass(frozen=True)
class Report:
    """What a block sends to the driver.

    ``everyone`` counts its particles by ancestor, and ``hits`` those in the event. ``subsample``
    holds its scores, or in a large population a random part of them. The last two count the
    particles at which the score failed, by what ``on_failure`` made of them.
    """

    sketch: Sketch
    everyone: AncestorWeights
    hits: AncestorWeights
    sample: Sample | None
    step_size: StepSize | None
    spread: Floats | None
    subsample: Floats
    failed_in: int
    failed_out: int


@dataclass(frozen=True)
class Lengths:
    """``states`` shared among ``chains`` as evenly as can be, with ``per_block`` chains a block.

    A random ``offset`` gives every chain the same expected length.
    """

    states: int
    chains: int
    offset: int
    per_block: int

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
    families = eve_indices(task.start, task.size, task.total)
    return _report(task, kernel, Block(point=points, score=scores, family=families), keep, None)


def grow(
    task: Task, seeds: Block, kernel: Kernel, level: float, initial: StepSize, lengths: Lengths
) -> Block:
    """Every state of a Markov chain from each seed, conditioned on ``score >= level``."""
    width = seeds["point"].shape[1]
    points, scores = np.empty((task.size, width)), np.empty(task.size)
    families = np.empty(task.size, dtype=np.int16)
    rows = points.view(f"V{8 * width}")[:, 0]  # a row as one item: several times faster to copy
    step_size = replace(initial, adapts=initial.adapts and len(seeds) >= CHAINS_TO_ADAPT)
    filled = 0
    if task.marks and "marks" in seeds.fields:  # some seeds are hits already
        hits = seeds["score"] >= task.subject.target
        task.marks.keep(seeds["point"][hits], seeds["marks"][hits])

    def extend(last: slice | Array, count: int) -> slice:
        nonlocal filled
        new = slice(filled, filled + count)
        proposed = kernel.propose(task, points[last], step_size.scaled, points[new])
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
        longer = lengths.longer(task.index * lengths.per_block + tile.start, count)
        if len(longer):
            extend(last.start + longer, len(longer))
    block = Block(point=points, score=scores, family=families)
    return _report(task, kernel, block, lengths.chains / lengths.states, step_size)


def _report(task: Task, kernel: Kernel, block: Block, keep: float, step: StepSize | None) -> Block:
    """The block with its `Report`. About ``keep`` of its particles will seed the next level."""
    points, scores, families = block["point"], block["score"], block["family"]
    inside = np.flatnonzero(scores >= task.subject.target)
    hits = points.take(inside, axis=0)
    sample, fields = None, dict(block.fields)
    if len(hits):
        sample = task.sample(
            hits, physical=kernel.physical, scores=scores[inside], families=families[inside]
        )
    if task.marks:
        fields["marks"] = np.zeros((len(scores), task.subject.mark_width))
        fields["marks"][inside] = task.marks.at(hits)
    by_ancestor = weight_by_ancestor(families), weight_by_ancestor(families[inside])
    subsample = scores
    if task.total > MOST_SUBSAMPLED:
        subsample = scores.take(task.rng.integers(task.size, size=task.share(MOST_SUBSAMPLED)))
    sketch = sketch_near(scores, keep, task.blocks)
    failed_in = int(np.isinf(scores[inside]).sum())
    failed = failed_in, int(np.isneginf(scores).sum()) if task.failures.count else 0
    report = Report(sketch, *by_ancestor, sample, step, kernel.spread(points), subsample, *failed)
    return Block(report, **fields)
