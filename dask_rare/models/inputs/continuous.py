"""The choice of a map for a continuous law with no closed form, and the maps of last resort."""

import numpy as np
from scipy.special import log_ndtr, ndtr

from dask_rare.arrays import Floats
from dask_rare.models.inputs.laws import Law
from dask_rare.models.inputs.quantiles import Quantiles, attempt
from dask_rare.models.inputs.stretched import Axis
from dask_rare.models.inputs.table import tabulate

# Normal scores at which a quantile function is checked: densest where 1 - cdf runs out of digits.
_DISTANCES = np.array([1, 2, 3, 4, 5, 6, 6.5, 7, 7.5, 8, 10, 13, 16, 20, 25, 30, 37])


class Direct(Quantiles):
    """The law's own quantile function, as far out as its distribution function confirms it."""

    # SciPy's solver can take very long where it fails, so distances are tried one at a time.
    _batches = len(_DISTANCES)

    def __init__(self, law: Law) -> None:
        super().__init__(law)
        self.reach = -self._confirmed(-1), self._confirmed(1)

    def from_normal(self, u: Floats) -> Floats:
        return self._invert(np.clip(u, *self.reach))

    def _invert(self, u: Floats) -> Floats:
        return self.law.from_normal(u)

    def _confirmed(self, side: int) -> float:
        reached, end = 0.0, self.law.support[side > 0]
        for distances in np.array_split(_DISTANCES, self._batches):
            x = attempt(self._invert, side * distances)
            tails = attempt(lambda x: self.law.call("sf" if side > 0 else "cdf", x), x)
            at_end = np.isfinite(end) & (np.abs(x - end) <= 1e-13 * abs(end) + 1e-280)
            agrees = at_end | (np.abs(tails / ndtr(-distances) - 1) < 1e-3)
            reached = float(distances[np.logical_and.accumulate(agrees)].max(initial=reached))
            if not agrees.all():
                break
        return reached


class Bisection(Direct):
    """Quantiles found by bisection, on the logarithm of the law's nearer tail."""

    _batches = 1

    def __init__(self, law: Law, axis: Axis) -> None:
        self._axis = axis
        super().__init__(law)

    def _invert(self, u: Floats) -> Floats:
        x, axis = np.empty(u.shape), self._axis
        for side, method, chosen in (1, "logsf", u > 0), (-1, "logcdf", u <= 0):
            if not chosen.any():
                continue
            target = log_ndtr(-np.abs(u[chosen]))
            near = np.full(target.shape, axis.stretch(np.array(axis.centre)))
            for stride in side * 2.0 ** np.arange(9, -50, -1):
                with np.errstate(over="ignore"):
                    tail = self.law.call(method, axis.restore(near + stride))
                # A formula that overflows far out may give any value, but seldom a small tail.
                near[(tail > target) & (tail < -0.69)] += stride
            x[chosen] = axis.restore(near)
        return x


def invert(law: Law) -> Quantiles:
    """A table if the density gives one, or else the slow map that reaches furthest."""
    marks = attempt(law.from_normal, np.array([-4.0, -2, -0.7, 0, 0.7, 2, 4]))
    low, high = law.support
    if law.is_costly or not (low < marks[2] < marks[3] < min(marks[4], high) < np.inf):
        return Direct(law)
    axis = Axis(low, high, marks[3], marks[4] - marks[2])
    if law.has_density and (table := tabulate(law, axis, marks)):
        return table
    maps: list[Quantiles] = [Direct(law)] if law.has_quantiles or not law.has_tails else []
    if law.has_tails:
        maps.append(Bisection(law, axis))
    return max(maps, key=lambda found: found.reach[1] - found.reach[0])
