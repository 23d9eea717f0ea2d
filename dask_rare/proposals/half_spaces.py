"""One component for very many flat modes, as a first passage has (after Au and Beck, 2001)."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.proposals import tuning
from dask_rare.records import record
from dask_rare.stats.geometry import log_sum, squared_norms, unit_rows


@record("half_spaces")
@dataclass(frozen=True)
class HalfSpaces:
    """A normal law just beyond each of the design ``points``, drawn in proportion to ``shares``.

    Each is narrow along its own ray, and has a defensive copy that is not. All their densities
    come from one product of matrices.
    """

    points: Floats
    shares: Floats

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @property
    def centre(self) -> Floats:
        return self.shares @ self.points

    @property
    def _means(self) -> Floats:
        betas = np.sqrt(squared_norms(self.points))
        return betas + 1 / (betas + 1)

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        chosen, points = (
            rng.choice(len(self.shares), n, p=self.shares),
            rng.standard_normal((n, self.dim)),
        )
        rays = unit_rows(self.points)[chosen]
        spreads = np.where(rng.random(n) < tuning.ROUND_SHARE, 1.0, tuning.RAY_SD)
        along = np.einsum("ij,ij->i", points, rays)
        return points + (self._means[chosen] + (spreads - 1) * along)[:, None] * rays

    def _terms(self, points: Floats) -> Floats:
        along = unit_rows(self.points) @ points.T
        squares = (along - self._means[:, None]) ** 2 / 2
        narrow = math.log((1 - tuning.ROUND_SHARE) / tuning.RAY_SD) - squares / tuning.RAY_SD**2
        own = np.log(tuning.ROUND_SHARE + np.exp(narrow + squares)) - squares
        return own + along**2 / 2 + np.log(self.shares)[:, None]

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        return log_sum(self._terms(points))

    def refitted(self, points: Floats, weights: Floats, count: float) -> "HalfSpaces":
        """A step of EM on the shares, with the old ones as a Dirichlet prior."""
        terms = self._terms(points)
        seen = np.exp(terms - log_sum(terms)) @ weights
        shares = count * seen + tuning.PRIOR_POINTS**2 * len(seen) * self.shares
        return replace(self, shares=shares / shares.sum())
