"""A design point to three decimals in few calls, and the limit state's curvatures there.

The iteration is sequential quadratic programming with Powell's damped BFGS update (Nocedal and
Wright, 2006, chapter 18). Its first step is that of HL-RF. Later ones allow for the curvature seen
so far, so it also converges where HL-RF oscillates.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from dask_rare.arrays import Floats
from dask_rare.sampling.design_points.limit_state import Gradients
from dask_rare.sampling.design_points.lockstep import Asking

_MOST_STEPS, _MOST_HALVINGS = 60, 8
_ALONG, _ACROSS = 1e-3, 5e-3  # deviations left to go; the index feels only the second's square
_LONGEST = 6.0  # deviations in one step: a solver is not sent far out on one gradient's word
_FURTHEST = 38.0  # beyond this index a probability is no float
_DAMPING = 0.2  # Powell's


@dataclass(frozen=True)
class DesignPoint:
    """The ``point``; and the last ``site`` called, with its ``margin`` and ``gradient``."""

    point: Floats
    site: Floats
    margin: float
    gradient: Floats
    step: float
    calls: int


def converged(gradients: Gradients, site: Floats) -> Asking[DesignPoint | None]:
    """The design point from the start ``site``; None if the score is rough, or leads to none."""
    counted = 0
    search, answer = _iteration(gradients, site), None
    while True:
        try:
            points = search.send(answer)  # type: ignore[arg-type]
        except StopIteration as stop:
            return stop.value and DesignPoint(*stop.value, counted)  # type: ignore[call-arg]
        counted += len(points)
        answer = yield points


def _iteration(
    gradients: Gradients, site: Floats
) -> Asking[tuple[Floats, Floats, float, Floats, float] | None]:
    margin = float((yield site[None])[0])
    if not (step := (yield from gradients.suited_step(site, margin))):
        return None
    hessian, gradient = np.eye(len(site)), (yield from gradients.at(site, margin, step))
    for _ in range(_MOST_STEPS):
        if not (slope := float(np.linalg.norm(gradient))) or np.linalg.norm(site) > _FURTHEST:
            return None
        normal, short = gradient / slope, -margin / slope
        across = np.linalg.norm(site - (normal @ site) * normal)
        # Rounded output gives a normal that is good only to about its step.
        if abs(short) < max(_ALONG, step / 10) and across < max(_ACROSS, 2 * step):
            return site + short * normal, site, margin, gradient, step
        pull, push = np.linalg.solve(hessian, np.column_stack([site, normal])).T
        multiplier = (short + normal @ pull) / (normal @ push)
        move = multiplier * push - pull
        move *= min(1.0, _LONGEST / np.linalg.norm(move))
        penalty = 2 * max(abs(multiplier), float(np.linalg.norm(site))) / slope
        for _ in range(_MOST_HALVINGS):
            after = float((yield (site + move)[None])[0])
            if site @ move + move @ move / 2 + penalty * (abs(after) - abs(margin)) < 0:
                break
            move /= 2
        else:
            return None
        turned = yield from gradients.at(site + move, after, step)
        # Far from the limit state the gradient's change shows the score's scale, not a curvature.
        if abs(short) < np.linalg.norm(move) / 2:
            hessian = _updated(hessian, move, move - multiplier * (turned - gradient) / slope)
        site, margin, gradient = site + move, after, turned
    return None


def _updated(hessian: Floats, move: Floats, change: Floats) -> Floats:
    expected = hessian @ move
    curvature = move @ expected
    if move @ change < _DAMPING * curvature:
        share = (1 - _DAMPING) * curvature / (curvature - move @ change)
        change = share * change + (1 - share) * expected
    gained = np.outer(change, change) / (move @ change)
    return hessian + gained - np.outer(expected, expected) / curvature


def curvatures(found: DesignPoint) -> Asking[Floats]:
    """The principal curvatures, from one wave of second differences in the tangent plane.

    They are positive where the event is convex. The step is the root of that for first differences.
    """
    tangents = linalg.null_space(found.gradient[None]).T * (step := math.sqrt(found.step))
    if not (size := len(tangents)):
        return np.empty(0)
    first, second = np.triu_indices(size, 1)
    moves = np.vstack([tangents, tangents[first] + tangents[second]])
    rises = ((yield found.site + np.vstack([moves, -moves])) - found.margin).reshape(2, -1).sum(0)
    hessian = np.diag(rises[:size])
    hessian[second, first] = (rises[size:] - rises[first] - rises[second]) / 2
    return np.linalg.eigvalsh(-hessian / step**2 / np.linalg.norm(found.gradient))
