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

MOST_INPUTS = 12
#: The least share of directions that is spread evenly, whatever was learnt.
_DEFENSIVE = 0.12
#: How far a hit speaks for its neighbourhood, as a share of a typical coordinate.
_BLUR = 0.25
#: An input is weak below this share of the greatest influence, if there are few hits to go by.
_WEAK = 0.25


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
    """The masses along some rays over the largest, capped so that a few rays do not decide all."""
    cap = np.sort(masses)[-min(max(math.isqrt(len(masses)), 3), len(masses))]
    return np.minimum(masses / cap, 1.0)


def allocated(
    inputs: tuple[int, ...], directions: Floats, masses: Floats, weights: Floats
) -> Strata:
    """Neyman's allocation, from rays that hit: in proportion to each quadrant's root mean square.

    A hit also counts for the quadrants that it nearly fell in. With a few hits a quadrant, most of
    those that matter would otherwise get nothing.
    """
    blur = _BLUR / math.sqrt(directions.shape[1])
    moments = (weights * clipped_weights(masses) ** 2)[:, None]
    for column in inputs:
        sides = special.ndtr(directions[:, column, None] / blur * np.array([-1.0, 1.0]))
        moments = (moments[:, :, None] * sides[:, None, :]).reshape(len(masses), -1)
    spread = np.sqrt(moments.sum(axis=0))
    evens = np.linspace(max(_DEFENSIVE, 2 / (2 + len(masses))), 1.0, 8)[:, None]
    # The even share is that which would have served each hit best, had only the others been known.
    others = np.sqrt(np.maximum(spread**2 - moments, 0.0)) + 1e-100
    own = (directions[:, list(inputs)] > 0) @ (1 << np.arange(len(inputs))[::-1])
    foreseen = others[np.arange(len(own)), own] / others.sum(axis=1)
    variances = (moments.sum(axis=1) / ((1 - evens) * foreseen + evens / len(spread))).sum(axis=1)
    even = evens[variances.argmin()]
    return Strata(inputs, (1 - even) * spread / spread.sum() + even / len(spread))


def most_influential(
    directions: Floats, masses: Floats, count: int, *, exactly: bool
) -> tuple[int, ...]:
    """The ``count`` inputs that make up most of the directions that hit, in their own order.

    Unless ``exactly``, those of little influence are left out: their shares would be only noise.
    """
    influence = clipped_weights(masses) @ directions**2
    if not exactly:
        least = _WEAK * min(1.0, 10 / math.sqrt(len(masses))) * influence.max()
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
    counts = [stratified] if stratified else range(1, MOST_INPUTS + 1)
    if len(shares) not in [2**count for count in counts]:
        wanted = 2**stratified if stratified else "2, 4, 8 and so on"
        raise ValueError(f"allocation needs a share a quadrant: {wanted}, not {len(shares)}")
    return shares
