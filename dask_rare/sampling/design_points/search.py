"""The search for the design point of one failure mode, from one start.

It takes HL-RF steps, but keeps the half-spaces of earlier ones, so that it finds a corner too.
Once it has a point in the event it linearises only just inside the limit state, as in the
supporting hyperplane method of Veinott (1967). So it never relies on the score outside the mode,
which may be that of another.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.sampling.design_points import tuning
from dask_rare.sampling.design_points.limit_state import Gradients, crossing, nearest_point
from dask_rare.sampling.design_points.lockstep import Asking
from dask_rare.stats.geometry import squared_norms, unit_rows


@dataclass(frozen=True)
class Outcome:
    """The half-spaces ``normals @ u >= offsets`` that a search ended with, and its nearest ``hit``.

    ``step`` is that of its differences, or 0 if the score is rough. A search that was given up,
    since its mode is known or negligible, is not ``new``.
    """

    normals: Floats
    offsets: Floats
    hit: Floats
    step: float
    new: bool = True


@dataclass(frozen=True)
class Search:
    """No coordinate passes ``limit``. ``is_futile(point)`` says that a step finds nothing new."""

    gradients: Gradients
    limit: float
    is_futile: Callable[[Floats], bool]

    def run(self, start: Floats, margin: float) -> Asking[Outcome | None]:
        """None if no point in the event was found."""
        step = yield from self.gradients.suited_step(start, margin)
        if margin < 0:
            if not (climbed := (yield from self._climb(start, margin, step))):
                return None
            # The descent needs a point well inside, and the climb ends just inside.
            points = np.outer(tuning.RAY_STRIDES[2:], climbed[0]).clip(-self.limit, self.limit)
            margins = np.append(climbed[1], (yield points[1:]))
            start, margin = points[margins.argmax()], margins.max()
        return (yield from self._descend(start, margin, step))

    def _climb(
        self, site: Floats, margin: float, step: float
    ) -> Asking[tuple[Floats, float] | None]:
        """Newton steps from a miss to a hit, each to the nearest point in all the half-spaces."""
        normals, offsets = np.empty((0, len(site))), np.empty(0)
        for _ in range(tuning.MOST_CLIMBS if step else tuning.MOST_ROUGH_STEPS):
            if step:
                gradient = yield from self.gradients.at(site, margin, step)
            else:
                gradient = yield from self.gradients.by_regression(site)
            if not (slope := float(np.linalg.norm(gradient))):
                return None
            normal, distance = gradient / slope, -margin / slope if step else tuning.MARGIN
            others = normals @ normal < tuning.SAME_FACE if step else np.zeros(len(normals), bool)
            normals = np.vstack([normals[others], normal])
            offsets = np.append(offsets[others], normal @ site + min(distance, self.limit))
            if not (nearest := nearest_point(normals, offsets - normals @ site)):
                normals, offsets = normals[-1:], offsets[-1:]
                nearest = normal * min(distance, self.limit), offsets
            points = site + np.outer(tuning.CLIMB_STRIDES, nearest[0])
            if len(normals) > 1:  # a step to a corner ends on a kink, which has no gradient
                points += tuning.UNTIE * self.gradients.rng.standard_normal(points.shape)
            margins = yield (points := points.clip(-self.limit, self.limit))
            if (margins >= 0).any():
                best = int((margins >= 0).argmax())
                return points[best], margins[best]
            # At a kink no stride may gain, and the face beyond it is then the one to learn.
            best = int(margins.argmax()) if margins.max() > margin else 2
            if np.linalg.norm(points[best] - site) < step:
                return None
            site, margin = points[best], margins[best]
        return None

    def _descend(self, inside: Floats, depth: float, step: float) -> Asking[Outcome | None]:
        """From a hit with margin ``depth``, along the limit state towards the origin."""
        normals, offsets = np.empty((0, len(inside))), np.empty(0)
        aim, best, before = 0 * inside, inside, np.inf
        for count in range(tuning.MOST_STEPS):
            bracket, (inside, depth) = yield from self._bracket(aim, inside, depth)
            if bracket is None:  # the event holds the origin
                return Outcome(normals, offsets, 0 * inside, step)
            if count and _is_confirmed(aim, *bracket):
                best = bracket[2]
                break
            miss, site, margin = yield from crossing(*bracket)
            best = site if site @ site < best @ best else best
            if count and abs(np.linalg.norm(site) - np.linalg.norm(aim)) < tuning.CONVERGED:
                break
            normal, offset, is_exact = yield from self._tangent(miss, site, margin, step)
            if step and is_exact and (normals @ normal > 1 - tuning.NEW_DIRECTION**2).any():
                # A known face is the nearest, but another blocks the way. That shows from outside.
                (missed_by,) = yield miss[None]
                gradient = yield from self.gradients.at(miss, missed_by, step)
                if slope := float(np.linalg.norm(gradient)):
                    normal, offset = gradient / slope, float(gradient @ miss - missed_by) / slope
                    offset = min(offset, float(normal @ site))
            if not normal.any() or (count >= tuning.MOST_ROUGH_STEPS and not is_exact):
                step *= is_exact
                break
            if not is_exact and len(normals) and normals[-1] @ normal > tuning.SAME_ROUGH_FACE:
                normal = unit_rows((count * normals[-1] + normal)[None])[0]  # noise averages out
                offset = float(normal @ site)
            # A half-space that leaves out a hit was the tangent of a limit state that curves away.
            holds = (normals @ np.array([site, best]).T).min(axis=1) > offsets - tuning.INSET
            normals = np.vstack([normals[holds & is_exact], normal])
            offsets = np.append(offsets[holds & is_exact], offset)
            inset = np.clip((normals @ inside - offsets) / 2, 0, tuning.INSET)
            if not (nearest := nearest_point(normals, offsets + inset)):
                break
            aim, beta = nearest[0], float(np.linalg.norm(nearest[0]))
            # A step that gained much may gain as much again.
            if (is_exact or count) and self.is_futile(
                aim * (1 - np.clip(before / max(beta, 1e-9) - 1, 0, 0.5))
            ):
                return Outcome(normals, offsets, best, step, new=False)
            if is_exact and np.linalg.norm(best) - beta < tuning.CONVERGED:
                break
            before = beta
        return Outcome(normals, offsets, best, step)

    def _bracket(
        self, aim: Floats, inside: Floats, depth: float
    ) -> Asking[tuple[tuple[Floats, float, Floats, float] | None, tuple[Floats, float]]]:
        """A miss and a hit as near the origin as may be, on the way from it through ``aim``.

        The way goes on along the ray, or else turns towards ``inside``. Also a new such point.
        """
        ray = np.outer([0, *tuning.RAY_STRIDES] if aim.any() else [0], aim)
        ray = ray.clip(-self.limit, self.limit)
        turn = min(len(ray), 4) - 1  # the place of ``aim`` itself
        shares = tuning.RETREATS if aim.any() else tuning.RAY_STRIDES[:2]
        points = np.vstack([ray, ray[turn] + np.outer(shares, inside - ray[turn])])
        margins = np.append((yield points), depth)
        points = np.vstack([points, inside])
        if margins[0] >= 0:
            return None, (inside, depth)
        hits = np.flatnonzero(margins >= 0)
        near = hits[0] if hits[0] >= len(ray) else hits[squared_norms(points[hits]).argmin()]
        near = hits[0] if margins[near - 1] >= 0 or near == len(ray) else near
        last = turn if near == len(ray) else near - 1
        on_ray = hits[hits < len(ray)]
        deep = on_ray[margins[on_ray].argmax()] if len(on_ray) else -1
        return (points[last], margins[last], points[near], margins[near]), (
            points[deep],
            margins[deep],
        )

    def _tangent(
        self, miss: Floats, site: Floats, margin: float, step: float
    ) -> Asking[tuple[Floats, float, bool]]:
        """The limit state's normal and offset between a miss and a hit, and if they are exact."""
        gap = site - miss
        if step:
            gradient = yield from self.gradients.at(site, margin, step)
            slope = float(np.linalg.norm(gradient))
            if slope and margin < 2 * slope * max(float(np.linalg.norm(gap)), step):
                return gradient / slope, float(gradient @ site - margin) / slope, True
        # The score jumps here. If a discrete input is the cause, it alone leaves the event.
        left = np.flatnonzero((yield site - np.diag(gap)) < 0)
        if len(left) == 1:
            normal = np.sign(gap) * (np.arange(len(site)) == left[0])
            return normal, float(normal @ site), True
        normal = yield from self.gradients.by_regression(site)
        return normal, float(normal @ site), False


def _is_confirmed(aim: Floats, miss: Floats, missed_by: float, hit: Floats, margin: float) -> bool:
    """Whether ``aim`` is the hit, and the secant puts the limit state just before it."""
    behind = np.linalg.norm(hit - miss) * margin / (margin - missed_by)
    return bool(margin > 0 and behind < tuning.CONVERGED and np.array_equal(hit, aim))
