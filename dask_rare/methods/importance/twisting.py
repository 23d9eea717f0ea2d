"""Exponential twisting of independent inputs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.methods.geometry import effective_count
from dask_rare.methods.importance.adaptive import Adaptive, Fitter
from dask_rare.methods.importance.mixtures import Members, MixtureFitter
from dask_rare.methods.importance.shrinkage import denoised, nearest
from dask_rare.methods.importance.tilts import tilts_of
from dask_rare.models.inputs import Inputs
from dask_rare.records import record

#: An input needs a twist once its normal score must move this far, beyond doubt.
_NEEDED_SHIFT = 1.0


@dataclass(frozen=True)
class Twisting(Adaptive):
    """Multiply each independent input's density by ``exp(twist * x)``, and find the twists.

    The method for sums of light-tailed inputs, continuous or discrete (Siegmund, 1976). Rounds of
    draws raise the twists until the event is neither rare nor certain, and then choose those with
    the least second moment. ``result.details["twist"]`` holds one for each input.

    A tail without a moment generating function, such as a lognormal's upper one, cannot be twisted
    towards. An event that needs it raises ``ValueError``.

    Parameters
    ----------
    n, pilot, keep
        As for `CrossEntropy`.

    Examples
    --------
    >>> import dask_rare as dr
    >>> from scipy import stats
    >>> claims = dr.Model(lambda x: x.sum(axis=1), [stats.poisson(2)] * 10)
    >>> result = dr.estimate(claims >= 50, dr.Twisting(), rel_error=0.02, seed=1)
    >>> bool(abs(result.value / stats.poisson.sf(49, 20) - 1) < 0.08)
    True
    """

    def _fitter(self, run: Run) -> Fitter:
        members = Twists(run.subject.inputs, strict=run.question.kind == "probability")
        return MixtureFitter(members, least_variance=True)


@record("importance_twist")
@dataclass(frozen=True)
class Twist:
    """The ``twists`` of the standardised inputs, and the ``means`` that they were fitted to."""

    twists: Floats
    means: Floats
    log_normaliser: float


class Twists(Members):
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
        keys = inputs.names or range(inputs.size)
        self.titles = [f"{key!r} ({law})" for key, law in zip(keys, inputs.marginals, strict=True)]
        self.units = np.array([marginal.scale for marginal in inputs.marginals])
        self.heavy = np.zeros((inputs.size, 2), bool)
        for tilts, group in self.groups:
            self.units[group] *= tilts.unit
            self.heavy[group] = tilts.heavy

    def fit(self, points: Floats, weights: Floats, before: Sequence[Any], arrived: bool) -> Twist:
        values, count = self._values(points), effective_count(weights)
        means = weights @ values
        variances = weights @ (values - means) ** 2 if count > 8 else np.ones(len(means))
        errors = np.sqrt(np.where(variances > 1e-24, variances, 1.0) / count)
        smooth = denoised(means, errors, nearest(means, [part.means for part in before]))
        means = np.clip(smooth, (values.min(axis=0) + means) / 2, (values.max(axis=0) + means) / 2)
        if self.strict:
            self._refuse_heavy(weights @ points, count)
        means[np.where(means > 0, self.heavy[:, 1], self.heavy[:, 0])] = 0.0
        twists, log_normaliser = np.empty(len(means)), 0.0
        for tilts, group in self.groups:
            twists[group] = tilts.twists(means[group], count)
            log_normaliser += float(tilts.log_normalisers(twists[group]).sum())
        return Twist(twists, means, log_normaliser)

    def draw(self, part: Twist, n: int, rng: np.random.Generator) -> Floats:
        points = np.empty((n, len(part.twists)))
        for tilts, group in self.groups if n else ():
            points[:, group] = tilts.draw(part.twists[group], n, rng)
        return points

    def log_ratios(self, parts: Sequence[Twist], points: Floats) -> list[Floats]:
        values = self._values(points)
        return [values @ part.twists - part.log_normaliser for part in parts]

    def details(self, part: Twist) -> dict[str, Any]:
        return {"twist": tuple((part.twists / self.units).tolist())}

    def _values(self, points: Floats) -> Floats:
        values = np.empty(points.shape)
        for tilts, group in self.groups:
            values[:, group] = tilts.values(points[:, group])
        return values

    def _refuse_heavy(self, shifts: Floats, count: float) -> None:
        needed = np.abs(shifts) > _NEEDED_SHIFT + 4 / math.sqrt(count)
        for column in np.flatnonzero(needed & np.where(shifts > 0, *self.heavy.T[::-1])):
            tail = "upper" if shifts[column] > 0 else "lower"
            raise ValueError(
                f"The event needs the {tail} tail of input {self.titles[column]}, which is too "
                "heavy to twist: it has no moment generating function. Use CrossEntropy or Auto."
            )
