"""Refuse data, and kernel estimates from data, where a law is needed."""

from numbers import Real
from typing import Any

import numpy as np

#: Classes of SciPy, OpenTURNS, scikit-learn and statsmodels.
_KERNEL_ESTIMATES = frozenset(
    {"gaussian_kde", "KernelMixture", "KernelDensity", "KDEUnivariate", "KDEMultivariate"}
)
_SAMPLES = frozenset({"DataFrame", "ECDF", "ECDFResult", "EmpiricalDistributionFunction", "Sample"})
_REMEDY = (
    "Fit a family whose tail you can defend, as in stats.gumbel_r(*stats.gumbel_r.fit(data)) or "
    "from_moments, or stats.genpareto above a high threshold; then try another to see how much "
    "the answer rests on that choice."
)


def refuse_observations(given: Any, argument: str) -> None:
    kinds = {kind.__name__ for kind in type(given).__mro__}
    if kinds & _KERNEL_ESTIMATES:
        raise TypeError(
            f"{argument} is a kernel density estimate. Beyond the last observation its tail is "
            f"that of the kernel, not of the data, and a rare event lies out there. {_REMEDY}"
        )
    if kinds & _SAMPLES or _holds_only_numbers(given):
        raise raw_data(argument)


def raw_data(argument: str) -> TypeError:
    return TypeError(
        f"{argument} is raw data, not a distribution. A sample of n values has no tail beyond a "
        f"probability of about 1/n, and a rare event lies out there. {_REMEDY} If these numbers "
        "are constants, give stats.norm(values, 0)."
    )


def _holds_only_numbers(given: Any) -> bool:
    if isinstance(given, list | tuple | range):
        return len(given) > 0 and all(isinstance(x, Real) or _holds_only_numbers(x) for x in given)
    is_numeric = getattr(getattr(given, "dtype", None), "kind", "O") in "biuf"
    return is_numeric and np.ndim(given) > 0
