"""Invert a rising map from the normal scale by bisection, steps and flat stretches included.

The *cell* of a value is the interval of normal scores that map to it.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import log_ndtr

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.laws import FARTHEST, normal_score

Map = Callable[[Floats], Floats]

_HALVINGS = 62  # take the whole range of scores down to the spacing of floats


def nearest_value(from_normal: Map, x: Floats) -> Floats:
    """The value of the map that is nearest to each ``x``."""
    below, above = map(from_normal, _crossing(lambda u: from_normal(u) >= x, x.shape))
    return np.where(x - below < above - x, below, above)


def cell_median(from_normal: Map, x: Floats) -> Floats:
    """The score that halves the probability of the cell of each ``x``, a value of the map."""
    first = _crossing(lambda u: from_normal(u) >= x, x.shape)[1]
    last = _crossing(lambda u: from_normal(u) > x, x.shape)[0]
    below = np.logaddexp(log_ndtr(first), log_ndtr(last)) - np.log(2)
    above = np.logaddexp(log_ndtr(-first), log_ndtr(-last)) - np.log(2)
    return np.clip(normal_score(below, above), first, last)


def _crossing(is_past: Callable[[Floats], Array], shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The scores just before and just after ``is_past`` turns true."""
    before, after = np.full(shape, -FARTHEST), np.full(shape, FARTHEST)
    for _ in range(_HALVINGS):
        middle = (before + after) / 2
        past = is_past(middle)
        before, after = np.where(past, before, middle), np.where(past, middle, after)
    return before, after
