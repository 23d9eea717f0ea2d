"""Wide laws that bound a mixture's weights (Hesterberg, 1995).

They keep visiting the regions that a search has lost, so that it finds them again, or else the
weights show that it has not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.proposals.fitting import fit_gaussian
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.stats.geometry import effective_sample_size, unit_rows

DEFENSIVE_SHARE = 0.03  # costs that share of the draws, and bounds the weights by its inverse
_FILLING_SHARE = 0.15  # for the gaps between many components, where real mass may lie
_MOST_AXES = 12  # a law stretched in more directions than this seldom meets the event
_FADING, _FAINTEST = 0.9, 0.45  # a direction seen once is remembered for about seven rounds
_STRONGEST = 1.5  # and one seen often, for about eleven
_LEAST_DEVIATIONS = 1.5  # stretching until the event is nearer than this wastes draws


@dataclass(frozen=True)
class Wide:
    """A defence as a component of a `Mixture`: it needs no defensive copies of its own."""

    law: Gaussian

    @property
    def dim(self) -> int:
        return self.law.dim

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        return self.law.draw(n, rng)

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        return self.law.log_density(*self.law.project(points, norms)) + norms / 2


def scaled_sigma(beta: float, dim: int, marks: Floats | None = None) -> Gaussian:
    """A centred normal that reaches ``beta``: in any direction, or among many, in those marked."""
    if marks is None or dim <= _MOST_AXES or not len(marks):
        return Gaussian.scaled(dim, _reaching(beta, dim))
    spreads = np.full(len(marks), _reaching(beta, len(marks)))
    return Gaussian(unit_rows(marks).T, 0 * spreads, spreads)


def _reaching(beta: float, directions: int) -> float:
    return min(math.sqrt(1 + beta**2 / directions), max(beta / _LEAST_DEVIATIONS, 1.0))


def envelope(points: Floats, weights: Floats) -> Gaussian:
    """One normal around all the points, nowhere narrower than the inputs' own law."""
    fitted = fit_gaussian(points, weights, effective_sample_size(weights), points[:0])
    spreads, scale = np.maximum(fitted.spreads, 1.0), max(fitted.scale, 1.0)
    return Gaussian(fitted.axes, fitted.offsets, spreads, scale)


def remembered(marks: Floats | None, directions: Sequence[Floats]) -> Floats:
    """Orthogonal rows that span the directions in which the event has lain, longer if often."""
    rows = unit_rows(np.array(directions))
    stacked = rows if marks is None else np.vstack([rows, _FADING * marks])
    _, lengths, axes = np.linalg.svd(stacked, full_matrices=False)
    kept = np.flatnonzero(lengths > _FAINTEST)[:_MOST_AXES]
    return np.ascontiguousarray(np.minimum(lengths[kept, None], _STRONGEST) * axes[kept])


def with_defence(mixture: Mixture, beta: float) -> Mixture:
    """The mixture and wide laws that reach ``beta``, so that no direction is given up for good.

    One is stretched alike in all directions. Where many parts lie in a few directions, another is
    stretched in those alone, and fills the gaps between the parts.
    """
    dim = mixture.components[0].dim
    defences, shares = [scaled_sigma(beta, dim)], [DEFENSIVE_SHARE]
    centres = (
        np.array([component.centre for component in mixture.components])
        * np.sqrt(mixture.shares)[:, None]
    )
    spreads, directions = np.linalg.svd(centres, full_matrices=False)[1:]
    wide = spreads > 1
    if 1 < wide.sum() < min(len(centres) / 2, dim):
        defences.append(Gaussian(directions[wide].T, 0 * spreads[wide], np.hypot(1, spreads[wide])))
        shares.append(_FILLING_SHARE)
    return Mixture(
        (*mixture.components, *defences), np.append(mixture.shares * (1 - sum(shares)), shares)
    )
