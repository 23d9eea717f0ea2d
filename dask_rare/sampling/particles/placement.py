"""Place levels at quantiles of the scores that a pilot's particles reach, or place them in time."""

import math

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.selection import Cut
from dask_rare.sampling.particles import tuning
from dask_rare.sampling.particles.propagation import PathLevel
from dask_rare.sampling.subset.levels import place


def size(n: int) -> int:
    """The particles of a pilot for a population of ``n``."""
    least, most = tuning.PILOT_N
    return min(max(n // tuning.PILOT_DIVISOR, min(n // 2, tuning.USUAL_PILOT), least), most)


def levels(peaks: Floats, keep: float, *, guided: bool) -> tuple[PathLevel, ...]:
    """At least one level, each passed by about ``keep`` of the particles that passed the last.

    ``peaks`` has each particle's highest score and importance; both are infinite in the event.
    A misleading importance function would starve the true way to the event of particles. So a
    ``guided`` level also lets through the few with the highest score, which keeps some on it.
    """
    placed: list[PathLevel] = []
    while not placed or (keep * len(peaks) >= tuning.LEAST_PASSING and not placed[-1].last):
        wanted = min(max(round(keep * len(peaks)), 1), len(peaks) - 1)
        score, importance = peaks.T
        if np.count_nonzero(score == np.inf) >= wanted:
            level = PathLevel()
        elif guided:
            rank = math.ceil(tuning.SCORE_SHARE * wanted)
            high = _above(score, float(np.sort(score)[-1 - rank]))
            level = PathLevel(high, threshold(np.where(score >= high, np.inf, importance), wanted))
        else:
            level = PathLevel(threshold(score, wanted))
        placed.append(level)
        peaks = peaks[(score >= level.score) | (importance >= level.importance)]
    return tuple(placed)


def threshold(values: Floats, wanted: int) -> float:
    """A level that about ``wanted`` of the values reach, and never all, however they tie."""
    value = float(np.sort(values)[-1 - wanted])
    above, equal = np.count_nonzero(values > value), np.count_nonzero(values == value)
    lowest, _ = place(Cut(value, np.array([above]), np.array([equal])), wanted, len(values))
    return value if lowest == value > -math.inf else _above(values, value)


def _above(values: Floats, value: float) -> float:
    """The next finite value up, or else the next float, which a larger population may reach."""
    higher = values[(values > value) & (values < np.inf)]
    return float(higher.min()) if len(higher) else math.nextafter(value, math.inf)


def selection_times(horizon: int) -> tuple[int, ...]:
    """Evenly spread, and closer near the end, which is all that counts if the process forgets."""
    left, times, widest = 0, [], horizon // tuning.SELECTIONS
    while (left := left + max(min(left // tuning.END_DIVISOR, widest), 1)) < horizon:
        times.append(horizon - left)
    return tuple(reversed(times))
