"""Read a quantile off a tail curve, and know when more work cannot sharpen it.

The interval inverts the curve's confidence band: it is the set of scores whose interval for the
tail probability contains the probability asked for. For the last particle algorithm those are the
levels between two ranks, as in Guyader, Hengartner and Matzner-Løber (2011). No density is
estimated, and on a discrete score the ends are values that it takes.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_rare.engine.run import Run
from dask_rare.engine.task import Block, Task
from dask_rare.models.events import LARGEST
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Bound, Estimate
from dask_rare.results.sample import Sample
from dask_rare.stats import curves

SURE = 0.99995  # levels are added until this interval is bounded, so that any usual one is too
_AMPLE = 20  # with odds this much more precise than asked, only a gap keeps a quantile vague
_ERROR_SPANS = 2.0, 4.0  # in standard errors each way; the second is for when the first is one atom


@record("quantile")
@dataclass(frozen=True, eq=False)
class Quantile(Estimate):
    """The score that is exceeded with ``probability``; if not reached, the furthest score seen."""

    name = "inverted band"
    curve: TailCurve | None
    probability: float
    allowance_share: float = 0.0

    def rarity(self) -> Estimate:
        """The curve's estimate of the probability of exceeding the value."""
        return self.curve.estimate(self.signed()) if self.curve else Bound()

    def degrees_of_freedom(self) -> float:
        return self.rarity().degrees_of_freedom()

    def signed(self) -> float:
        """The value, signed like the curve's scores."""
        if self.curve is None:
            return math.nan
        first, last = self.curve.scores[[0, -1]].tolist()
        return min(max(self.curve.crossing(self.curve.logs, self.probability), first), last)

    def point(self) -> float:
        return math.nan if self.curve is None else _in_units(self.signed(), self.curve.sign)

    def error(self) -> float:
        """The width of the interval of ``z`` standard errors each way, over ``2 z``.

        It is 0 only if even the widest of `_ERROR_SPANS` holds just one atom of the score.
        """
        for errors in _ERROR_SPANS:
            low, high = self.ends(special.erf(errors / math.sqrt(2)), student=False)
            if high > low:
                return (high / 2 - low / 2) / errors
        return 0.0

    def relative_error(self) -> float:
        error = self.error()
        return error if error in (0.0, math.inf) else super().relative_error()

    def interval(self, level: float) -> tuple[float, float]:
        sign = self.curve.sign if self.curve else 1.0
        low, high = sorted(_in_units(end, sign) for end in self.ends(level))
        return low, high

    def seen(self) -> bool:
        """Whether the scores seen reach far enough to bound the quantile on its rare side."""
        return self.ends(special.erf(math.sqrt(2)), student=False)[1] < math.inf

    def ends(self, level: float, *, student: bool = True) -> tuple[float, float]:
        """The interval, in signed scores."""
        if (curve := self.curve) is None:
            return -math.inf, math.inf
        lows, highs = curve.edges(level, student=student)
        low, high = (curve.crossing(edge, self.probability) for edge in (lows, highs))
        last = float(curve.scores[-1])
        if curve.remainder and curve.remainder.interval(level)[1] <= self.probability:
            high = min(high, last)
        return min(low, last), high

    def odds_error(self) -> float:
        """The relative error of the odds ``p / (1 - p)`` of exceeding the quantile."""
        return self.rarity().relative_error() / (1 - self.probability)


def _in_units(score: float, sign: float) -> float:
    return sign * (score if abs(score) < LARGEST else score * math.inf) + 0.0


def of(run: Run, curve: TailCurve | None) -> Quantile:
    """The quantile that the run asks for."""
    assert run.question.probability is not None
    return Quantile(curves.shown(curve, run.subject), run.question.probability)


def beyond(task: Task, block: Block, score: float, physical: bool) -> Sample | None:
    """A block's share of the sample of points at or beyond a quantile."""
    points = block["point"][block["score"] >= score]
    return task.sample(points, physical=physical) if len(points) else None


def obstacle(run: Run, found: Estimate) -> str:
    """Why no further work would bring a quantile to ``rel_error``, if none would."""
    if not (isinstance(found, Quantile) and run.goal.rel_error and found.seen()):
        return ""
    reason = _obstacle(found, 0.0 if run.goal.has_budget else run.goal.rel_error)
    return reason and f"{reason}. The interval holds"


def _obstacle(found: Quantile, target: float) -> str:
    curve, (low, high) = found.curve, found.ends(SURE, student=False)
    assert curve is not None
    if found.error() == math.inf:
        return "the probability is so near 1 that the quantile is better found from the other tail"
    if found.odds_error() > target:
        return ""
    odds = special.logit(found.probability) + np.array([1.0, -1.0])
    nearer, further = (curve.crossing(curve.logs, chance) for chance in special.expit(odds))
    if nearer <= 0 <= further:
        return "the quantile is too near 0 for a relative error to have meaning"
    inside = curve.scores[(low <= curve.scores) & (curve.scores < high)]
    on_atom = low in inside and curves.just_above(low) in inside
    if on_atom or found.odds_error() * _AMPLE <= target:
        return "the probability falls on the edge of a gap between the values that the score takes"
    return ""
