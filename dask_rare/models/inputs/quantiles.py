"""Maps from a standard normal to one law."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import ndtr

from dask_rare.arrays import Floats
from dask_rare.models.inputs.closed_forms import CLOSED_FORMS
from dask_rare.models.inputs.laws import Law, normal_score


class Quantiles(ABC):
    """A rising map that is accurate for normal values within ``reach``, and never gives NaN."""

    reach: tuple[float, float] = (-np.inf, np.inf)

    def __init__(self, law: Law) -> None:
        self.law = law

    @abstractmethod
    def from_normal(self, u: Floats) -> Floats:
        """The law's values, for normal values of any shape."""

    def to_normal(self, x: Floats) -> Floats:
        """The inverse map, for a continuous law."""
        return self.law.to_normal(x)


class ClosedForm(Quantiles):
    """A formula. Columns of one family share a call, with a row of values for each parameter."""

    def __init__(self, law: Law, family: str, parameters: tuple[Any, ...]) -> None:
        super().__init__(law)
        self.family, self.parameters = family, parameters

    def from_normal(self, u: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return CLOSED_FORMS[self.family](u, *self.parameters)


class Histogram(Quantiles):
    """A density that is constant on each bin."""

    def __init__(self, law: Law, edges: Floats) -> None:
        super().__init__(law)
        masses = law.call("pdf", (edges[1:] + edges[:-1]) / 2) * np.diff(edges)
        filled = masses > 0
        self._left, self._right = edges[:-1][filled], edges[1:][filled]
        self._masses = masses[filled] / masses.sum()
        self._below = np.r_[0, np.cumsum(self._masses)[:-1]]
        self._above = np.r_[np.cumsum(self._masses[::-1])[-2::-1], 0]
        self._thresholds = normal_score(np.log(self._below[1:]), np.log(self._above[:-1]))

    def from_normal(self, u: Floats) -> Floats:
        bins = np.searchsorted(self._thresholds, u)
        left, right = self._left[bins], self._right[bins]
        inside = ndtr(-np.abs(u)) - np.where(u > 0, self._above[bins], self._below[bins])
        inset = inside / self._masses[bins] * (right - left)
        return np.clip(np.where(u > 0, right - inset, left + inset), left, right)


def attempt(function: Callable[[Floats], Floats], values: Floats) -> Floats:
    """Call a law where it may break down. Values at which it raises give NaN."""
    try:
        return function(values)
    except (ArithmeticError, RuntimeError, ValueError):
        if len(values) == 1:
            return np.full(values.shape, np.nan)
        return np.concatenate([attempt(function, half) for half in np.array_split(values, 2)])
