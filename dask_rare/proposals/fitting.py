"""Fit one component to weighted points, keeping only what stands out from the sampling noise."""

import math

import numpy as np
from scipy import linalg

from dask_rare.arrays import Floats
from dask_rare.proposals import tuning
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.shrinkage import denoise
from dask_rare.stats.geometry import effective_sample_size, squared_norms


def fit_gaussian(
    points: Floats, weights: Floats, count: float, known: Floats | None = None
) -> Gaussian:
    """Match the moments of weighted points whose effective sample size is ``count``.

    ``weights`` sum to one. The orthonormal rows of ``known`` are directions in which the score
    varies. They get axes; any other direction must stand out from the noise to get one.
    """
    dim = points.shape[1]
    known = np.empty((0, dim)) if known is None else known
    mean = weights @ points
    scaled = (points - mean) * np.sqrt(weights)[:, None]
    variance = max(float(np.vdot(scaled, scaled)) / dim, tuning.NARROWEST**2)
    unusual = _unusual_directions(scaled, weights, count)
    centre = denoise(mean - mean @ known.T @ known, variance / count)
    if len(known):
        off = unusual - known.T @ (known @ unusual)
        unusual = linalg.orth(np.column_stack([known.T, off[:, squared_norms(off.T) > 0.5]]))
    centre = centre + unusual @ ((mean - centre) @ unusual)
    is_off = np.linalg.norm(centre - unusual @ (centre @ unusual)) > 1e-9
    basis = np.linalg.qr(np.column_stack([unusual, centre]) if is_off else unusual)[0]
    along = (points - centre) @ basis
    variances, turn = np.linalg.eigh((along.T * weights) @ along)
    axes = basis @ turn
    # A direction chosen for being narrow is less so on fresh points.
    chosen = 1 / (1 - min((len(known) or dim) / count, tuning.MOST_BIAS)) if unusual.size else 1.0
    margin = np.where(variances < tuning.NARROW * variance, tuning.NARROW_MARGIN * chosen, 1.0)
    margin *= 1 + tuning.SD_MARGIN / count
    spreads = np.sqrt(np.maximum(variances, tuning.NARROWEST**2)) * margin
    return Gaussian(axes, centre @ axes, spreads, *_radial_law(points, weights, count, axes))


def fit_shell(points: Floats, weights: Floats, count: float) -> Gaussian:
    """An isotropic component that matches the points' distance from the origin."""
    axes = np.empty((points.shape[1], 0))
    return Gaussian(axes, np.empty(0), np.empty(0), *_radial_law(points, weights, count, axes))


def _unusual_directions(scaled: Floats, weights: Floats, count: float) -> Floats:
    """Principal axes whose variance lies outside the Marchenko-Pastur range of pure noise."""
    dim = scaled.shape[1]
    ratio = (math.sqrt(dim) + 1) / math.sqrt(count)
    if dim <= tuning.FULL_SPECTRUM:
        variances, directions = np.linalg.eigh(scaled.T @ scaled)
        typical = np.median(variances) if ratio < tuning.MEDIAN_RATIO else variances.mean()
    else:
        variances, directions = leading_spectrum(scaled, tuning.LEADING_AXES)
        typical = np.vdot(scaled, scaled) / dim
    high = max((1 + ratio) ** 2, 1 + tuning.HEAVY_POINT * weights.max() * dim) * tuning.UPPER_MARGIN
    low = tuning.LOWER_MARGIN * (1 - ratio) ** 2 if ratio < tuning.NARROW_RATIO else 0.0
    relative = np.maximum(variances, tuning.NARROWEST**2) / max(typical, tuning.NARROWEST**2)
    unusual = np.flatnonzero((relative > high) | (relative < low))
    ranked = unusual[np.argsort(-np.abs(np.log(relative[unusual])), kind="stable")]
    return directions[:, ranked[: tuning.MOST_AXES]]


def leading_spectrum(scaled: Floats, size: int) -> tuple[Floats, Floats]:
    """The largest variances, rising, and their axes: subspace iteration from the longest rows."""
    basis = scaled[np.argsort(squared_norms(scaled))[-size:]].T
    for _ in range(tuning.POWER_STEPS):
        basis = np.linalg.qr(((scaled @ basis).T @ scaled).T)[0]
    along = scaled @ basis
    variances, turn = np.linalg.eigh(along.T @ along)
    return variances, basis @ turn


def _radial_law(points: Floats, weights: Floats, count: float, axes: Floats) -> tuple[float, float]:
    """The ``scale`` and ``sharpness`` of a `Gaussian` in the directions orthogonal to ``axes``.

    They match the mean ``m`` and variance ``v`` of the squared length in those ``r`` directions:
    ``scale**2 = m / r`` and ``sharpness = 2 m**2 / (r v)``, with ``v`` widened for its noise.
    Either is set to 1 if it does not clearly differ from 1.
    """
    rest = axes.shape[0] - axes.shape[1]
    if not rest:
        return 1.0, 1.0
    left = squared_norms(points) - squared_norms(points @ axes)
    mean = max(float(weights @ left), rest * tuning.NARROWEST_SCALE**2)
    # Axes fitted to these very points took more than their share of the variance.
    scale = math.sqrt(mean / rest * (1 + 1 / count))
    if abs(scale**2 - 1) < tuning.NOISE_SDS * math.sqrt(2 / (rest * count)) + 1 / count:
        scale = 1.0
    spread = max(float(weights @ (left - mean) ** 2), mean**2 / tuning.SHARPEST)
    margin = tuning.SHELL_MARGIN + tuning.SHELL_NOISE / min(count, effective_sample_size(weights))
    sharpness = 2 * mean**2 / (rest * spread) / margin
    is_normal = sharpness < tuning.LEAST_SHARPNESS
    return (scale, 1.0) if is_normal else (math.sqrt(mean / rest), sharpness)
