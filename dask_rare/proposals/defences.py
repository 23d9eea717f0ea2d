"""Defensive components: wide laws that bound a mixture's weights (Hesterberg, 1995).

They keep drawing in regions that the fitted components miss, so that the fit finds those regions
again, or else large weights show that it has not.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.proposals import tuning
from dask_rare.proposals.fitting import fit_gaussian
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.stats.geometry import effective_sample_size, unit_rows


@dataclass(frozen=True)
class Wide:
    """A defensive component of a `Mixture`, which needs no defensive copies of its own."""

    law: Gaussian

    @property
    def dim(self) -> int:
        return self.law.dim

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        return self.law.draw(n, rng)

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        return self.law.log_density(*self.law.project(points, norms)) + norms / 2


def scaled_sigma(beta: float, dim: int, axes: Floats | None = None) -> Gaussian:
    """A centred normal law, scaled up to reach the reliability index ``beta``.

    Among many inputs it is scaled only along the rows of ``axes``, if there are any.
    """
    if axes is None or dim <= tuning.MOST_SCALED_AXES or not len(axes):
        return Gaussian.scaled(dim, _scale_for(beta, dim))
    spreads = np.full(len(axes), _scale_for(beta, len(axes)))
    return Gaussian(unit_rows(axes).T, 0 * spreads, spreads)


def _scale_for(beta: float, directions: int) -> float:
    """The standard deviation that adds ``beta**2`` to the mean squared length, within a cap."""
    return min(math.sqrt(1 + beta**2 / directions), max(beta / tuning.LEAST_DEVIATIONS, 1.0))


def envelope(points: Floats, weights: Floats) -> Gaussian:
    """One normal around all the points, nowhere narrower than the inputs' own law."""
    fitted = fit_gaussian(points, weights, effective_sample_size(weights))
    spreads, scale = np.maximum(fitted.spreads, 1.0), max(fitted.scale, 1.0)
    return Gaussian(fitted.axes, fitted.offsets, spreads, scale)


def remembered(axes: Floats | None, directions: Sequence[Floats]) -> Floats:
    """Add the ``directions`` in which the event was seen to ``axes``, which fade each round.

    The result has orthogonal rows, longer for directions that were seen often.
    """
    rows = unit_rows(np.array(directions))
    stacked = rows if axes is None else np.vstack([rows, tuning.FADING * axes])
    _, lengths, basis = np.linalg.svd(stacked, full_matrices=False)
    kept = np.flatnonzero(lengths > tuning.FAINTEST)[: tuning.MOST_SCALED_AXES]
    return np.ascontiguousarray(np.minimum(lengths[kept, None], tuning.STRONGEST) * basis[kept])


def with_defence(mixture: Mixture, beta: float) -> Mixture:
    """The mixture with defensive components that reach ``beta``, so no direction is ruled out.

    One is scaled alike in all directions. Where many components lie in a subspace of a few
    dimensions, another is scaled in that subspace alone, and fills the gaps between them.
    """
    components, dim = mixture.components, mixture.components[0].dim
    defences, shares = [scaled_sigma(beta, dim)], [tuning.DEFENSIVE_SHARE]
    centres = np.array([one.centre for one in components]) * np.sqrt(mixture.shares)[:, None]
    spreads, directions = np.linalg.svd(centres, full_matrices=False)[1:]
    wide = spreads > 1
    if 1 < wide.sum() < min(len(centres) / 2, dim):
        defences.append(Gaussian(directions[wide].T, 0 * spreads[wide], np.hypot(1, spreads[wide])))
        shares.append(tuning.FILLING_SHARE)
    return Mixture((*components, *defences), np.append(mixture.shares * (1 - sum(shares)), shares))
