"""Whole sample paths, by replaying a round and recording only the ancestors of a few hits.

The first time, each particle carries its ancestors' row numbers, one per stage. No trajectory is
stored until it is known to be wanted, so memory is paths times steps, not particles times steps.
"""

from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.records import record
from dask_rare.results.sample import Sample, pooled


@record("trace")
@dataclass(frozen=True, eq=False)
class Trace:
    """The paths being recorded in a replay.

    ``lines`` has the row of each path's ancestor at each stage, and ``ends`` its last ``[t, x]``.
    ``states`` has a row ``[path, t, x]`` for each state recorded so far.
    """

    lines: Array
    ends: Floats
    states: Floats

    @classmethod
    def of(
        cls, lines: list[Sample | None], paths: int, width: int, rng: np.random.Generator
    ) -> "Trace":
        """``paths`` lines drawn by weight from the blocks' samples of ``[t, x, line]``."""
        everything = pooled(lines, rng)
        assert everything is not None
        ends, rows = np.split(everything.draw(paths, rng), [1 + width], axis=1)
        return cls(rows.astype(np.int64), ends.copy(), np.empty((0, 2 + width)))

    def extended(self, stage: int, seen: list[Floats | None]) -> "Trace":
        """With the blocks' ``[row, t, x]`` from one more segment."""
        new = np.concatenate([self.states[:0], *(part for part in seen if part is not None)])
        new = new[np.argsort(new[:, 0], kind="stable")]
        spans = new[:, 0].searchsorted(self.lines[:, stage, None] + np.arange(2))
        pieces = [self.states]
        for path, (first, last) in enumerate(spans):
            pieces.append(new[first:last].copy())
            pieces[-1][:, 0] = path
        return replace(self, states=np.concatenate(pieces))

    def paths(self) -> tuple[Floats, tuple[int, ...]] | None:
        """All paths' states end to end, and their lengths; None if the replay went elsewhere."""
        states = self.states[np.argsort(self.states[:, 0], kind="stable")]
        lengths = np.bincount(states[:, 0].astype(int), minlength=len(self.ends))
        if not np.array_equal(lengths, self.ends[:, 0] + 1):
            return None
        if not np.allclose(states[np.cumsum(lengths) - 1, 1:], self.ends, rtol=1e-6, atol=0):
            return None
        return states[:, 2:].copy(), tuple(lengths.tolist())
