"""A component for a mode that surrounds the origin in a few directions, as a resultant does."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import stats

from dask_rare.arrays import Floats
from dask_rare.proposals.fitting import fit_shell
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.records import record
from dask_rare.stats.geometry import squared_norms


@record("shell")
@dataclass(frozen=True)
class Shell:
    """Coordinates on the rows of ``basis`` follow the isotropic ``law``; the others, their own."""

    basis: Floats
    law: Gaussian

    @classmethod
    def beyond(cls, basis: Floats, radius: float) -> "Shell":
        """Outside a sphere the squared length is about radius² + 2, give or take 3."""
        mean, count = radius**2 + 2, len(basis)
        empty = np.empty((count, 0)), np.empty(0), np.empty(0)
        sharpness = max(2 * mean**2 / (count * 3**2), 1.0)
        return cls(
            np.ascontiguousarray(basis), Gaussian(*empty, math.sqrt(mean / count), sharpness)
        )

    def log_beyond(self, radius: float) -> float:
        """The log-probability that the inputs lie further out than ``radius`` in its directions."""
        return max(float(stats.chi.logsf(radius, len(self.basis))), -(radius**2) / 2)

    def refitted(self, points: Floats, weights: Floats, count: float) -> "Shell":
        return Shell(self.basis, fit_shell(points @ self.basis.T, weights, count))

    @property
    def dim(self) -> int:
        return self.basis.shape[1]

    @property
    def centre(self) -> Floats:
        return np.zeros(self.dim)

    @property
    def radius(self) -> float:
        return self.law.scale * math.sqrt(len(self.basis))

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        points = rng.standard_normal((n, self.dim))
        return points + (self.law.draw_defended(n, rng) - points @ self.basis.T) @ self.basis

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        return self.law.log_ratio(along := points @ self.basis.T, squared_norms(along))
