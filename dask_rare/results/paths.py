"""The law of a process given its event: where and when it happens, and whole paths to there."""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.records import record


@record("paths")
@dataclass(frozen=True, eq=False, repr=False)
class Paths:
    """What ``result.paths`` holds, once the event of a process has been seen.

    Attributes
    ----------
    times : (m,) array of int
        The steps at which particles first met the event.
    states : (m, k) array
        Their states at those steps.
    weights : (m,) array
        Their weights, which add up to 1: ``weights @ times`` is the mean hitting time.
    """

    times: Array
    states: Floats
    weights: Floats
    _rows: Floats | None = None
    _lengths: tuple[int, ...] = ()

    @property
    def whole(self) -> tuple[Floats, ...]:
        """Equally weighted sample paths, each with a row per step from the start to the event.

        Paths with a common ancestor share their beginning. There are none unless the method was
        `Auto`, or was given ``paths``.
        """
        if self._rows is None:
            return ()
        return tuple(np.split(self._rows, np.cumsum(self._lengths)[:-1]))

    def __repr__(self) -> str:
        return (
            f"Paths({len(self.times):,} weighted hits, mean time {self.weights @ self.times:.5g}, "
            f"{len(self._lengths)} whole paths)"
        )
