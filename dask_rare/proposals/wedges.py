"""A component for a corner, where several conditions hold at once."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.proposals import tuning
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.records import record


@record("wedge")
@dataclass(frozen=True)
class Wedge:
    """The depths ``faces @ u - offsets`` are independent exponentials with means ``depths``.

    That is nearly the inputs' law beyond flat faces, whose tails no normal law fits. In all other
    directions it is the inputs' own law. Its defensive copy is a unit normal on the corner.
    """

    faces: Floats
    offsets: Floats
    depths: Floats

    @property
    def dim(self) -> int:
        return self.faces.shape[1]

    @property
    def centre(self) -> Floats:
        return np.linalg.pinv(self.faces) @ (self.offsets + self.depths)

    def refitted(self, points: Floats, weights: Floats, count: float) -> "Wedge":
        means = np.maximum(weights @ points @ self.faces.T - self.offsets, tuning.NARROWEST)
        return replace(self, depths=means * (1 + tuning.SD_MARGIN / count))

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        loose = self._copy().draw(rng.binomial(n, tuning.LOOSE_SHARE), rng)
        points = rng.standard_normal((n := n - len(loose), self.dim))
        wanted = self.offsets + rng.exponential(self.depths, (n, len(self.depths)))
        points += (wanted - points @ self.faces.T) @ np.linalg.pinv(self.faces).T
        return np.vstack([points, loose])

    def _copy(self) -> Gaussian:
        return Gaussian.shifted(self.centre)

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        along, gram = points @ self.faces.T, self.faces @ self.faces.T
        own = (along * np.linalg.solve(gram, along.T).T).sum(axis=1) + np.linalg.slogdet(gram)[1]
        own = -(own + len(gram) * math.log(2 * math.pi)) / 2
        beyond = along - self.offsets
        logs = -(beyond / self.depths).sum(axis=1) - np.log(self.depths).sum() - own
        logs = np.where((beyond >= 0).all(axis=1), logs + math.log1p(-tuning.LOOSE_SHARE), -np.inf)
        return np.logaddexp(logs, math.log(tuning.LOOSE_SHARE) - self._copy().log_weights(points))
