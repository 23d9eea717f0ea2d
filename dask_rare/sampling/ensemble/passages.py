"""The probabilities of a few lower thresholds, which an ensemble gives on its way at no cost."""

import math
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.sampling.ensemble import tuning
from dask_rare.stats import genealogy


def total(by_family: Floats, roots: int) -> Any:
    """The estimate whose weight, of which there is some, lies so among the families."""
    (families,) = by_family.nonzero()
    weights = genealogy.AncestorWeights(families, by_family[families])
    return genealogy.estimate(math.log(by_family.sum()), [weights], roots)


class Passages:
    """The weight that passes each of some even thresholds, from a usual score to the ``target``."""

    def __init__(self, scores: Floats, weights: Floats, target: float) -> None:
        usual = np.quantile(scores, 0.5, weights=weights, method="inverted_cdf")
        shares = np.arange(1, tuning.SHOWN_LEVELS + 1) / tuning.SHOWN_LEVELS
        self._thresholds = np.unique(np.minimum((1 - shares) * usual + shares * target, target))
        self._weights = np.zeros((len(self._thresholds), genealogy.MOST_FAMILIES))
        #: By particle, how many it or its ancestors have passed.
        self.passed = np.zeros(len(scores), dtype=np.intp)

    def note(self, scores: Floats, weights: Floats, families: Array) -> None:
        reached = np.searchsorted(self._thresholds, scores, "right")
        while len(rows := (reached > self.passed).nonzero()[0]):
            np.add.at(self._weights, (self.passed[rows], families[rows]), weights[rows])
            self.passed[rows] += 1

    def records(self, sign: float, roots: int) -> tuple[dict[str, Any], ...]:
        """As they stand in ``result.levels``."""
        entries, before = [], 1.0
        for level, (height, weights) in enumerate(
            zip(self._thresholds, self._weights, strict=True)
        ):
            if not (value := float(weights.sum())):
                break
            entry = {
                "level": level,
                "threshold": sign * float(height),
                "fraction": min(value / before, 1.0),
            }
            entries.append(entry | total(weights, roots).figures())
            before = value
        return tuple(entries)
