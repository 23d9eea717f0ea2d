"""A normal law in standard space whose covariance is special along a few axes only."""

import math
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.records import record
from dask_rare.stats.geometry import squared_norms


@record("importance_normal")
@dataclass(frozen=True)
class Normal:
    """Standard deviations ``spreads`` along the orthonormal rows of ``axes``, else ``scale``."""

    centre: Floats
    axes: Floats
    spreads: Floats
    scale: float

    @classmethod
    def spherical(cls, centre: Floats, scale: float = 1.0) -> "Normal":
        return cls(centre, np.empty((0, len(centre))), np.empty(0), scale)

    def floored(self) -> "Normal":
        """This law, no narrower than the inputs' in any direction, and wider if it is far out."""
        far = min(float(self.centre @ self.centre) / 9, 1.0)
        stretch = 1 + 0.8 * far / math.sqrt(len(self.centre) + 4)
        spreads, scale = stretch * np.maximum(self.spreads, 1.0), stretch * max(self.scale, 1.0)
        return Normal(self.centre, self.axes, spreads, scale)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        z = rng.standard_normal((n, len(self.centre)))
        along = (z @ self.axes.T) * (self.spreads - self.scale)
        return self.centre + self.scale * z + along @ self.axes

    def project(self, points: Floats) -> tuple[Floats, Floats]:
        """Offsets from the centre along the axes, and the squared length of what is left."""
        offsets = points - self.centre
        along = offsets @ self.axes.T
        return along, np.maximum(squared_norms(offsets) - squared_norms(along), 0.0)

    def log_density(self, along: Floats, left: Floats) -> Floats:
        """At projected points, without the power of 2π."""
        rest = len(self.centre) - len(self.axes)
        squares = along**2 @ self.spreads**-2 + (left / self.scale**2 if rest else 0.0)
        return -squares / 2 - np.log(self.spreads).sum() - rest * math.log(self.scale)

    def log_ratio(self, points: Floats) -> Floats:
        """The logarithm of this density over the inputs'."""
        return self.log_density(*self.project(points)) + squared_norms(points) / 2
