"""The probability of every threshold that a run has passed."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.records import record
from dask_rare.results.estimates import SMALLEST, Bound, Estimate, LogStudent

_MOST_DF = 1e9  # stands for infinity: Student's law is then the normal


@record("tail_curve")
@dataclass(frozen=True, eq=False, repr=False)
class TailCurve:
    """The probability that the score lies beyond any threshold, with a confidence band.

    Beyond means above if the question was about the upper tail, and below if the lower. The curve
    is kept at up to 256 thresholds, and its logarithm is interpolated between them. That of `Auto`
    or `Surrogate` for an event may cover only thresholds near the event's. Outside its
    ``thresholds`` the probability is then NaN, and the band gives a bound.

    Examples
    --------
    >>> import dask_rare as dr
    >>> curve = dr.estimate(dr.Model(lambda x: x[:, 0], 1) < -6, dr.Splitting(), seed=1).curve
    >>> low, high = curve.band(-4, 0.999)
    >>> curve.tail, low < 3.167e-5 < high
    ('lower', True)
    """

    #: ``sign * scores`` are in the user's units. The scores rise.
    sign: float
    scores: Floats
    #: log P(signed score >= scores), its standard error, and that error's degrees of freedom.
    logs: Floats
    errors: Floats
    dfs: Floats
    #: A bound on the probability past the last score, if more is known than that it is lower.
    remainder: Estimate | None = None
    #: Whether it covers only a part of the scores that were seen.
    is_local: bool = False

    @property
    def tail(self) -> str:
        """``"upper"`` or ``"lower"``."""
        return "upper" if self.sign > 0 else "lower"

    @property
    def thresholds(self) -> Floats:
        """The thresholds at which the curve is kept, from common to rare: a grid to plot it on."""
        return self.sign * self.scores

    def probability(self, threshold: Any, *, inclusive: bool = False) -> Any:
        """P(score beyond ``threshold``), for a number or an array; 0 past every score seen.

        ``inclusive`` counts a score equal to the threshold as beyond it.
        """
        return _plain(np.exp(self._logs(self._least(threshold, inclusive))))

    def log_probability(self, threshold: Any, *, inclusive: bool = False) -> Any:
        """The natural logarithm of `probability`, which is finite even below 1e-308."""
        return _plain(self._logs(self._least(threshold, inclusive)))

    def band(self, threshold: Any, level: float = 0.95, *, inclusive: bool = False) -> Any:
        """``(low, high)`` around `probability`. ``level`` holds at each threshold, not jointly."""
        least = self._least(threshold, inclusive)
        lows, highs = self.edges(checks.fraction("level", level))
        past = least > self.scores[-1]
        low = np.where(past, 0.0, np.exp(self._between(least, lows)))
        high = np.where(least < self.scores[0], 1.0, np.exp(self._between(least, highs)))
        if self.remainder:
            high = np.where(past, np.minimum(high, self.remainder.interval(level)[1]), high)
        return _plain(low), _plain(np.maximum(high, SMALLEST))

    def __repr__(self) -> str:
        first, last = self.thresholds[[0, -1]]
        return f"TailCurve({self.tail} tail, thresholds from {first:.5g} to {last:.5g})"

    def at(self, least: Any) -> tuple[Floats, Floats, Floats]:
        """``logs``, ``errors`` and ``dfs`` at any signed scores."""
        least = np.asarray(least, dtype=float)
        logs = np.where(least > self.scores[-1], -np.inf, self._between(least, self.logs))
        return logs, self._between(least, self.errors), self._between(least, self.dfs)

    def estimate(self, least: float) -> Estimate:
        """The probability of a signed score of at least ``least``; unknown past the last score."""
        is_known = len(self.scores) and least <= self.scores[-1]
        return LogStudent(*map(float, self.at(least))) if is_known else Bound()

    def edges(self, level: float, *, student: bool = True) -> tuple[Floats, Floats]:
        """The logarithms of the band's two edges at ``scores``. Neither rises."""
        dfs = np.clip(self.dfs, 1.0, _MOST_DF) if student else _MOST_DF
        half = special.stdtrit(dfs, 0.5 + level / 2) * self.errors
        # The logarithm of an unbiased estimate is low by half its variance.
        centre = self.logs + np.minimum(self.errors**2 / 2, half / 4)
        lows, highs = np.minimum(centre - half, 0.0), np.minimum(centre + half, 0.0)
        return np.maximum.accumulate(lows[::-1])[::-1], np.minimum.accumulate(highs)

    def crossing(self, logs: Floats, probability: float) -> float:
        """The signed score at which ``logs`` fall to ``probability``; infinite if off the curve."""
        wanted = math.log(probability)
        if logs[0] <= wanted or logs[-1] > wanted:
            return -math.inf if logs[0] <= wanted else math.inf
        index = int(np.argmax(logs <= wanted))
        before, after = self.scores[index - 1 : index + 1].tolist()
        if after == math.nextafter(before, math.inf):
            return before
        along = float((logs[index - 1] - wanted) / (logs[index - 1] - logs[index]))
        return min(max(before * (1 - along) + after * along, before), after)

    def take(self, rows: Array) -> "TailCurve":
        """The curve kept at only some of its scores."""
        names = "scores", "logs", "errors", "dfs"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def _logs(self, least: Floats) -> Floats:
        first, last = np.nextafter(self.scores[[0, -1]], [-np.inf, np.inf])
        if not self.is_local:
            return self.at(least)[0]
        return np.where((least < first) | (least > last), np.nan, self._between(least, self.logs))

    def _least(self, threshold: Any, inclusive: bool) -> Floats:
        signed = self.sign * np.asarray(threshold, dtype=float)
        if np.isnan(signed).any():
            raise ValueError("threshold must be a number or an array of numbers, without NaN")
        with np.errstate(over="ignore"):
            return signed if inclusive else np.nextafter(signed, np.inf)

    def _between(self, least: Floats, values: Floats) -> Floats:
        """Like `numpy.interp`, which overflows where scores are adjacent floats near zero."""
        right = np.minimum(np.searchsorted(self.scores, least), len(self.scores) - 1)
        left = np.maximum(right - 1, 0)
        before, after = self.scores[left], self.scores[right]
        with np.errstate(all="ignore"):
            short = np.nan_to_num((after / 2 - least / 2) / (after / 2 - before / 2))
        short = np.where(least >= after, 0.0, np.clip(short, 0.0, 1.0))
        return values[right] + short * (values[left] - values[right])


def _plain(values: Floats) -> Any:
    return values if values.ndim else float(values)
