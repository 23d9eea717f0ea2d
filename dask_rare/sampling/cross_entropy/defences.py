"""Wide laws that bound a mixture's weights (Hesterberg, 1995).

They keep visiting the regions that a search has lost, so that it finds them again, or else the
weights show that it has not.
"""

import math
from collections.abc import Sequence

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.sampling.cross_entropy.denoising import denoised
from dask_rare.sampling.cross_entropy.normal import Normal
from dask_rare.stats.geometry import effective_sample_size, squared_norms

_MOST_AXES = 12
#: A direction's mark fades by this factor each round, and is forgotten below the second figure.
_FADING, _FAINTEST = 0.9, 0.45


def envelope(points: Floats, weights: Floats) -> Normal:
    """One normal around all the points, wide wherever they are beyond their noise."""
    dim, count = points.shape[1], effective_sample_size(weights)
    offsets = points - (mean := weights @ points)
    moments, directions = np.linalg.eigh((offsets.T * weights) @ offsets)
    noise = max((1 + math.sqrt(dim / count)) ** 2, 1 + 1.5 * dim * weights.max())
    typical = max(float(np.median(moments)), 1.0)
    wide = np.flatnonzero(moments > 1.05 * noise * typical)[-_MOST_AXES:]
    scale = math.sqrt(max(np.delete(moments, wide).mean(), 1.0))
    axes = np.ascontiguousarray(directions[:, wide].T)
    centre = denoised(mean, np.full(dim, math.sqrt(typical / count)), [])
    return Normal(centre, axes, np.sqrt(moments[wide]), scale)


def remembered(marks: Floats | None, directions: Sequence[Floats]) -> Floats:
    """Orthogonal rows that span the directions in which the event has lain, longer if often."""
    rows = [row / (np.linalg.norm(row) or 1.0) for row in directions]
    stacked = np.array(rows if marks is None else [*rows, *(_FADING * marks)])
    _, lengths, axes = np.linalg.svd(stacked, full_matrices=False)
    kept = np.flatnonzero(lengths > _FAINTEST)[:_MOST_AXES]
    return np.ascontiguousarray(np.minimum(lengths[kept, None], 1.5) * axes[kept])


def scaled_sigma(beta: float, dim: int, marks: Floats | None = None) -> Normal:
    """A centred normal that reaches ``beta``: in any direction, or among many, in those marked."""
    origin = np.zeros(dim)
    if marks is None or dim <= _MOST_AXES or not len(marks):
        return Normal.spherical(origin, _reaching(beta, dim))
    axes = marks / np.sqrt(squared_norms(marks))[:, None]
    return Normal(origin, axes, np.full(len(axes), _reaching(beta, len(axes))), 1.0)


def _reaching(beta: float, directions: int) -> float:
    return min(math.sqrt(1 + beta**2 / directions), max(beta / 1.5, 1.0))
