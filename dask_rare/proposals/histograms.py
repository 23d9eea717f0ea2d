"""A product proposal, with a histogram for each input.

It suits counts, sums and maxima, where any few of many inputs may be large. Such an event has far
too many modes to give each a normal law.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.proposals import tuning
from dask_rare.proposals.tuning import BIN_WIDTH, HALF_BINS, LOOSE_SHARE
from dask_rare.records import record

CENTRES = (np.arange(-HALF_BINS, HALF_BINS) + 0.5) * BIN_WIDTH
EDGES = np.concatenate([[-np.inf], np.arange(1 - HALF_BINS, HALF_BINS) * BIN_WIDTH, [np.inf]])
# Each bin is handled through the nearer tail, which keeps its precision.
_OUTER = special.ndtr(-np.maximum(np.abs(EDGES[:-1]), np.abs(EDGES[1:])))
MASSES = special.ndtr(-np.minimum(np.abs(EDGES[:-1]), np.abs(EDGES[1:]))) - _OUTER


def _bins(points: Floats) -> Array:
    return np.clip(points / BIN_WIDTH + HALF_BINS, 0, 2 * HALF_BINS - 1).astype(np.intp)


@record("histograms")
@dataclass(frozen=True)
class Histograms:
    """Independent coordinates, each a standard normal reweighted bin by bin.

    Coordinate ``j`` falls into the bins with the probabilities in row ``groups[j]`` of ``tables``.
    """

    groups: Array
    tables: Floats

    @property
    def dim(self) -> int:
        return len(self.groups)

    @property
    def centre(self) -> Floats:
        return (self.tables @ CENTRES)[self.groups]

    @property
    def parameters(self) -> float:
        """Roughly the number of free parameters, for Akaike's criterion."""
        return tuning.TABLE_PARAMETERS * len(self.tables)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        bins = np.empty((n, self.dim), dtype=np.intp)
        for group, table in enumerate(self.tables):
            members = np.flatnonzero(self.groups == group)
            # Counts and a shuffle are several times faster than a search for each draw.
            drawn = np.repeat(np.arange(len(table)), rng.multinomial(n * len(members), table))
            bins[:, members] = rng.permutation(drawn).reshape(n, len(members))
        tails = _OUTER[bins] + MASSES[bins] * (1 - rng.random(bins.shape))
        return special.ndtri(tails) * np.where(bins < HALF_BINS, 1.0, -1.0)

    def loosened(self) -> "Histograms":
        """A defensive copy: each histogram mixed with a unit normal, and with the average one.

        So in each draw a few coordinates have variance 1 again, or behave like another group's.
        """
        sizes = np.bincount(self.groups)
        freed = np.minimum(tuning.FREED / np.sqrt(sizes), tuning.MOST_FREED)[:, None]
        average = sizes @ self.tables / self.dim
        distance = float(sizes @ np.abs(self.tables - average).sum(axis=1))
        traded = 1 / max(distance, tuning.LEAST_TRADE)
        tables = (1 - freed) * self.tables + freed * _unit_normal(self.tables @ CENTRES[:, None])
        return Histograms(self.groups, (1 - traded) * tables + traded * average)

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        """Draws of this law, and then of its defensive copy."""
        loose = rng.binomial(n, LOOSE_SHARE)
        return np.concatenate([self.draw(n - loose, rng), self.loosened().draw(loose, rng)])

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        """The logarithm of the density of `draw_defended` over the inputs'."""
        cells = _bins(points) + 2 * HALF_BINS * self.groups
        fitted, loose = (
            np.log(law.tables / MASSES).take(cells).sum(axis=1) for law in (self, self.loosened())
        )
        return np.logaddexp(fitted + np.log1p(-LOOSE_SHARE), loose + np.log(LOOSE_SHARE))


def _unit_normal(mean: Floats) -> Floats:
    """The bins' probabilities under a normal law that is shifted to about ``mean``."""
    tilt = mean * CENTRES
    tilted = MASSES * np.exp(tilt - tilt.max(axis=-1, keepdims=True))
    return tilted / tilted.sum(axis=-1, keepdims=True)


def fit_histograms(points: Floats, weights: Floats, count: float) -> Histograms:
    """Smoothed histograms of weighted points, shared by coordinates that look alike."""
    means, squares = weights @ points, weights @ points**2
    spread = max(float(np.mean(squares - means**2)), tuning.LEAST_VARIANCE)
    tails = max(float(np.mean(weights @ (points**2 - squares) ** 2)), tuning.LEAST_VARIANCE)
    labels = np.column_stack([_labels(means, spread / count), _labels(squares, 2 * tails / count)])
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    sizes = np.bincount(groups)
    cells = (_bins(points) + 2 * HALF_BINS * groups).ravel()
    totals = np.bincount(cells, np.repeat(weights, len(groups)), 2 * HALF_BINS * len(sizes))
    seen = totals.reshape(len(sizes), -1) / sizes[:, None]
    tables = [_smoothed(row, n, len(groups)) for row, n in zip(seen, count * sizes, strict=True)]
    return Histograms(groups, np.array(tables))


def _labels(values: Floats, noise: float) -> Floats:
    """Group labels that differ only where the values differ by several standard errors."""
    distance = (values - np.median(values)) / np.sqrt(noise)
    is_typical = np.abs(distance) < tuning.SAME_WITHIN
    return np.where(is_typical, 0.0, np.round(distance / tuning.GROUP_WIDTH))


def _smoothed(seen: Floats, count: float, dim: int) -> Floats:
    """A histogram, shrunk towards a normal law by as much as their difference could be noise."""
    normal = _unit_normal(seen @ CENTRES)
    deviance = 2 * count * special.rel_entr(seen, normal).sum()
    shrink = min(1.0, np.count_nonzero(seen) / max(deviance, 1e-9) + tuning.LEAST_SHRINKAGE / dim)
    # The floor lets any one coordinate go anywhere in a wide range, however unlikely that looked.
    floor = np.exp(-0.5 * (CENTRES / tuning.FLOOR_SD) ** 2)
    table = (1 - shrink) * np.convolve(seen, tuning.KERNEL, "same") + shrink * normal
    table += tuning.FLOOR_SHARE / dim * floor / floor.sum()
    return table / table.sum()
