"""The limit state near a point: its normal, where a line crosses it, and its likeliest point."""

import numpy as np
from scipy import linalg, optimize, special

from dask_rare.arrays import Floats
from dask_rare.proposals.shrinkage import denoise
from dask_rare.sampling.design_points import tuning
from dask_rare.sampling.design_points.lockstep import HUGE, Asking
from dask_rare.stats.geometry import unit_rows


def extended(basis: Floats, direction: Floats) -> Floats:
    """The orthonormal rows of ``basis``, and one more if the unit ``direction`` lies off them."""
    off = direction - (basis @ direction) @ basis
    length = np.linalg.norm(off)
    return np.vstack([basis, off / length]) if length > tuning.NEW_DIRECTION else basis


class Gradients:
    """Forward differences, which remember the ``span`` of all the gradients so far.

    A score often varies in a few directions only: its active subspace (Constantine, 2015). So
    differences are first taken along the span, and along two random directions off it. All the
    inputs are moved only if those two show a slope.
    """

    def __init__(self, span: Floats, rng: np.random.Generator) -> None:
        self.span, self.rng = span, rng

    def suited_step(self, site: Floats, margin: float) -> Asking[float]:
        """The shortest step over which the score is straight; 0 if it is flat or rough on all."""
        direction = unit_rows(self.rng.standard_normal((1, len(site))))
        lengths = np.outer(tuning.STEPS, [1, tuning.ODD_RATIO]).reshape(-1, 1)
        near, far = ((yield site + lengths * direction) - margin).reshape(-1, 2).T
        is_straight = np.abs(far - tuning.ODD_RATIO * near) < tuning.STRAIGHT * np.abs(far)
        return tuning.STEPS[is_straight.argmax()] if is_straight.any() else 0.0

    def at(self, site: Floats, margin: float, step: float) -> Asking[Floats]:
        """The gradient; 0 where the score is flat, or fails."""
        span, dim = self.span, len(site)
        if 0 < len(span) < dim / 2 - 3:
            others = self.rng.standard_normal((2, dim))
            others = unit_rows(others - others @ span.T @ span)
            slopes = _slopes((yield site + step * np.vstack([span, others])), margin, step)
            along, off = slopes[:-2], np.mean(slopes[-2:] ** 2) * (dim - len(span))
            if off <= tuning.NEW_DIRECTION**2 * (along @ along):
                return along @ span
        gradient = _slopes((yield site + step * np.eye(dim)), margin, step)
        self.span = extended(self.span, unit_rows(gradient[None])[0])
        return gradient

    def by_regression(self, site: Floats) -> Asking[Floats]:
        """For a rough score, the direction in which it rises over draws about ``site``."""
        size = tuning.CLOUD_PER_INPUT * len(site) + tuning.LEAST_CLOUD
        points = site + self.rng.standard_normal((size, len(site)))
        return rising_direction(points, (yield points))


def _slopes(margins: Floats, margin: float, step: float) -> Floats:
    """A difference to a failed or infinite score counts as no slope."""
    is_finite = (np.abs(margins) < HUGE / 1e10) & (abs(margin) < HUGE / 1e10)
    return np.where(is_finite, margins - margin, 0.0) / step


def rising_direction(points: Floats, scores: Floats) -> Floats:
    """The unit direction that best orders the scores; 0 if none stands out from the noise.

    It is a regression on their ranks, so heavy tails, ties and infinite scores do no harm.
    """
    n, dim = points.shape
    groups, sizes = np.unique(scores, return_inverse=True, return_counts=True)[1:]
    if len(sizes) < 2:
        return np.zeros(dim)
    centred = points - points.mean(axis=0)
    factor = linalg.cho_factor(centred.T @ centred, check_finite=False)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    ordered = special.ndtri((np.arange(n) + 0.5) / n)
    for _ in range(3):
        # The score's monotone distortion is undone by giving each rank its last fitted value.
        response = (np.bincount(owners, ordered) / sizes)[groups]
        slope = linalg.cho_solve(factor, response @ centred, check_finite=False)
        ordered = np.sort(fitted := centred @ slope)
    residual = float(((response - fitted) ** 2).sum()) / (n - dim - 1)
    return unit_rows(denoise(slope, residual / (n - dim))[None])[0]


def nearest_point(normals: Floats, offsets: Floats) -> tuple[Floats, Floats] | None:
    """The point of least norm with ``normals @ point >= offsets``, and its Lagrange multipliers.

    With one half-space that is the step of Hasofer, Lind, Rackwitz and Fiessler (HL-RF). The
    solution by non-negative least squares is that of Lawson and Hanson (1974).
    """
    system = np.vstack([normals.T, offsets])
    target = np.eye(1, len(system), len(system) - 1)[0]
    weights = optimize.nnls(system, target)[0]
    residual = system @ weights - target
    if residual[-1] > -1e-4:  # they have no common point within a hundred deviations
        return None
    return -residual[:-1] / residual[-1], -weights / residual[-1]


def crossing(
    miss: Floats, missed_by: float, hit: Floats, margin: float
) -> Asking[tuple[Floats, Floats, float]]:
    """Narrow a bracket of the limit state: a last miss, the first hit, and that hit's margin.

    The secant is quick on a smooth score. The even points serve where the miss's score belongs to
    another mode.
    """
    for _ in range(tuning.MOST_BRACKETINGS):
        secant = missed_by / (missed_by - margin)
        shares = np.unique(np.clip([1 / 3, 2 / 3, secant - 0.01, secant + 0.01], 0.005, 0.995))
        points = miss + shares[:, None] * (hit - miss)
        margins = np.concatenate([[missed_by], (yield points), [margin]])
        points, first = np.vstack([miss, points, hit]), int((margins >= 0).argmax())
        (miss, hit), (missed_by, margin) = (
            points[first - 1 : first + 1],
            margins[first - 1 : first + 1],
        )
        if np.linalg.norm(hit - miss) < tuning.BRACKET:
            break
    return miss, hit, margin
