"""Which inputs drive an event: how far each one's law in the event lies from its own.

The distance is Wasserstein's of order 2, between the input's standard normal score given the event
and a standard normal. It is 0 only if the event says nothing about that input, so it sees both
tails, several modes and narrow bands, where a shift of the mean does not. For a linear limit state
far from the origin, the shares of the squared distances tend to FORM's importance factors.
"""

import math

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.results.margins import Margin
from dask_rare.results.sample import Sample

# Laws are compared at these quantiles: fine enough for a picture, and quick for many inputs.
_RANKS = (np.arange(2000) + 0.5) / 2000
_NORMAL = special.ndtri(_RANKS)
#: A law has moved one way if this share of its squared distance lies that way.
_ONE_WAY = 0.85
_NOISE = 4  # standard errors of a mean: a shift that chance seldom gives, even among many inputs


def quantiles(x: Floats, weights: Floats) -> Floats:
    """Rising values that stand for equal shares of the weights."""
    order = np.argsort(x, kind="stable")
    totals = np.cumsum(weights[order])
    return x[order[np.searchsorted(totals, _RANKS * totals[-1])]]


def shift(x: Floats, weights: Floats, margin: Margin) -> tuple[float, str]:
    """The distance in standard deviations of weighted values from their own law, and which way."""
    scores = _normal_scores(quantiles(x, weights), margin)
    moves = scores - _NORMAL
    total, upward = float(np.mean(moves**2)), float(np.mean(np.maximum(moves, 0.0) ** 2))
    if max(upward, total - upward) >= _ONE_WAY * total:
        return math.sqrt(total), "high" if 2 * upward > total else "low"
    return math.sqrt(total), "both tails" if scores.std() > 1 else "middle"


def _normal_scores(ordered: Floats, margin: Margin) -> Floats:
    """The copies of an atom are spread evenly over the probability that the atom holds."""
    least, most = margin.to_normal(ordered)
    if np.array_equal(least, most):
        return least
    first, stop = (np.searchsorted(ordered, ordered, side) for side in ("left", "right"))
    along = (np.arange(len(ordered)) - first + 0.5) / (stop - first)
    sign = np.where(least + most > 0, -1.0, 1.0)  # the lower tail keeps its digits
    logs = special.log_ndtr(sign * least), special.log_ndtr(sign * most)
    between = np.logaddexp(np.log1p(-along) + logs[0], np.log(along) + logs[1])
    return sign * special.ndtri_exp(np.minimum(between, -1e-300))


def noise(sample: Sample, ancestors: float) -> float:
    """A shift that chance seldom gives an irrelevant input, in a sample with so many ancestors."""
    weights = sample.weights
    if (sample.points != np.round(sample.points)).any():  # then equal rows are copies of one draw
        rows = np.unique(sample.points, axis=0, return_inverse=True)[1]
        weights = np.bincount(rows.ravel(), weights).astype(float)
    return _NOISE / math.sqrt(max(min(1 / float(weights @ weights), ancestors, len(_RANKS)), 1.0))
