"""Normal laws in standard space that can be fitted in many dimensions.

A full covariance has too many numbers to fit. As in El Masri, Morio and Simatos (2021), the
variance is fitted only along the mean and along the few axes where it stands out from the noise.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.sampling.cross_entropy.denoising import denoised, nearest
from dask_rare.sampling.cross_entropy.mixtures import ComponentFamily
from dask_rare.sampling.cross_entropy.normal import Normal
from dask_rare.stats.geometry import effective_sample_size, squared_norms

_MOST_AXES = 16
_FEW_POINTS = 8
_LEAST_VARIANCE = 1e-14
#: The share of a part's draws from a copy no narrower than the inputs, which keeps the weights'
#: variance finite however narrow the fit.
_FLOORED = 0.25


class Normals(ComponentFamily):
    def fit(self, points: Floats, weights: Floats, before: Sequence[Any], arrived: bool) -> Normal:
        count, dim, mean = effective_sample_size(weights), points.shape[1], weights @ points
        guesses = nearest(mean, [component.centre for component in before])
        if count < _FEW_POINTS:
            centre = denoised(mean, np.full(dim, count**-0.5), guesses)
            return Normal.spherical(centre)
        covariance = ((points - mean).T * weights) @ (points - mean)
        errors = np.sqrt(np.maximum(np.diag(covariance), _LEAST_VARIANCE) / count)
        unusual = _unusual_axes(covariance, weights)
        centre = denoised(mean, errors, guesses)
        centre += unusual @ ((mean - centre) @ unusual)
        span = np.linalg.qr(np.column_stack([unusual, centre]))[0]
        variances, turn = np.linalg.eigh(span.T @ covariance @ span)
        axes, rest = np.ascontiguousarray((span @ turn).T), dim - len(variances)
        left = (np.trace(covariance) - variances.sum()) / rest if rest else 1.0
        spreads = _spreads(variances, axes @ centre, dim / count, arrived)
        return Normal(centre, axes, spreads, _scale(left, rest * count, count))

    def draw(self, component: Normal, n: int, rng: np.random.Generator) -> Floats:
        floored = rng.binomial(n, _FLOORED)
        return np.concatenate(
            [component.draw(n - floored, rng), component.floored().draw(floored, rng)]
        )

    def log_ratios(self, components: Sequence[Normal], points: Floats) -> list[Floats]:
        own, ratios = -squared_norms(points) / 2, []
        for component in components:
            along, left = component.project(points)
            fitted = component.log_density(along, left) + math.log(1 - _FLOORED)
            floored = component.floored().log_density(along, left) + math.log(_FLOORED)
            ratios.append(np.logaddexp(fitted, floored) - own)
        return ratios

    def details(self, component: Normal) -> dict[str, Any]:
        return {"centre": tuple(component.centre.tolist())}


def _unusual_axes(covariance: Floats, weights: Floats) -> Floats:
    """Columns along which the variance is outside the Marchenko-Pastur range of pure noise."""
    variances, directions = np.linalg.eigh(covariance)
    dim = len(variances)
    noise = (math.sqrt(dim) + 0.5) / math.sqrt(effective_sample_size(weights))
    typical = np.median(variances) if noise < 0.6 else variances.mean()
    ratios = np.maximum(variances, _LEAST_VARIANCE) / max(typical, _LEAST_VARIANCE)
    high = max((1 + noise) ** 2, 1 + 1.5 * dim * weights.max())  # one heavy point is no direction
    low = (1 - noise) ** 2 if noise < 0.8 else 0.0
    unusual = np.flatnonzero((ratios > 1.1 * high) | (ratios < 0.9 * low))
    ranked = unusual[np.argsort(-np.abs(np.log(ratios[unusual])), kind="stable")]
    return directions[:, ranked[:_MOST_AXES]]


def _spreads(variances: Floats, offsets: Floats, crowding: float, arrived: bool) -> Floats:
    """Standard deviations with a margin, since too narrow costs far more than too wide."""
    variances = np.maximum(variances, _LEAST_VARIANCE)
    margin = (1 + (1 - variances) ** 2) / (1 - min(crowding, 0.5))
    widened = np.where(variances < 1, np.minimum(variances * margin, 1.0), variances)
    if not arrived:
        # Beyond a plane the variance is about 1 / (offset² + 3). To fit that would halt the climb.
        is_open = (np.abs(offsets) > 0.5) & (variances * (offsets**2 + 3) > 0.35)
        widened = np.where(is_open, np.maximum(widened, 1.0), widened)
    return np.sqrt(widened)


def _scale(variance: float, values: float, count: float) -> float:
    """The spread in all other directions: 1, unless ``values`` numbers show that it is not."""
    variance = max(variance, _LEAST_VARIANCE) * count / (count - 1)
    if not values or abs(variance - 1) < 2 * math.sqrt(2 / values) + 2 / count:
        return 1.0
    return math.sqrt(variance * (1 + 2 / count))
