"""Gaussian process regression, after Rasmussen and Williams (2006), chapters 2 and 5.

The covariance is a rational quadratic, plus linear terms in groups of trend columns, plus noise
that grows with a given ``roughness`` of each point. Distance has a length for each feature, and a
few free directions in which the function may vary faster (their "factor analysis distance")::

    r² = |(a - b) / lengths|² + |directions (a - b)|²
    k(a, b) = s² [(1 + r²)^-2 + sum_g v_g h_g(a) . h_g(b)]
    noise_i = s² (jitter + v_0 + v_1 roughness_i)

The overall variance s² is profiled out. The *parameters* are the logarithms of the lengths, of the
v_g, and of v_0 and v_1; and then the rows of directions.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import blas, lapack

from dask_rare.arrays import Array, Floats

JITTER = 1e-10  # of the largest variance: what a Cholesky factor in doubles can bear
_TILE = 2**16  # kernel values at a time, which stay in the processor's cache
# Of the logarithms: weak, to settle flat directions.
_LENGTH_PRIOR_SD, _VARIANCE_PRIOR_SD = 1.5, 6.0
_BOUNDS = 4.0  # prior deviations
# Puts their entries on the scale of the logarithms.
_DIRECTION_UNIT, _DIRECTION_PRIOR_SD = 0.1, 10.0


@dataclass(frozen=True)
class Design:
    """Points as the covariance sees them. ``groups`` gives each ``trend`` column's group."""

    features: Floats
    trend: Floats
    groups: Array

    def __getitem__(self, rows: Array | slice) -> "Design":
        return Design(self.features[rows], self.trend[rows], self.groups)

    def __len__(self) -> int:
        return len(self.features)


def _count_of_logs(design: Design) -> int:
    return design.features.shape[1] + int(design.groups.max()) + 3


def _inverse_quadratic(a: Floats, b: Floats) -> Floats:
    """1 / (1 + squared distance), for scaled rows."""
    left = np.column_stack([-2 * a, 1 + (a * a).sum(axis=1), np.ones(len(a))])
    values = left @ np.column_stack([b, np.ones(len(b)), (b * b).sum(axis=1)]).T
    return np.reciprocal(values, out=values)


