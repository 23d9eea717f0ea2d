"""The last particle's block functions.

Replacing the last particle again and again is the same as letting each particle walk upwards on
its own, each time to a fresh point above its last score (Walter, 2015, "Moving particles"). So all
that are below a ceiling move at once, and the scores that they leave are the algorithm's levels.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Block, Task
from dask_rare.methods.last_particle import tuning
from dask_rare.results.sample import Sample
from dask_rare.sampling.mcmc import Kernel


@dataclass(frozen=True)
class Chain:
    """The ``moves`` Markov moves that turn a copy of one particle into a new one."""

    kernel: Kernel
    step: Floats | float
    moves: int

    def advance(self, task: Task, points: Floats, scores: Floats, floor: Floats | float) -> int:
        """One move in place, refused unless the score is at least ``floor``; how many accepted."""
        proposals = np.empty_like(points)
        proposed = self.kernel.propose(task, points, self.step, proposals)
        kept = np.flatnonzero(proposed >= floor)
        points[kept], scores[kept] = proposals.take(kept, axis=0), proposed.take(kept)
        return len(kept)


@dataclass(frozen=True)
class Report:
    """A block's ``scores`` now, the ``levels`` that its particles left, and the group of each.

    ``memory`` holds three sums, over new particles, of the original's centred rank times: itself,
    the copy's rank half way through the moves, and the copy's rank at the end.
    """

    scores: Floats
    groups: Array
    spread: Floats | None
    levels: Floats
    level_groups: Array
    accepted: int
    memory: Floats


def draw(task: Task, kernel: Kernel) -> Block:
    points = kernel.draw(task, task.size)
    scores = kernel.score(task, points)
    member = _membership(task)
    report = Report(scores, member, kernel.spread(points), scores[:0], member[:0], 0, np.zeros(3))
    return Block(report, point=points, score=scores)


def _membership(task: Task) -> Array:
    """Each particle's sub-population, numbered within its block."""
    groups = min(max(task.total // tuning.LEAST_GROUP, 1), tuning.MOST_GROUPS)
    return np.arange(task.size) * max(task.share(groups), 1) // task.size


class _Ranking:
    """The particles in order of group and then score, to find those above a level in a group."""

    def __init__(self, scores: Floats, member: Array) -> None:
        self._ordered, self._stride = np.sort(scores), len(scores) + 1
        keys = member * self._stride + self._ordered.searchsorted(scores, "right")
        self.rows = np.argsort(keys, kind="stable")
        self._keys, self.ends = keys[self.rows], np.cumsum(np.bincount(member))

    def after(self, groups: Array, scores: Floats, side: Any = "right") -> Array:
        """Where in ``rows`` each group's particles above a score begin; "left" includes ties."""
        ranks = self._ordered.searchsorted(scores, side)
        return self._keys.searchsorted(groups * self._stride + ranks, "right")

    def middle(self, groups: Array, scores: Floats) -> Floats:
        """The place of each score in ``rows``; that of a tie is its middle."""
        return (self.after(groups, scores, "left") + self.after(groups, scores)) / 2


def walk(
    task: Task, block: Block, chain: Chain, ceiling: float, donors: Floats | None, from_donors: bool
) -> Block:
    """Move every particle up until it reaches ``ceiling``.

    Each move starts from a copy of a higher particle of its group. Where there is none, or with
    ``from_donors``, it starts from one of ``donors``: rows of a point and its score.
    """
    points, scores, member = block["point"].copy(), block["score"].copy(), _membership(task)
    ranking, memory, accepted = _Ranking(scores, member), np.zeros(3), 0
    left, movers = [scores[:0]], [member[:0]]
    while len(rows := np.flatnonzero(scores < ceiling)):
        levels, group = scores[rows], member[rows]
        first = ranking.after(group, levels)
        choices = (ranking.ends[group] - first) * (not from_donors)
        places = np.minimum(first + task.rng.integers(np.maximum(choices, 1)), len(points) - 1)
        copies, reached = block["point"][ranking.rows[places]], block["score"][ranking.rows[places]]
        if len(unmatched := np.flatnonzero(choices == 0)):
            assert donors is not None
            given = donors[task.rng.integers(len(donors), size=len(unmatched))]
            copies[unmatched], reached[unmatched] = given[:, :-1], given[:, -1]
        floor, history = np.nextafter(levels, np.inf), [reached.copy()]
        for count in (chain.moves // 2, chain.moves - chain.moves // 2):
            accepted += sum(chain.advance(task, copies, reached, floor) for _ in range(count))
            history.append(reached.copy())
        places = np.array([ranking.middle(group, values) for values in history]) - first
        ranks = (places / np.maximum(choices, 1) - 0.5) * (choices > 0)
        memory += (ranks * ranks[0]).sum(axis=1)
        points[rows], scores[rows] = copies, reached
        left.append(levels)
        movers.append(group)
    passed = np.concatenate(left), np.concatenate(movers)
    report = Report(scores, member, chain.kernel.spread(points), *passed, accepted, memory)
    return Block(report, point=points, score=scores)


def donors_above(task: Task, block: Block, ceiling: float) -> Sample | None:
    """A block's donors: some of its particles that have reached the ceiling."""
    rows = block["score"] >= ceiling
    return _donors(task, [np.column_stack([block["point"][rows], block["score"][rows]])])


def explore_plateau(
    task: Task, block: Block, chain: Chain, plateau: float
) -> tuple[Array, Sample | None]:
    """Run MCMC at or above a plateau: each particle's count of states above it, and donors."""
    points, scores = block["point"].copy(), block["score"].copy()
    visits, found = np.zeros(len(scores), dtype=int), []
    for _ in range(chain.moves):
        chain.advance(task, points, scores, plateau)
        visits += (above := scores > plateau)
        found.append(np.column_stack([points[above], scores[above]]))
    return visits, _donors(task, found)


def _donors(task: Task, found: list[Floats]) -> Sample | None:
    rows = np.concatenate(found)
    whole = Sample(rows, np.zeros(len(rows)))
    return whole.thinned(1 + task.share(tuning.MOST_DONORS), task.rng) if len(rows) else None
