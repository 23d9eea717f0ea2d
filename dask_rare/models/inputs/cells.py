"""Invert a rising map from the normal scale by bisection, steps and flat stretches included.

The *cell* of a value is the interval of normal scores that map to it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.laws import FARTHEST, normal_score

Map = Callable[[Floats], Floats]

_HALVINGS = 62  # take the whole range of scores down to the spacing of floats
_ACCURACY = 1e-9  # of an inverse, on the normal scale
_ROUNDING = 1e-7  # relative: that of a value which was kept in single precision


def inverse(map_of: Callable[[Any], Map], x: Floats, guess: Floats | None) -> Floats:
    """Scores that map to ``x``, or NaN where none does. ``map_of(rows)`` is the map of those rows.

    A continuous law has a ``guess`` from its tails, which is quick but may have lost its digits.
    """
    forward, u, unsure = map_of(slice(None)), np.zeros(len(x)), np.ones(len(x), bool)
    spread = np.zeros(len(x))
    if guess is not None:
        spread = forward(u + 1) - forward(u - 1)
        u = np.clip(np.nan_to_num(guess), -FARTHEST, FARTHEST)
        is_bracketed = (forward(u - _ACCURACY) <= x) & (x <= forward(u + _ACCURACY))
        unsure = ~is_bracketed | (np.abs(u) == FARTHEST)
    if unsure.any():
        part = map_of(unsure)
        u[unsure] = _cell_median(part, _nearest_value(part, x[unsure]))
    return np.where(np.abs(forward(u) - x) <= _ROUNDING * (np.abs(x) + spread), u, np.nan)


def _nearest_value(from_normal: Map, x: Floats) -> Floats:
    """The value of the map that is nearest to each ``x``."""
    below, above = map(from_normal, _crossing(lambda u: from_normal(u) >= x, x.shape))
    return np.where(x - below < above - x, below, above)


def _cell_median(from_normal: Map, x: Floats) -> Floats:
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
