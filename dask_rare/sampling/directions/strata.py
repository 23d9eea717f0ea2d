"""Quadrants of the sphere: drawing directions in them, and sharing directions out among them."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.records import record
from dask_rare.sampling.directions import tuning


@record("strata")
@dataclass(frozen=True, eq=False)
class Strata:
    """The ``shares`` of the quadrants of some ``inputs``.

    Quadrants are in binary order: the first input is the highest bit, which is 1 where positive.
    """

    inputs: tuple[int, ...] = ()
    shares: Floats = field(default_factory=lambda: np.ones(1))

    @classmethod
    def even(cls, inputs: tuple[int, ...]) -> "Strata":
        return cls(inputs, np.full(2 ** len(inputs), 0.5 ** len(inputs)))

    def draw(self, n: int, dim: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """``n`` unit vectors in order of quadrant, and the weights that undo the allocation.

        Each quadrant gets its share of ``n``, rounded up or down at random.
        """
        places = (np.arange(n) + rng.random()) / n
        quadrants = np.minimum(np.cumsum(self.shares).searchsorted(places), len(self.shares) - 1)
        points, columns = rng.standard_normal((n, dim)), list(self.inputs)
        points[:, columns] = np.abs(points[:, columns]) * _signs(quadrants, len(columns))
        points /= np.linalg.norm(points, axis=1, keepdims=True)
        return points, 1 / (len(self.shares) * self.shares[quadrants])


def _signs(quadrants: Array, count: int) -> Array:
    return 2 * ((quadrants[:, None] >> np.arange(count)[::-1]) & 1) - 1


def clipped_weights(masses: Floats) -> Floats:
    """The masses over the ``sqrt(n)``-th largest, clipped at 1 so that no few rays dominate."""
    cap = np.sort(masses)[-min(max(math.isqrt(len(masses)), tuning.LEAST_CLIPPED), len(masses))]
    return np.minimum(masses / cap, 1.0)


def allocated(
    inputs: tuple[int, ...], directions: Floats, masses: Floats, weights: Floats
) -> Strata:
    """Neyman's allocation, from rays that hit: in proportion to each quadrant's root mean square.

    A hit also counts for the quadrants that it nearly fell in. With a few hits a quadrant, most of
    those that matter would otherwise get nothing.
    """
    blur = tuning.BLUR / math.sqrt(directions.shape[1])
    moments = (weights * clipped_weights(masses) ** 2)[:, None]
    for column in inputs:
        sides = special.ndtr(directions[:, column, None] / blur * np.array([-1.0, 1.0]))
        moments = (moments[:, :, None] * sides[:, None, :]).reshape(len(masses), -1)
    spread = np.sqrt(moments.sum(axis=0))
    least = max(tuning.DEFENSIVE, 2 / (2 + len(masses)))
    evens = np.linspace(least, 1.0, tuning.DEFENSIVE_TRIALS)[:, None]
    # The defensive share, spread evenly, is that with the least leave-one-out variance.
    others = np.sqrt(np.maximum(spread**2 - moments, 0.0)) + 1e-100
    own = (directions[:, list(inputs)] > 0) @ (1 << np.arange(len(inputs))[::-1])
    left_out = others[np.arange(len(own)), own] / others.sum(axis=1)
    variances = (moments.sum(axis=1) / ((1 - evens) * left_out + evens / len(spread))).sum(axis=1)
    even = evens[variances.argmin()]
    return Strata(inputs, (1 - even) * spread / spread.sum() + even / len(spread))


def most_influential(
    directions: Floats, masses: Floats, count: int, *, exactly: bool
) -> tuple[int, ...]:
    """The ``count`` inputs with the largest mean square in the directions that hit, by index.

    Unless ``exactly``, those of little influence are left out: their shares would be only noise.
    """
    influence = clipped_weights(masses) @ directions**2
    if not exactly:
        least = tuning.WEAK * min(1.0, tuning.WEAK_HITS / math.sqrt(len(masses))) * influence.max()
        count = min(count, int(np.count_nonzero(influence >= least)))
    return tuple(sorted(np.argsort(-influence, kind="stable")[:count].tolist()))


def checked(allocation: Any, stratified: int | None) -> str | tuple[float, ...]:
    """A user's ``allocation``: one of the two words, or a share for each quadrant."""
    if isinstance(allocation, str) or not isinstance(allocation, Iterable):
        if allocation not in ("adaptive", "even"):
            raise ValueError(
                f"allocation must be 'adaptive', 'even' or a sequence of shares, not {allocation!r}"
            )
        return allocation
    shares = tuple(checks.positive("allocation", share) for share in allocation)
    counts = [stratified] if stratified else range(1, tuning.MOST_INPUTS + 1)
    if len(shares) not in [2**count for count in counts]:
        wanted = 2**stratified if stratified else "2, 4, 8 and so on"
        raise ValueError(f"allocation needs a share a quadrant: {wanted}, not {len(shares)}")
    return shares