class GaussianProcess:
    """The posterior given ``values`` at a ``design``."""

    def __init__(
        self, design: Design, values: Floats, roughness: Floats, parameters: Floats
    ) -> None:
        self._arguments = design, values, roughness, parameters
        size = design.features.shape[1]
        logs, directions = np.split(parameters, [_count_of_logs(design)])
        self._lengths, self._weights = np.exp(logs[:size]), np.exp(logs[size:-2])
        self._directions = _DIRECTION_UNIT * directions.reshape(-1, size)
        self._scaled, self._design = self._scale(design.features), design
        self._trend = design.trend * self._weights[design.groups]
        covariance = self._prior(design, self._scaled, self._trend)
        self.noise = np.exp(logs[-2:])[:, None] * [np.ones(len(values)), roughness]
        self.noise_per_roughness = float(np.exp(logs[-1]))
        jitter = JITTER * covariance.diagonal().max()
        covariance[np.diag_indices(len(values))] += jitter + self.noise.sum(axis=0)
        self._factor = linalg.cholesky(covariance, lower=True, check_finite=False)
        self._inverse_factor = lapack.dtrtri(self._factor, lower=1)[0]
        self._alpha = linalg.cho_solve((self._factor, True), values, check_finite=False)
        self.variance = self.variance_of(values)

    def __reduce__(self) -> tuple[type, tuple[Design, Floats, Floats, Floats]]:
        """A worker factorises again, which is quicker than to be sent the factors."""
        return GaussianProcess, self._arguments

    def _scale(self, features: Floats) -> Floats:
        return np.hstack([features / self._lengths, features @ self._directions.T])

    def _prior(self, design: Design, scaled: Floats, trend: Floats) -> Floats:
        near = _inverse_quadratic(self._scale(design.features), scaled)
        near *= near
        near += design.trend @ trend.T
        return near

    def variance_of(self, values: Floats) -> float:
        """The likeliest s², had these been the values."""
        return max(float(np.mean((self._inverse_factor @ values) ** 2)), 1e-300)

    def mean(self, design: Design) -> Floats:
        means = design.trend @ (self._trend.T @ self._alpha)
        for tile in self._tiles(design):
            near = _inverse_quadratic(self._scale(design.features[tile]), self._scaled)
            means[tile] += np.square(near, out=near) @ self._alpha
        return means

    def deviation(self, design: Design) -> Floats:
        """The posterior standard deviation, with the noise of a point of no roughness."""
        variances = 1 + design.trend**2 @ self._weights[design.groups]
        floor = JITTER * variances + self.noise[0, 0]
        for tile in self._tiles(design):
            variances[tile] -= (self._whitened(design[tile]) ** 2).sum(axis=0)
        return np.sqrt(self.variance * (np.maximum(variances, 0) + floor))

    def covariance(self, design: Design) -> Floats:
        trend, white = design.trend * self._weights[design.groups], self._whitened(design)
        prior = self._prior(design, self._scale(design.features), trend)
        floor = np.diag(JITTER * prior.diagonal() + self.noise[0, 0])
        return self.variance * (prior - white.T @ white + floor)

    def _whitened(self, design: Design) -> Floats:
        across = self._prior(design, self._scaled, self._trend).T
        return blas.dtrmm(1.0, self._inverse_factor, across, lower=1, overwrite_b=1)

    def _tiles(self, design: Design) -> list[slice]:
        step = max(_TILE // len(self._alpha), 1)
        return [slice(start, start + step) for start in range(0, len(design), step)]

    def deviance(self) -> tuple[float, Floats]:
        """Minus the profile log-likelihood, but for a constant; and its gradient."""
        n, scaled, design = len(self._alpha), self._scaled, self._design
        value = n / 2 * np.log(self.variance) + np.log(self._factor.diagonal()).sum()
        inverse = self._inverse_factor.T @ self._inverse_factor
        slope = (inverse - np.outer(self._alpha, self._alpha / self.variance)) / 2
        near = _inverse_quadratic(scaled, scaled)
        pull = slope * near * near * near
        by_point, size = (
            8 * (pull @ scaled - pull.sum(axis=1)[:, None] * scaled),
            len(self._lengths),
        )
        by_length = -(by_point * scaled)[:, :size].sum(axis=0)
        by_direction = _DIRECTION_UNIT * by_point[:, size:].T @ design.features
        by_column = (design.trend * (slope @ self._trend)).sum(axis=0)
        by_group = np.bincount(design.groups, by_column, len(self._weights))
        by_noise = self.noise @ slope.diagonal()
        return float(value), np.concatenate([by_length, by_group, by_noise, by_direction.ravel()])


def likeliest(
    design: Design, values: Floats, roughness: Floats, prior: Floats, start: Floats, steps: int
) -> Floats:
    """The parameters after ``steps`` of L-BFGS on their posterior, with normal priors."""
    size, spreads = design.features.shape[1], np.full(len(prior), _VARIANCE_PRIOR_SD)
    spreads[:size] = _LENGTH_PRIOR_SD
    spreads[_count_of_logs(design) :] = _DIRECTION_PRIOR_SD / np.sqrt(size)

    def objective(parameters: Floats) -> tuple[float, Floats]:
        value, gradient = GaussianProcess(design, values, roughness, parameters).deviance()
        offsets = (parameters - prior) / spreads
        scale = len(values) ** -0.5  # so that the first step, of unit length, is a modest one
        return scale * (value + offsets @ offsets / 2), scale * (gradient + offsets / spreads)

    bounds = optimize.Bounds(prior - _BOUNDS * spreads, prior + _BOUNDS * spreads)
    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-5}
    return optimize.minimize(objective, start, jac=True, bounds=bounds, options=options).x
