"""The mean of many independent terms with one law."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.models import usercode
from dask_rare.models.events import LARGEST, Combination, Comparison, Event
from dask_rare.models.inputs.arranging import read_marginals
from dask_rare.models.inputs.independent import Independent
from dask_rare.models.model import Model

#: The rounding error of a sum, over the sum of its terms' sizes, is taken to be below this.
ROUNDING = 8 * float(np.finfo(float).eps)
#: A multiple of the denominators of thirds, sevenths, ninths and decimals of up to six places.
_DENOMINATOR = 63e6
_WHOLE_FLOATS = 2.0**53

#: The least and the greatest float of an interval.
Interval = tuple[float, float]


class SampleMean(Model):
    """The mean of ``transform(X)`` over independent draws of ``X``.

    It is a `Model` with one input for each term, so every method takes its events.
    `ConditionedWalk` takes no others. Means of whole numbers, short decimals and simple fractions
    tie with a threshold as they would on paper, whatever the order of the terms.

    Parameters
    ----------
    law : SciPy distribution
        The law of ``X``: frozen or new style, continuous or discrete.
    terms : int
        How many draws are averaged.
    transform : callable, optional
        Maps a one-dimensional array of draws to as many numbers, each from its own draw alone.
        It need not be monotone or smooth. By default the draws themselves are averaged.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> power = dr.SampleMean(stats.norm(), 100, np.square)
    >>> (power > 2) | (power < 0.4)
    Event((score > 2.0) | (score < 0.4))
    """

    _scalar_advice = "If the transform takes one number at a time, wrap it in np.vectorize."

    def __init__(
        self, law: Any, terms: int, transform: Callable[[Floats], Any] | None = None
    ) -> None:
        if isinstance(law, Real | Mapping | Sequence):
            raise TypeError(f"law must be one SciPy distribution, not {type(law).__name__}")
        marginals = read_marginals(law, "law")
        if len(marginals) > 1:
            raise ValueError("law has arrays as parameters, but all terms must have the same law")
        self.law, self.terms = marginals[0], checks.whole("terms", terms, 1, checks.MOST_INPUTS)
        self.transform = None if transform is None else checks.function("transform", transform)
        super().__init__(self._mean, Independent(marginals * self.terms))

    def values(self, x: Floats) -> Floats:
        """The terms that the draws ``x`` give. The transform may overwrite ``x``."""
        if self.transform is None:
            return x
        return usercode.column("The transform", self.transform(x.ravel()), x.size).reshape(x.shape)

    def _mean(self, x: Floats) -> Floats:
        values = np.ascontiguousarray(self.values(x))
        means = mean_of(values.sum(axis=1), np.abs(values).sum(axis=1), self.terms)
        return np.clip(means, values.min(axis=1), values.max(axis=1))  # exact for equal terms

    def __repr__(self) -> str:
        name = f", {getattr(self.transform, '__name__', 'transform')}" if self.transform else ""
        return f"SampleMean({self.law}, {self.terms}{name})"


def mean_of(totals: Floats, sizes: Floats, terms: int) -> Floats:
    """``totals / terms``. A total within rounding of a simple fraction is taken to equal it.

    ``sizes`` are the sums of the terms' absolute values.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        whole = np.rint(totals * _DENOMINATOR)
        is_simple = np.abs(whole / _DENOMINATOR - totals) <= ROUNDING * sizes
    is_simple &= np.abs(whole) < _WHOLE_FLOATS
    return np.where(is_simple, whole / (_DENOMINATOR * terms), totals / terms)


def is_of_one_mean(subject: Any) -> bool:
    """Whether this is an event whose comparisons are all of the same sample mean."""
    if not isinstance(subject, Event):
        return False
    if any(
        part.other is not None or part.model.output is not None for part in subject.comparisons()
    ):
        return False
    means = [model for model in subject.models if isinstance(model, SampleMean)]
    return means == subject.models and all(mean.transform is means[0].transform for mean in means)


def intervals_of(event: Event) -> list[Interval]:
    """The scores that make an event of one model happen, as rising intervals that do not touch."""
    if isinstance(event, Comparison):
        if event.target > LARGEST:
            return []
        least = event.target if event.target > -LARGEST else -math.inf
        return [(least, math.inf) if event.sign > 0 else (-math.inf, -least)]
    assert isinstance(event, Combination)
    # at_least[j] holds the scores at which j or more of the parts so far happen.
    at_least: list[list[Interval]] = [[(-math.inf, math.inf)], *([] for _ in range(event.least))]
    for part in map(intervals_of, event.parts):
        for j in range(event.least, 0, -1):
            both = [(max(a, c), min(b, d)) for a, b in at_least[j - 1] for c, d in part]
            at_least[j] = _joined(at_least[j] + both)
    return at_least[-1]


def _joined(intervals: list[Interval]) -> list[Interval]:
    joined: list[Interval] = []
    for low, high in sorted(pair for pair in intervals if pair[0] <= pair[1]):
        if joined and low <= math.nextafter(joined[-1][1], math.inf):
            joined[-1] = joined[-1][0], max(joined[-1][1], high)
        else:
            joined.append((low, high))
    return joined
