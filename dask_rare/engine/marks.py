"""Remember what the models gave at a task's hits, so that a sample of them needs no more calls."""

import numpy as np

from dask_rare.arrays import Array, Floats


class Marks:
    """Rows of `Event.marks`, found again by the bits of their points."""

    def __init__(self, width: int) -> None:
        self._keys, self._rows = [np.empty(0, np.uint64)], [np.empty((0, width))]

    def keep(self, points: Floats, marks: Floats) -> None:
        self._keys.append(_hashes(points))
        self._rows.append(marks)

    def at(self, points: Floats) -> Floats:
        """The marks of ``points``; NaN for one that was never kept."""
        keys, rows, wanted = np.concatenate(self._keys), np.vstack(self._rows), _hashes(points)
        found = np.full((len(points), rows.shape[1]), np.nan)
        if len(keys):
            order = np.argsort(keys, kind="stable")
            places = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
            is_known = keys[places] == wanted
            found[is_known] = rows[places[is_known]]
        return found


def _hashes(points: Floats) -> Array:
    """64 bits a row, by the mixing steps of SplitMix64 (Steele, Lea and Flood, 2014)."""
    columns = np.arange(1, points.shape[1] + 1, dtype=np.uint64)
    bits = np.ascontiguousarray(points, float).view(np.uint64) + columns * 0x9E3779B97F4A7C15
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EB
    return (bits ^ (bits >> 31)).sum(axis=1)
