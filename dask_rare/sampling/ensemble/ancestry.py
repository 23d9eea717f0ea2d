"""Whole paths from an ensemble's family tree, which is pruned to stay within memory.

Most branches soon die out, so what is left is little more than one trunk (Jacob, Murray and
Rubenthaler, 2015, "Path storage in the particle filter").
"""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.results.sample import Sample
from dask_rare.sampling.particles.tuning import PATH_VALUES


class Tree:
    """The states at each step, with their parents' rows, and ``paths`` hits as ``[step, row]``."""

    def __init__(self, paths: int, rng: np.random.Generator) -> None:
        self._paths, self._rng = paths, rng
        self._states: list[Array] = []
        self._parents: list[Array] = []
        self._hits: list[Sample] = []
        self._values, self._room = 0, PATH_VALUES

    def grow(self, x: Array, parents: Array) -> None:
        self._states.append(x.copy())
        self._parents.append(parents)
        self._values += x.size + len(x)
        if self._values > self._room:
            self._prune(np.arange(len(x)))
            self._room = max(self._room, 2 * self._values)

    def hit(self, rows: Array, weights: Floats) -> None:
        places = np.column_stack([np.full(len(rows), len(self._states) - 1), rows])
        self._hits.append(Sample(places, np.log(weights)))

    def _chosen(self) -> Sample:
        places = np.vstack([np.empty((0, 2), dtype=int), *(one.points for one in self._hits)])
        logs = np.concatenate([np.empty(0), *(one.log_weights for one in self._hits)])
        return Sample(places, logs).thinned(self._paths, self._rng)

    def _prune(self, needed: Array) -> None:
        self._hits, self._values = [chosen := self._chosen()], 0
        steps, rows = chosen.points.T
        for step in reversed(range(len(self._states))):
            kept = np.union1d(needed, rows[steps == step])
            rows[steps == step] = np.searchsorted(kept, rows[steps == step])
            if step + 1 < len(self._states):
                self._parents[step + 1] = np.searchsorted(kept, needed)
            self._states[step], needed = self._states[step][kept], self._parents[step][kept]
            self._values += self._states[step].size + len(kept)

    def whole(self) -> tuple[Floats, tuple[int, ...]]:
        """Equally weighted paths end to end, and their lengths: as many as memory allows."""
        steps, rows = self._chosen().draw(self._paths, self._rng).T
        most = max(PATH_VALUES // ((steps.max() + 1) * self._states[0].shape[1]), 1)
        steps, rows = steps[:most], rows[:most]
        starts = np.cumsum(steps + 1) - steps - 1
        states = np.empty((int(steps.sum()) + len(steps), self._states[0].shape[1]))
        for step in range(steps.max(), -1, -1):
            on = steps >= step
            states[starts[on] + step] = self._states[step][rows[on]]
            rows[on] = self._parents[step][rows[on]]
        return states, tuple((steps + 1).tolist())
