"""The member of a family that has a given mean and deviation."""

import math
from typing import Any

import numpy as np
from scipy import optimize, stats

from dask_rare import checks
from dask_rare.models.inputs.laws import builtin_name
from dask_rare.models.inputs.reading import CONSTANT, probing

#: Families on (0, inf) with one shape, which sets the coefficient of variation. Between these
#: shapes it is finite and monotonic, and SciPy computes it to several digits.
SHAPE_RANGES = {
    "chi2": (1e-6, 1e18),
    "fisk": (2 + 1e-9, 1e5),
    "gamma": (1e-300, 1e300),
    "invgamma": (2 + 1e-9, 1e18),
    "invgauss": (1e-18, 1e6),
    "invweibull": (2 + 1e-9, 1e5),
    "lognorm": (1e-300, 25.0),
    "lomax": (2 + 1e-9, 1e5),
    "nakagami": (1e-6, 1e6),
    "weibull_min": (0.02, 1e5),
}
_DIGITS = 11  # kept of a shape that is solved for, so that every machine finds the same law
_AGREEMENT = 1e-3  # between a deviation that is given, and the one that the mean has settled


def from_moments(
    family: Any, *, mean: float, std: float | None = None, cov: float | None = None
) -> Any:
    """The law of a family with this mean, and this deviation or coefficient of variation.

    Parameters
    ----------
    family : SciPy family
        Such as ``stats.norm``, ``lognorm``, ``gumbel_r``, ``weibull_min``, ``gamma``, ``uniform``,
        ``expon``, ``logistic`` or ``invweibull`` (Fréchet). Positive families start at 0, and
        ``beta`` lies between 0 and 1.
    mean : float
        In the input's own units, also for a lognormal law.
    std : float, optional
        The standard deviation. Zero makes a constant.
    cov : float, optional
        In place of ``std``, the coefficient of variation ``std / abs(mean)``. A family that the
        mean alone settles, such as ``expon``, needs neither.

    Returns
    -------
    frozen SciPy distribution

    Raises
    ------
    ValueError
        If no law of the family has these moments, or several do.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> strength = dr.from_moments(stats.lognorm, mean=300, cov=0.1)
    >>> print(f"{strength.mean():.1f} {strength.std():.1f} {strength.ppf(0.05):.1f}")
    300.0 30.0 253.3
    """
    family, name = _read_family(family)
    if not math.isfinite(mean := checks.number("mean", mean)):
        raise ValueError(f"mean must be finite, not {mean}")
    if (std := _deviation(mean, std, cov)) == 0:
        return stats.rv_discrete(name=CONSTANT, values=([mean], [1.0]))()
    if family.numargs and name not in (*SHAPE_RANGES, "beta"):
        raise ValueError(
            f"A mean and a deviation do not settle a {name} law, which has {family.shapes} beside "
            f"its location and scale. Give its parameters: stats.{name}(...)"
        )
    is_positive = (family.a, family.b) == (0, np.inf)
    if is_positive and mean <= 0:
        raise ValueError(f"A {name} law starts at 0, so its mean must be positive, not {mean:g}")
    if not family.numargs and not np.isfinite(family.stats()).all():
        raise ValueError(f"A {name} law has no finite mean and deviation")
    if is_positive and not family.numargs:
        return _scaled(family, mean, std)
    if std is None:
        raise ValueError(f"A mean alone does not settle a {name} law: give std or cov too")
    if name == "beta":
        return _beta(mean, std)
    if is_positive:
        shape = _shape(family, std / mean)
        return family(shape, scale=mean / float(family.mean(shape)))
    scale = std / float(family.std())
    return family(mean - scale * float(family.mean()), scale)


def _read_family(family: Any) -> tuple[Any, str]:
    for newer, classic in ("Normal", "norm"), ("Uniform", "uniform"), ("Logistic", "logistic"):
        if family is getattr(stats, newer, ...):
            family = getattr(stats, classic)
    if not isinstance(family, stats.rv_continuous) or not (name := builtin_name(family)):
        advice = " Leave out its parentheses." * hasattr(family, "dist")
        raise TypeError(
            "family must be a continuous family of scipy.stats, such as stats.lognorm, not "
            f"{getattr(family, 'name', type(family).__name__)}.{advice}"
        )
    return family, name


def _deviation(mean: float, std: Any, cov: Any) -> float | None:
    if cov is None:
        return None if std is None else checks.zero_or_positive("std", std)
    if std is not None:
        raise ValueError("Give std or cov, not both")
    if (cov := checks.zero_or_positive("cov", cov)) and mean == 0:
        raise ValueError("cov does not settle the deviation where the mean is 0: give std")
    return cov * abs(mean)


def _scaled(family: Any, mean: float, std: float | None) -> Any:
    """A positive family with no shape has one coefficient of variation."""
    law = family(scale=mean / float(family.mean()))
    if std is not None and abs(std / law.std() - 1) > _AGREEMENT:
        scale = std / family.std()
        raise ValueError(
            f"A {family.name} law that starts at 0 with mean {mean:g} has deviation "
            f"{law.std():g}, not {std:g}. Leave the deviation out, or shift the start: "
            f"stats.{family.name}({mean - scale * family.mean():g}, {scale:g})"
        )
    return law


def _beta(mean: float, std: float) -> Any:
    if (total := mean * (1 - mean) / std**2 - 1) <= 0:
        raise ValueError(
            f"No beta law has mean {mean:g} and deviation {std:g}: it lies between 0 and 1, so "
            "its variance is below mean * (1 - mean). For other bounds, use stats.beta"
        )
    return stats.beta(mean * total, (1 - mean) * total)


def _shape(family: Any, cov: float) -> float:
    if family.name == "lognorm":
        return math.sqrt(math.log1p(cov**2))
    if family.name == "gamma":
        return cov**-2

    def variation(log_shape: float) -> float:
        mean, variance = family.stats(math.exp(log_shape))
        return math.sqrt(variance) / mean

    with probing():
        ends = np.log(SHAPE_RANGES[family.name])
        least, most = sorted(map(variation, ends))
        if not least <= cov <= most:
            raise ValueError(
                f"A {family.name} law can be found for a coefficient of variation from "
                f"{least:.3g} to {most:.3g}, not {cov:.3g}"
            )
        root = optimize.brentq(lambda x: math.log(variation(x) / cov), *ends, xtol=1e-14)
    return float(f"{math.exp(root):.{_DIGITS}g}")
