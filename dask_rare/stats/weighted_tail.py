"""The tail curve of a score, from independent weighted draws that were aimed at one threshold."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.stats import curves
from dask_rare.stats.diagnoses import FEW_EFFECTIVE
from dask_rare.stats.weighted_mean import Draws

_GAP = 0.15  # between knots, in log-probability: the curve is nearly straight over that
_COMMONER, _RARER = math.log(100), math.log(1e4)  # no other modes were sought at other thresholds


def tail_sums(scores: Floats, log_weights: Floats, knots: Floats) -> Floats:
    """Over the draws that reach each knot: the logs of the sums of w, w² and w⁴, and of max w."""
    order = np.argsort(scores, kind="stable")
    logs = np.append(-np.inf, log_weights[order[::-1]])
    powers = np.logaddexp.accumulate(np.array([[1], [2], [4]]) * logs, axis=1)
    counts = curves.reaching(scores[order], knots)
    return np.vstack([powers, np.maximum.accumulate(logs)])[:, counts]


def added(sums: list[Floats]) -> Floats:
    """The `tail_sums` of several sets of draws together."""
    return np.vstack([np.logaddexp.reduce(sums)[:3], np.max(sums, axis=0)[3]])


@record("weighted_tail")
@dataclass(frozen=True, eq=False)
class WeightedTail:
    """The `tail_sums` of ``count`` draws at the rising ``knots``."""

    knots: Floats
    sums: Floats
    count: int

    @classmethod
    def of(cls, scores: Floats, log_weights: Floats, target: float) -> "WeightedTail | None":
        """From a first batch, which places the knots around ``target``; None if it has no hit."""
        knots = curves.knots(scores, target)
        sums = tail_sums(scores, log_weights, knots)
        if not (is_target := knots == target).any() or sums[0, is_target][0] == -np.inf:
            return None
        logs = np.maximum(sums[0] - sums[0, is_target], -2 * _RARER)
        is_near = (np.append(logs[1:], -np.inf) <= _COMMONER) & (logs >= -_RARER)
        kept = is_target | (is_near & curves.spaced(logs - logs[0] - 1, _GAP))
        return cls(knots[kept], np.ascontiguousarray(sums[:, kept]), len(scores))

    def with_blocks(self, sums: list[Floats], count: int) -> "WeightedTail":
        return replace(self, sums=added([self.sums, *sums]), count=self.count + count)

    def curve(self, sign: float, target: float, allowance: float) -> TailCurve | None:
        """The curve around ``target``, as far each way as enough effective draws support it."""
        with np.errstate(invalid="ignore"):
            is_weak = ~(2 * self.sums[0] - self.sums[1] >= math.log(FEW_EFFECTIVE))
        weak, centre = np.flatnonzero(is_weak), int(np.searchsorted(self.knots, target))
        start = weak[weak < centre].max(initial=-1) + 1
        stop = weak[weak >= centre].min(initial=len(self.knots))
        if stop == centre:
            return None
        draws = (Draws.of_log_sums(self.count, sums) for sums in self.sums.T[start:stop])
        found = (one.log_mean().widened(allowance) for one in draws)
        logs, errors, dfs = np.array([(x.log_point(), x.rel_error, x.df) for x in found]).T.copy()
        return TailCurve(sign, self.knots[start:stop].copy(), logs, errors, dfs, is_local=True)
