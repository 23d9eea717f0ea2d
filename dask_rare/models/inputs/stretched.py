"""A continuous law on a stretched axis, along which its tails are short and smooth."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from dask_rare.arrays import Floats
from dask_rare.models.inputs.laws import Law
from dask_rare.models.inputs.quantiles import attempt

# A log-density below this adds nothing to any tail probability that a float can hold.
NEGLIGIBLE = -790.0


@dataclass(frozen=True)
class Axis:
    """Maps the support to the whole line: logarithmically at a finite end and at infinity."""

    low: float
    high: float
    centre: float
    width: float

    def stretch(self, x: Floats) -> Floats:
        if np.isinf(self.low) and np.isinf(self.high):
            return np.arcsinh((x - self.centre) / self.width)
        return self._log_gap(x, self.low) - self._log_gap(x, self.high)

    def restore(self, y: Floats) -> Floats:
        if np.isinf(self.low) and np.isinf(self.high):
            return self.centre + self.width * np.sinh(y)
        if np.isinf(self.high):
            return self.low + np.exp(y)
        if np.isinf(self.low):
            return self.high - np.exp(-y)
        inset = (self.high - self.low) * expit(-np.abs(y))
        return np.where(y > 0, self.high - inset, self.low + inset)

    def log_slope(self, x: Floats) -> Floats:
        """The logarithm of the derivative of ``restore``, where it gives ``x``."""
        if np.isinf(self.low) and np.isinf(self.high):
            return np.log(np.hypot(x - self.centre, self.width))
        span = self.high - self.low
        gaps = self._log_gap(x, self.low) + self._log_gap(x, self.high)
        return gaps - np.log(span) if np.isfinite(span) else gaps

    def limit(self, side: int) -> float:
        """The last stretched value at which floats still resolve the law."""
        end = self.high if side > 0 else self.low
        if np.isinf(end):
            return float(self.stretch(np.array(side * 1e290)))
        distance = abs(self.centre - end)
        # Nearer the end values round too much, and further from it the law is not yet a power.
        gap = 2.0**-33 * np.sqrt(abs(end)) * np.sqrt(distance + self.width)
        gap = min(max(gap, 1e-290), distance / 4)
        return float(self.stretch(np.array(end - side * gap)))

    @staticmethod
    def _log_gap(x: Floats, end: float) -> Floats:
        return np.log(np.abs(x - end)) if np.isfinite(end) else np.zeros_like(x)


@dataclass(frozen=True)
class Tail:
    """Beyond ``start``, the log-density is extrapolated linearly: a power law in the input."""

    start: float
    height: float
    decay: float
    is_guess: bool
    is_at_limit: bool = False

    @property
    def length(self) -> float:
        """How far the line runs before it is negligible."""
        return max(self.height - np.log(self.decay) - NEGLIGIBLE, 1.0) / self.decay


class StretchedDensity:
    """The log-density along an `Axis`, continued past where the law can evaluate it."""

    def __init__(self, law: Law, axis: Axis, marks: Floats) -> None:
        self._law, self.axis = law, axis
        marks = np.unique(axis.stretch(marks[(marks > axis.low) & (marks < axis.high)]))
        marks = marks[(marks > axis.limit(-1)) & (marks < axis.limit(1))]
        steps = (axis.stretch(np.array(axis.centre)) - marks[[0, -1]]).clip(-1, 1)
        offsets = np.abs(steps).max() * 1.5 ** np.arange(-3.0, 90)
        self.lower = self._find_tail(np.r_[marks[::-1], marks[0] - offsets], -1)
        self.upper = self._find_tail(np.r_[marks, marks[-1] + offsets], 1)
        inner = np.r_[marks[0] - offsets, marks, marks[-1] + offsets]
        outward = np.r_[0, 2.0 ** np.arange(-10, 1)]
        self.knots = np.unique(
            np.r_[
                self.lower.start - self.lower.length * outward,
                inner[(inner > self.lower.start) & (inner < self.upper.start)],
                self.upper.start + self.upper.length * outward,
            ]
        )

    def __call__(self, y: Floats) -> Floats:
        inside = np.clip(y, self.lower.start, self.upper.start)
        logs = self._evaluate(inside.ravel()).reshape(y.shape)
        upper = y > self.axis.stretch(np.array(self.axis.centre))
        # Near a finite end the law is evaluated at a rounded value. The tail's slope corrects that.
        rounds = np.where(upper, self.upper.is_at_limit, self.lower.is_at_limit)
        seen = np.where(rounds, self.axis.stretch(self.axis.restore(inside)), inside)
        return logs + np.where(upper, -self.upper.decay, self.lower.decay) * (y - seen)

    def _evaluate(self, y: Floats) -> Floats:
        x = self.axis.restore(y)
        logs = attempt(self._law.logpdf, x) + self.axis.log_slope(x)
        return np.where(np.isfinite(logs), logs, -np.inf)

    def _find_tail(self, path: Floats, side: int) -> Tail:
        """Walk along ``path`` to where the density is negligible, or stops being computable."""
        limit = self.axis.limit(side)
        path = np.r_[path[side * path < side * limit], limit]
        start, height = self._last_above(path, NEGLIGIBLE)
        is_guess = start != limit and height > NEGLIGIBLE + 30
        slope = float(self.axis.log_slope(self.axis.restore(np.array(start))))
        if is_guess and height - slope < -700:
            # The density underflowed, and had lost digits for some way before it did.
            start, height = self._last_above(path, height + 45)
        step = 0.5 if start == limit else 1e-3 * abs(start - path[0]) / (1 + abs(height)) ** 0.5
        pair = self.axis.stretch(self.axis.restore(np.array([start - side * step, start])))
        heights = self._evaluate(pair)
        decay = float((heights[0] - heights[1]) / abs(pair[1] - pair[0]))
        if not 0 < decay < np.inf:
            return Tail(start, height, 1e14, True)
        return Tail(start, height, decay, is_guess, start == limit)

    def _last_above(self, path: Floats, floor: float) -> tuple[float, float]:
        for _ in range(9):
            heights = self._evaluate(path)
            last = np.flatnonzero(heights > floor).max(initial=0)
            found = float(path[last]), float(heights[last])
            if last == len(path) - 1 or heights[last] < floor + 10:
                break
            path = np.linspace(path[last], path[last + 1], 65)
        return found
