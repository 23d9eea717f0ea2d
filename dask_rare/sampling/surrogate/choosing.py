"""Choose the points that teach the surrogate: a wide first design, and then batches."""

import numpy as np
from scipy import special, stats

from dask_rare.arrays import Array, Floats
from dask_rare.engine.run import Run
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.sampling.surrogate import tuning
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.sampling.surrogate.pool import Pool
from dask_rare.stats.geometry import unit_rows


def first_design(n: int, dim: int, rng: np.random.Generator) -> Floats:
    """A Latin hypercube of normals, at scales up to one that reaches a rare event."""
    normals = special.ndtri(stats.qmc.LatinHypercube(dim, rng=rng).random(n))
    widest = 1 + (tuning.WIDEST - 1) * min(2 / dim, 1) ** 0.35
    scales = widest * np.sqrt(np.linspace(0.3, 1.3, n))
    return (normals * scales[:, None]).clip(-tuning.FIRST_LIMIT, tuning.FIRST_LIMIT)


def doubts(certainties: Floats) -> Floats:
    """The logarithm of the chance that a predicted sign is wrong."""
    return np.log(np.maximum(special.stdtr(tuning.LINK_DF, -np.abs(certainties)), 1e-300))


def near_the_limit_state(run: Run, emulator: Emulator, pool: Pool, n: int) -> Floats:
    """Points that do most for the probability that may be misclassified."""
    rng = run.rng()
    normal = special.log_ndtr(-np.abs(pool.certainties) / 1.5)
    merits = (
        np.logaddexp(
            normal,
            doubts(pool.certainties)
            + np.minimum(0, np.median(pool.log_weights) + 3 - pool.log_weights),
        )
        + pool.log_weights
    )
    size = min(max(tuning.CANDIDATES, 2 * n), len(merits))
    rows = np.sort(np.argsort(merits + rng.gumbel(size=len(merits)))[-size:])
    weights = np.exp(np.minimum(merits[rows] - np.median(merits[rows]), 3.0))
    return _spread_out(emulator, pool.points(run, rows), pool.deciders[rows], weights, n)


def exploring(
    rng: np.random.Generator, emulator: Emulator, dim: int, beta: float, n: int
) -> Floats:
    """Points a little further out than the event, where the surrogate is least sure of safety."""
    directions = unit_rows(rng.standard_normal((2 * tuning.CANDIDATES, dim)))
    radii = (beta + rng.uniform(0, 1.5, len(directions))) * max(dim / 3, 1) ** 0.35
    points = (directions * radii[:, None]).clip(-beta - 1.5, beta + 1.5)
    _, certainties, deciders = emulator.predict(points)
    rows = np.argsort(np.where(certainties < 0, -certainties, np.inf))[: max(tuning.CANDIDATES, n)]
    weights = 1 / (1 + certainties[rows] ** 2)
    return _spread_out(emulator, points[rows], deciders[rows], weights, n)


def _spread_out(
    emulator: Emulator, points: Floats, deciders: Array, weights: Floats, n: int
) -> Floats:
    """Greedily, the points that take most from the weighted, relative variances of all.

    A pick's effect on the variances needs no call: this is a pivoted Cholesky factorisation.
    """
    design, matrix = emulator.features(points), np.zeros((len(points),) * 2)
    for index, margin in enumerate(emulator.margins):
        if len(rows := np.flatnonzero(deciders == index)):
            matrix[np.ix_(rows, rows)] = margin.process.covariance(design[rows])
    scales = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    matrix, chosen = np.clip(matrix / scales / scales[:, None], -1, 1), np.zeros(len(points), bool)
    for _ in range(min(n, len(points))):
        variances = np.abs(matrix.diagonal()) + 1e-6
        best = np.where(chosen, -1, weights @ matrix**2 / variances).argmax()
        matrix -= np.outer(matrix[best], matrix[best] / variances[best])
        chosen[best] = True
    return points[chosen]


def most_telling(parts: Floats, levels: Floats) -> Array:
    """The rows of known calls to learn from: those nearest the event, and some others."""
    if len(parts) <= tuning.MOST_KNOWN:
        return np.arange(len(parts))
    with np.errstate(over="ignore"):
        gaps = np.where(np.isfinite(levels), np.abs(parts - levels), -parts)
    order = np.argsort(
        stats.rankdata(np.nan_to_num(gaps, nan=np.inf), axis=0).min(axis=1), kind="stable"
    )
    half = tuning.MOST_KNOWN // 2
    return np.sort([*order[:half], *order[np.linspace(half, len(order) - 1, half).astype(int)]])


def drawn_in(inputs: Inputs, points: Floats) -> Floats:
    """A value on the bound of its law lies far out in normal space; as near a point serves."""
    if not len(points):
        return points
    near = points.clip(-tuning.FIRST_LIMIT, tuning.FIRST_LIMIT)
    x, y = (inputs.to_physical(rows, unheard) for rows in (points, near))
    is_same = (np.abs(x - y) <= 1e-4 * np.ptp(x, axis=0)).all(axis=1)
    return np.where(is_same[:, None], near, points)
