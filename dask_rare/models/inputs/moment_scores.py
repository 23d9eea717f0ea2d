"""Derivatives of the inputs' log-density with respect to each input's mean and deviation.

The mean of such a *score function* over an event is the derivative of its log-probability
(Rubinstein 1986), provided that the parameter leaves the support where it is. With ``z`` the normal
score of an input ``x``, and ``c`` the copula's density, it is

    d log f(x) / dθ + (d log c / dz) (dz / dθ),

where both derivatives by θ are central differences between two members of the input's family.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from dask_rare.arrays import Floats
from dask_rare.models.inputs.base import MomentScores
from dask_rare.models.inputs.laws import ClassicLaw, normal_score
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.moments import SHAPE_RANGES
from dask_rare.models.inputs.reading import probing

_STEP = 1e-4  # in deviations: the error of a difference is near its square, and rounding far less
_HAVE_POLES = ("dgamma", "dweibull")

#: A family's arguments, from two numbers that are both 0 for the input's own law.
_Member = Callable[[float, float], tuple[float, ...]]


class _Undefined(Exception):
    """Says why an input has no score function."""


def moment_scores(
    marginals: Sequence[Marginal],
    scores: Floats,
    slopes: Floats | None = None,
    excluded: Mapping[int, str] | None = None,
) -> MomentScores:
    """At the columns' normal ``scores``, where the copulas' log-density has these ``slopes``."""
    found, reasons = np.full((2, *scores.shape), np.nan), dict(excluded or {})
    groups: dict[str, list[int]] = {}
    for column, marginal in enumerate(marginals):
        if column not in reasons:
            groups.setdefault(marginal.shape, []).append(column)
    for columns in groups.values():
        own = None if slopes is None or not slopes[:, columns].any() else slopes[:, columns]
        try:
            with probing():
                standard = _of_standard(marginals[columns[0]], scores[:, columns], own)
            found[:, :, columns] = standard / [marginals[column].scale for column in columns]
        except _Undefined as reason:
            reasons |= dict.fromkeys(columns, str(reason))
    return MomentScores(
        found[0], found[1], tuple(reasons.get(i, "") for i in range(len(marginals)))
    )


def _of_standard(marginal: Marginal, scores: Floats, slopes: Floats | None) -> Floats:
    """Both score functions, for the law without its location and scale."""
    family, member = _members(marginal)
    if family.name == "norm":
        tilted = scores if slopes is None else scores - slopes
        return np.array([tilted, tilted * scores - 1])

    def moments(first: float, second: float) -> Floats:
        mean, variance = family.stats(*member(first, second))
        return np.array([mean, np.sqrt(variance)])

    steps = _STEP * np.eye(2)
    jacobian = np.transpose([moments(*step) - moments(*-step) for step in steps]) / (2 * _STEP)
    if not (np.isfinite(jacobian).all() and np.linalg.det(jacobian)):
        raise _Undefined("it has no finite mean and deviation")
    low, high = marginal.quantiles.law.support
    x = marginal.quantiles.from_normal(np.ascontiguousarray(scores))
    x = np.clip(x, np.nextafter(low, high), np.nextafter(high, low))
    found = np.empty((2, *scores.shape))
    for index, direction in enumerate(np.linalg.inv(jacobian).T):
        change = _STEP * min(moments(0, 0)[1], 1 / np.abs(direction).max())
        up, down = member(*change * direction), member(*-change * direction)
        rise = family.logpdf(x, *up) - family.logpdf(x, *down)
        if slopes is not None:
            z = [normal_score(family.logcdf(x, *one), family.logsf(x, *one)) for one in (up, down)]
            rise += np.where(slopes == 0, 0.0, slopes * (z[0] - z[1]))
        found[index] = rise / (2 * change)
    return found


def _members(marginal: Marginal) -> tuple[Any, _Member]:
    """The input's family, and those of its laws that have the input's support."""
    law, (low, high) = marginal.quantiles.law, marginal.quantiles.law.support
    if low == high:
        raise _Undefined("it is a constant")
    if law.discrete:
        raise _Undefined("it is discrete, so its mean and deviation cannot change one at a time")
    if not isinstance(law, ClassicLaw) or not (name := law.builtin) or name in _HAVE_POLES:
        raise _Undefined("its law is not of a family whose density is known to change smoothly")
    family, shapes = getattr(stats, name), law.arguments
    if name == "truncnorm":  # the bounds stay, and the normal law between them changes
        return family, lambda a, b: ((low - a) / np.exp(b), (high - a) / np.exp(b), a, np.exp(b))
    if (low, high) == (-np.inf, np.inf):
        return family, lambda a, b: (*shapes, a, np.exp(b))
    if name == "beta":
        return family, lambda a, b: (shapes[0] * np.exp(a), shapes[1] * np.exp(b))
    if name in SHAPE_RANGES and shapes[0] <= SHAPE_RANGES[name][0] * np.exp(_STEP):
        raise _Undefined("it has no finite mean and deviation")
    is_half_line = (low, high) in ((0, np.inf), (-np.inf, 0))
    if is_half_line and len(shapes) == 1 and shapes[0] and name != "erlang":
        return family, lambda a, b: (shapes[0] * np.exp(a), 0.0, np.exp(b))
    if is_half_line and len(shapes) > 1:
        raise _Undefined("a mean and a deviation do not settle the parameters of its family")
    raise _Undefined("to change its mean or its deviation alone would move its support")
