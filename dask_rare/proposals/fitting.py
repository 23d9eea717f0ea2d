"""Fit one part to weighted points, keeping only what stands out from the sampling noise."""

import math
from dataclasses import replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.shrinkage import denoise
from dask_rare.stats.geometry import effective_sample_size, squared_norms

MOST_AXES = 24
# Above this many inputs a full eigendecomposition costs more than the rest of the run.
FULL_SPECTRUM = 128
NARROWEST = 1e-12
# The squared length off the axes is a difference of large numbers, so its law cannot be as narrow.
NARROWEST_SCALE, SHARPEST = 1e-5, 1e9


def fit_gaussian(points: Floats, weights: Floats, count: float, normals: Floats) -> Gaussian:
    """Match the moments of weighted points that are worth ``count`` independent ones.

    ``weights`` sum to one. ``normals`` are rows of unit length across the event's boundary, as far
    as they are known: the mean is shrunk towards the nearest, which is far less noisy than it.
    """
    dim = points.shape[1]
    mean = weights @ points
    scaled = (points - mean) * np.sqrt(weights)[:, None]
    variance = max(float(np.vdot(scaled, scaled)) / dim, NARROWEST**2)
    unusual = _unusual_directions(scaled, weights, count)
    centre = _denoised_mean(mean, variance / count, normals)
    centre = centre + unusual @ ((mean - centre) @ unusual)
    span = np.column_stack([unusual, centre]) if centre.any() else unusual
    basis = np.linalg.qr(span)[0]
    along = (points - centre) @ basis
    variances, turn = np.linalg.eigh((along.T * weights) @ along)
    axes = basis @ turn
    # A direction chosen for being narrow is less so on fresh points.
    chosen = 1 / (1 - min(dim / count, 0.5)) if unusual.size else 1.0
    margin = np.where(variances < variance / 2, 1.15 * chosen, 1.0) * (1 + 2 / count)
    spreads = np.sqrt(np.maximum(variances, NARROWEST**2)) * margin
    return Gaussian(axes, centre @ axes, spreads, *_radial_law(points, weights, count, axes))


def fit_shell(points: Floats, weights: Floats, count: float) -> Gaussian:
    """A part that favours no direction, and matches the points' distance from the origin."""
    centred = Gaussian.scaled(points.shape[1], 1.0)
    scale, sharpness = _radial_law(points, weights, count, centred.axes)
    return replace(centred, scale=scale, sharpness=sharpness)


def widest_direction(scaled: Floats) -> Floats:
    """The first principal axis of centred rows, roughly."""
    return _leading_spectrum(scaled, 3)[1][:, -1]


def _denoised_mean(mean: Floats, noise: float, normals: Floats) -> Floats:
    """`denoise`, but towards the nearest of the unit rows ``normals``, if one is near."""
    known = np.zeros_like(mean)
    if len(normals):
        nearest = normals[np.argmax(normals @ mean)]
        if nearest @ mean > 0.7 * np.linalg.norm(mean):
            # An error in a precise normal costs more than an offset from it that is overlooked.
            known, noise = nearest * (nearest @ mean), 1.5 * noise
    return known + denoise(mean - known, noise)


def _unusual_directions(scaled: Floats, weights: Floats, count: float) -> Floats:
    """Principal axes whose variance lies outside the Marchenko-Pastur range of pure noise."""
    dim = scaled.shape[1]
    ratio = (math.sqrt(dim) + 1) / math.sqrt(count)
    if dim <= FULL_SPECTRUM:
        variances, directions = np.linalg.eigh(scaled.T @ scaled)
        typical = np.median(variances) if ratio < 0.7 else variances.mean()
    else:
        variances, directions = _leading_spectrum(scaled, 8)
        typical = np.vdot(scaled, scaled) / dim
    # One heavy point alone makes a direction look wide.
    high = max((1 + ratio) ** 2, 1 + 1.5 * weights.max() * dim) * 1.1
    low = 0.85 * (1 - ratio) ** 2 if ratio < 0.8 else 0.0
    relative = np.maximum(variances, NARROWEST**2) / max(typical, NARROWEST**2)
    unusual = np.flatnonzero((relative > high) | (relative < low))
    ranked = unusual[np.argsort(-np.abs(np.log(relative[unusual])), kind="stable")]
    return directions[:, ranked[:MOST_AXES]]


def _leading_spectrum(scaled: Floats, size: int) -> tuple[Floats, Floats]:
    """The largest variances, rising, and their axes: subspace iteration from the longest rows."""
    basis = scaled[np.argsort(squared_norms(scaled))[-size:]].T
    for _ in range(3):
        basis = np.linalg.qr(((scaled @ basis).T @ scaled).T)[0]
    along = scaled @ basis
    variances, turn = np.linalg.eigh(along.T @ along)
    return variances, basis @ turn


def _radial_law(points: Floats, weights: Floats, count: float, axes: Floats) -> tuple[float, float]:
    """The scale and sharpness of what the axes leave."""
    rest = axes.shape[0] - axes.shape[1]
    if not rest:
        return 1.0, 1.0
    left = squared_norms(points) - squared_norms(points @ axes)
    mean = max(float(weights @ left), rest * NARROWEST_SCALE**2)
    # Axes fitted to these very points took more than their share of the variance.
    scale = math.sqrt(mean / rest * (1 + 1 / count))
    if abs(scale**2 - 1) < 2 * math.sqrt(2 / (rest * count)) + 1 / count:
        scale = 1.0
    spread = max(float(weights @ (left - mean) ** 2), mean**2 / SHARPEST)
    sharpness = (
        2 * mean**2 / (rest * spread) / (1.4 + 20 / min(count, effective_sample_size(weights)))
    )
    if sharpness < 1.3:
        return scale, 1.0
    return math.sqrt(mean / rest), sharpness
