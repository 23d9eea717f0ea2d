"""Low-rank Gaussian components and defensive mixtures of them: draws and likelihood ratios."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammaln

from dask_rare.arrays import Floats
from dask_rare.proposals import tuning
from dask_rare.records import record
from dask_rare.stats.geometry import log_sum, squared_norms


@record("gaussian")
@dataclass(frozen=True)
class Gaussian:
    """A law that is normal along a few axes, and the same in every other direction.

    Along the orthonormal columns of ``axes`` the coordinates are independent normals, with means
    ``offsets`` and standard deviations ``spreads``. The rest of a point has a uniform direction
    and a gamma-distributed squared length, as in the Nakagami law of Papaioannou, Geyer and Straub
    (2019). With ``sharpness`` 1 that is a centred normal of standard deviation ``scale``; a larger
    one divides the variance of the squared length, which makes a shell.
    """

    axes: Floats
    offsets: Floats
    spreads: Floats
    scale: float = 1.0
    sharpness: float = 1.0

    def __post_init__(self) -> None:
        # The layout that a checkpoint gives back, since the last bits of a product depend on it.
        object.__setattr__(self, "axes", np.ascontiguousarray(self.axes))

    @classmethod
    def shifted(cls, centre: Floats) -> "Gaussian":
        """The standard normal law, shifted to ``centre``."""
        length = float(np.linalg.norm(centre))
        if length == 0:
            return cls.scaled(len(centre), 1.0)
        return cls((centre / length)[:, None], np.array([length]), np.ones(1))

    @classmethod
    def scaled(cls, dim: int, scale: float) -> "Gaussian":
        """The centred normal law with standard deviation ``scale`` in every direction."""
        return cls(np.empty((dim, 0)), np.empty(0), np.empty(0), scale)

    @property
    def centre(self) -> Floats:
        return self.axes @ self.offsets

    @property
    def dim(self) -> int:
        return len(self.axes)

    @property
    def parameters(self) -> float:
        """Roughly the number of free parameters, for Akaike's criterion."""
        axes = len(self.spreads)
        return 2 + axes * (self.dim + 1 - (axes - 1) / 2)

    @property
    def width(self) -> float:
        """The largest standard deviation in any direction."""
        return float(self.spreads.max(initial=self.scale if self.rest else 0.0))

    @property
    def rest(self) -> int:
        """The number of directions that have no axis."""
        return self.axes.shape[0] - self.axes.shape[1]

    def copies(self) -> tuple["Gaussian", "Gaussian", "Gaussian"]:
        """This law and its two defensive copies, which share its axes."""
        # Widening many directions at once by a fixed factor would leave no draw near the fit.
        along = 1 + 1 / math.sqrt(max(len(self.spreads), 1))
        across = 1 + tuning.OFF_AXIS_WIDENING / math.sqrt(self.rest + 1)
        gently = (1 + along) / 2 - tuning.WIDEST_DAMPING * (along - 1)
        wider = np.minimum(along * self.spreads, 1.0).clip(min=tuning.WIDER_FACTOR * self.spreads)
        widest = gently * np.maximum(self.spreads, tuning.WIDEST_FLOOR)
        between = max(self.scale, min(across * self.scale, 1.0))
        blunter = max(1.0, self.sharpness / tuning.WIDER_BLUNTING)
        return (
            self,
            Gaussian(self.axes, self.offsets, wider, between, blunter),
            Gaussian(self.axes, self.offsets, widest, max(across * self.scale, 1.0)),
        )

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        points = rng.standard_normal((n, len(self.axes)))
        along = points @ self.axes
        stretch = np.full((n, 1), self.scale if self.rest else 0.0)
        if self.rest and self.sharpness != 1:
            wanted = rng.gamma(self.sharpness * self.rest / 2, 2 / self.sharpness, n)
            stretch[:, 0] *= np.sqrt(wanted / squared_norms(points - along @ self.axes.T))
        points *= stretch
        points += (self.offsets + along * (self.spreads - stretch)) @ self.axes.T
        return points

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        """Draws of this law and its defensive copies, grouped by copy."""
        copies = zip(self.copies(), rng.multinomial(n, tuning.COPY_SHARES), strict=True)
        return np.concatenate([copy.draw(count, rng) for copy, count in copies])

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        """The logarithm of the density of `draw_defended` over the inputs'."""
        projected = self.project(points, norms)
        copies = np.array([copy.log_density(*projected) for copy in self.copies()])
        return log_sum(copies + np.log(tuning.COPY_SHARES)[:, None]) + 0.5 * norms

    def project(self, points: Floats, norms: Floats) -> tuple[Floats, Floats]:
        """The coordinates of points along the axes, and the squared length of what is left."""
        along = points @ self.axes
        return along, np.maximum(norms - squared_norms(along), 1e-300)

    def log_density(self, along: Floats, left: Floats) -> Floats:
        """The log-density at projected points, leaving out the normal's power of 2 pi."""
        total = -0.5 * squared_norms((along - self.offsets) / self.spreads)
        total -= np.log(self.spreads).sum()
        if not self.rest:
            return total
        half, reduced = self.rest / 2, left / (2 * self.scale**2)
        total -= self.sharpness * reduced + self.rest * math.log(self.scale)
        if self.sharpness != 1:
            shape = self.sharpness * half
            total += (shape - half) * np.log(reduced) + shape * math.log(self.sharpness)
            total += gammaln(half) - gammaln(shape)
        return total

    def log_weights(self, points: Floats) -> Floats:
        """The logarithm of the inputs' density over this one."""
        norms = squared_norms(points)
        return -0.5 * norms - self.log_density(*self.project(points, norms))

    def distance(self, point: Floats) -> float:
        """The squared Mahalanobis distance of ``point`` from the centre."""
        along, left = self.project(point[None], squared_norms(point[None]))
        across = left[0] / self.scale**2 if self.rest else 0.0
        return float((((along - self.offsets) / self.spreads) ** 2).sum() + across)


@dataclass(frozen=True)
class Mixture:
    """Components, each with its defensive copies, drawn in proportion to positive ``shares``.

    A component is anything with the ``dim``, ``draw_defended`` and ``log_ratio`` of a `Gaussian`.
    Defensive mixtures are due to Hesterberg (1995).
    """

    components: tuple[Any, ...]
    shares: Floats

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        """``n`` independent points, in random order."""
        points = np.empty((n, self.components[0].dim))
        rows = np.split(rng.permutation(n), np.cumsum(rng.multinomial(n, self.shares))[:-1])
        for component, chosen in zip(self.components, rows, strict=True):
            if len(chosen):
                points[chosen] = component.draw_defended(len(chosen), rng)
        return points

    def log_ratios(self, points: Floats) -> Floats:
        """``(components, n)``: the logarithm of each component's density over the inputs'."""
        norms = squared_norms(points)
        return np.array([component.log_ratio(points, norms) for component in self.components])

    def log_weights(self, points: Floats) -> Floats:
        """The logarithm of the inputs' density over the mixture's."""
        return -log_sum(self.log_ratios(points) + np.log(self.shares)[:, None])
