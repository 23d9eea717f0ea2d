"""Splitting's block functions: draw the first particles, and grow a chain from each survivor."""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.selection import Sketch, sketch_near
from dask_rare.engine.task import Block, Task
from dask_rare.methods.genealogy import Census, census, founders
from dask_rare.methods.splitting.moves import Move, Pace
from dask_rare.sample import Sample

_MOST_GLIMPSED = 2**14
#: With fewer chains in a block, each would bear too much on its own step, and be biased by it.
_CHAINS_TO_ADAPT = 16


@dataclass(frozen=True)
class Report:
    """All that the driver learns of a block. ``hits`` are its particles in the event.

    ``glimpse`` holds its scores, or in a large population some of them, drawn at random.
    """

    sketch: Sketch
    everyone: Census
    hits: Census
    sample: Sample | None
    pace: Pace | None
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


def draw(task: Task, move: Move, keep: float) -> Block:
    width = task.subject.inputs.size if move.physical else task.subject.inputs.dim
    points, scores = np.empty((task.size, width)), np.empty(task.size)
    for tile in task.tiles(task.size, width):
        points[tile] = move.draw(task, tile.stop - tile.start)
        scores[tile] = move.score(task, points[tile])
    return _block(task, move, points, scores, founders(task), None, keep)


def grow(
    task: Task,
    seeds: Block,
    move: Move,
    level: float,
    first_pace: Pace,
    spread: Floats | None,
    lengths: Lengths,
    seeds_per_block: int,
) -> Block:
    """Every state of a Markov chain from each seed, conditioned on ``score >= level``."""
    width = seeds["point"].shape[1]
    points, scores = np.empty((task.size, width)), np.empty(task.size)
    families = np.empty(task.size, dtype=np.int16)
    rows = points.view(f"V{8 * width}")[:, 0]  # a row as one item: several times faster to copy
    pace = Pace(first_pace.step, first_pace.free and len(seeds) >= _CHAINS_TO_ADAPT)
    filled = 0

    def extend(last: slice | Array, count: int) -> slice:
        nonlocal filled
        new = slice(filled, filled + count)
        step = pace.step if spread is None else pace.step * spread
        proposed = move.propose(task, points[last], step, points[new])
        kept = proposed >= level
        refused = np.flatnonzero(~kept)
        scores[new] = proposed
        scores[new][refused] = scores[last].take(refused)
        rows[new][refused] = rows[last].take(refused)
        families[new] = families[last]
        pace.note(move, count, count - len(refused))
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
    return _block(task, move, points, scores, families, pace, lengths.chains / lengths.states)


def _block(
    task: Task,
    move: Move,
    points: Floats,
    scores: Floats,
    families: Array,
    pace: Pace | None,
    keep: float,
) -> Block:
    inside = np.flatnonzero(scores >= task.subject.target)
    sample = None
    if len(inside):
        sample = task.sample(points.take(inside, axis=0), physical=move.physical)
    censuses = census(families), census(families[inside])
    glimpse = scores
    if task.total > _MOST_GLIMPSED:
        glimpse = scores.take(task.rng.integers(task.size, size=task.share(_MOST_GLIMPSED)))
    sketch = sketch_near(scores, keep, task.blocks)
    report = Report(sketch, *censuses, sample, pace, move.spread(points), glimpse)
    return Block(report, point=points, score=scores, family=families)
