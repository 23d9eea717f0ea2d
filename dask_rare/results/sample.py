"""A bounded, weighted sample of points: small enough to travel to the driver and to be stored."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.records import record

MOST_POINTS = 10_000  # plenty for histograms and scatter plots of the event
MOST_VALUES = 2**19  # 4 MiB, since the sample goes to the driver and into every checkpoint


def capacity(width: int) -> int:
    """How many points of ``width`` coordinates a result keeps."""
    return max(1, min(MOST_POINTS, MOST_VALUES // max(width, 1)))


def systematic(log_weights: Floats, n: int, rng: np.random.Generator) -> Array:
    """``n`` sorted indices, each drawn in proportion to its weight."""
    totals = np.cumsum(np.exp(log_weights - log_weights.max()))
    positions = (np.arange(n) + rng.random()) * (totals[-1] / n)
    return np.minimum(np.searchsorted(totals, positions, "right"), np.argmax(totals))


@record("sample")
@dataclass(frozen=True, eq=False)
class Sample:
    """Rows of ``points`` with unnormalised ``log_weights``.

    Rows of different ``families`` are independent. ``marks`` are the rows' `Event.marks`. The terms
    of a difference estimator also have ``signs``, and may lack a share ``unseen`` of the weight.
    """

    points: Floats
    log_weights: Floats
    families: Array | None = None
    marks: Floats | None = None
    signs: Floats | None = None
    unseen: float = 0.0

    def __len__(self) -> int:
        return len(self.points)

    @property
    def weights(self) -> Floats:
        """The weights, made to add up to 1."""
        weights = np.exp(self.log_weights - self.log_weights.max())
        if self.signs is not None:
            weights *= self.signs
        return weights / weights.sum()

    def take(self, rows: Array) -> "Sample":
        """The rows with these indices."""
        fields: dict[str, Any] = {
            name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)
        }
        return replace(self, **{name: x[rows] for name, x in fields.items()})

    def thinned(self, most: int, rng: np.random.Generator) -> "Sample":
        """At most ``most`` rows with the same law and the same total weight."""
        if len(self) <= most:
            return self
        each = np.logaddexp.reduce(self.log_weights) - math.log(most)
        kept = self.take(systematic(self.log_weights, most, rng))
        return replace(kept, log_weights=np.full(most, each))

    def weighing(self, log_total: float) -> "Sample":
        """The same points, with weights that add up to ``exp(log_total)``."""
        shift = log_total - np.logaddexp.reduce(self.log_weights)
        return replace(self, log_weights=self.log_weights + shift)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """``n`` equally weighted rows in random order, repeated as little as possible."""
        order = rng.permutation(len(self))
        return self.points[rng.permutation(order[systematic(self.log_weights[order], n, rng)])]


def pooled(samples: Iterable[Sample | None], rng: np.random.Generator) -> Sample | None:
    """The samples as one, within `capacity`; None if there are no points."""
    parts = [sample for sample in samples if sample]
    if not parts:
        return None
    points = np.concatenate([part.points for part in parts])
    whole = Sample(points, np.concatenate([part.log_weights for part in parts]))
    for name in ("families", "marks"):
        columns = [getattr(part, name) for part in parts]
        if all(column is not None for column in columns):
            whole = replace(whole, **{name: np.concatenate(columns)})  # type: ignore[arg-type]
    return whole.thinned(capacity(points.shape[1]), rng)
