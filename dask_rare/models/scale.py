"""A common scale for scores in different units: the event's log-probability given the score."""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.records import record

_FURTHEST = 1e6  # margins are clipped here, so that sums of them stay finite


@record("scale")
@dataclass(frozen=True)
class Scale:
    """A piecewise linear map through rising ``scores``, which end at the event's own target.

    ``margins`` are log P(event | score at least this high), so the last is 0. With no scores, every
    point outside the event gets the margin ``flat``.
    """

    scores: tuple[float, ...] = ()
    margins: tuple[float, ...] = ()
    flat: float = -1.0

    def margin(self, score: Floats, target: float) -> Floats:
        """At least 0 just where ``score >= target``, whatever the rounding."""
        if len(self.scores) < 2:
            return np.where(score >= target, 0.0, min(self.flat, -1e-3))
        knots, margins = np.array(self.scores), np.array(self.margins)
        piece = np.clip(np.searchsorted(knots, score), 1, len(knots) - 1)
        with np.errstate(over="ignore", invalid="ignore"):
            along = (score - knots[piece]) / np.diff(knots)[piece - 1]
            values = margins[piece] + along * np.diff(margins)[piece - 1]
        values = np.clip(np.nan_to_num(values, nan=-_FURTHEST), -_FURTHEST, _FURTHEST)
        return np.where(score >= target, np.maximum(values, 0.0), np.minimum(values, -1e-300))
