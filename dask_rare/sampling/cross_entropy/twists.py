"""The family of exponential twists of independent inputs."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.models.inputs import Inputs
from dask_rare.proposals.shrinkage import denoise
from dask_rare.proposals.tuning import FEWEST_POINTS
from dask_rare.records import record
from dask_rare.sampling.cross_entropy import tuning
from dask_rare.sampling.cross_entropy.mixtures import Normals
from dask_rare.stats.geometry import effective_sample_size
from dask_rare.stats.tilting import tilts_of


@record("importance_twist")
@dataclass(frozen=True)
class Twist:
    """The ``twists`` of the standardised inputs, and the ``means`` that they were fitted to."""

    twists: Floats
    means: Floats
    log_normaliser: float


class Twists(Normals):
    """With ``strict``, the need to twist a heavy tail is an error. Otherwise it is left alone."""

    def __init__(self, inputs: Inputs, strict: bool) -> None:
        if inputs.marginals is None:
            other = "CrossEntropy" if inputs.standard else "Splitting"
            raise ValueError(
                f"Twisting needs independent inputs given as SciPy distributions. Use {other}."
            )
        self.strict, columns = strict, dict[str, list[int]]()
        for column, marginal in enumerate(inputs.marginals):
            columns.setdefault(marginal.shape, []).append(column)
        self.groups = [(tilts_of(inputs.marginals[c[0]]), np.array(c)) for c in columns.values()]
        keys = [inputs.names[i] if inputs.names else i for i in inputs.coordinate_columns]
        self.titles = [f"{key!r} ({law})" for key, law in zip(keys, inputs.marginals, strict=True)]
        self.units = np.array([marginal.scale for marginal in inputs.marginals])
        self.heavy = np.zeros((inputs.dim, 2), bool)
        for tilts, group in self.groups:
            self.units[group] *= tilts.unit
            self.heavy[group] = tilts.heavy

    def fit(self, points: Floats, weights: Floats, at_target: bool) -> Twist:
        values, count = self.values(points), effective_sample_size(weights)
        means = weights @ values
        variances = weights @ (values - means) ** 2
        is_known = (variances > 1e-24) & (count > FEWEST_POINTS)
        errors = np.sqrt(np.where(is_known, variances, 1.0) / count)
        smooth = errors * denoise(means / errors, 1.0)
        means = np.clip(smooth, (values.min(axis=0) + means) / 2, (values.max(axis=0) + means) / 2)
        if self.strict and count >= FEWEST_POINTS:  # fewer may be outliers of a defensive law
            self._refuse_heavy(weights @ points, count)
        means[np.where(means > 0, self.heavy[:, 1], self.heavy[:, 0])] = 0.0
        twists, log_normaliser = np.empty(len(means)), 0.0
        for tilts, group in self.groups:
            twists[group] = tilts.twists(means[group], count)
            log_normaliser += float(tilts.log_normalisers(twists[group]).sum())
        return Twist(twists, means, log_normaliser)

    def law(self, component: Twist) -> "_Twisted":
        return _Twisted(self, component, len(component.twists))

    def details(self, component: Twist) -> dict[str, Any]:
        return {"twist": tuple((component.twists / self.units).tolist())}

    def values(self, points: Floats) -> Floats:
        values = np.empty(points.shape)
        for tilts, group in self.groups:
            values[:, group] = tilts.values(points[:, group])
        return values

    def _refuse_heavy(self, shifts: Floats, count: float) -> None:
        needed = np.abs(shifts) > tuning.NEEDED_SHIFT + tuning.SHIFT_ERRORS / math.sqrt(count)
        for column in np.flatnonzero(needed & np.where(shifts > 0, *self.heavy.T[::-1])):
            tail = "upper" if shifts[column] > 0 else "lower"
            raise ValueError(
                f"The event needs the {tail} tail of input {self.titles[column]}, which is too "
                "heavy to twist: it has no moment generating function. Use CrossEntropy or Auto."
            )


@dataclass(frozen=True)
class _Twisted:
    """A twist has the tails of the inputs' own law, and needs no defensive copy."""

    family: Twists
    twist: Twist
    dim: int

    def draw_defended(self, n: int, rng: np.random.Generator) -> Floats:
        points = np.empty((n, self.dim))
        for tilts, group in self.family.groups:
            points[:, group] = tilts.draw(self.twist.twists[group], n, rng)
        return points

    def log_ratio(self, points: Floats, norms: Floats) -> Floats:
        return self.family.values(points) @ self.twist.twists - self.twist.log_normaliser
