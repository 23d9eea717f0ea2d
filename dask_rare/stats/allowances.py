"""Every allowance that widens an interval beyond its sampling error, with its derivation.

A sample cannot show what it has not met, and a sample that lacks its rare large terms is both too
low and too sure. Each allowance here stands for one such thing. Unless it says otherwise it is a
relative error, which `Estimate.widened` adds in quadrature and ``details["allowance"]`` reports.
"""

import math
from dataclasses import replace
from typing import Any

from dask_rare.results.estimates import LogStudent, OpenAbove, Student

_Z = 1.96  # the normal quantile of a 95% interval, at which the derivations are made


def next_largest(deviation: float, total: float) -> float:
    """For a term larger than any so far, where the largest lies ``deviation`` above the mean.

    Of n + 1 exchangeable terms the last is the largest with chance 1 / (n + 1), whatever their law.
    So a sample of n leaves about one term's worth of probability beyond its largest, and that one
    is counted at the least size it can have. Relative to the sampling error this fades as 1 / ESS.
    """
    return deviation / total


def unseen_misses(draws: Any) -> Any:
    """For draws that would count as 0, of which none may have come up among ``draws``.

    With no miss in n trials, the interval of Wilson (1927) reaches a share z² / n of misses, which
    is z standard errors of z / n. It matters only where the terms are nearly equal.
    """
    return _Z / draws


def unseen_disagreements(size: float, seen: int) -> float:
    """For points that a surrogate gets wrong just beyond the furthest that a call has shown.

    One such call would add a term of this ``size``. As for `unseen_misses`, none in the sample is
    consistent with z² of them, which is z standard errors of z terms. It is not relative.
    """
    return _Z * size if not seen else size


def unseen_states(draws: int) -> float:
    """For the states of a network that every replicate has left out.

    A state that is left to chance stands for no more than about one particle's share of its
    replicate. So an outcome too rare to have come up is worth about one of all the ``draws``.
    """
    return 1 / draws


def unseen_region(origins: float) -> float:
    """For a region that no chain started in, where chains stem from ``origins`` independent points.

    The chance that the next point falls where none has is about 1 / origins (Good, 1953).
    """
    return 1 / origins


def missing_share(share: float) -> float:
    """For a ``share`` of the true value that evidence apart from the draws shows them to lack.

    The draws then estimate 1 - share of it, so on the log scale the gap is -log(1 - share). It
    counts as one standard error, since the share is itself only a rough count.
    """
    return -math.log1p(-share)


def open_above(found: LogStudent, missing: float) -> LogStudent:
    """For modes worth ``missing`` times the value, which other evidence says the draws lack.

    A missing mode can only add, so that much is added to the interval's top and the error stays.
    """
    if not missing:
        return found
    return OpenAbove(**vars(found), missing=Student(missing * found.point(), 0.0))


def poor_mixing(correlation: float) -> float:
    """The factor on a variance whose terms each keep a ``correlation`` with the one before.

    This is the integrated autocorrelation time of an autoregression of order 1 (Geyer, 1992).
    """
    return (1 + correlation) / (1 - correlation)


def skewed(found: Any) -> Any:
    """A `LogStudent` with its top raised, for a product of many factors, which is near lognormal.

    For an estimate with relative error e and skewness k, the Cornish-Fisher expansion of its
    Studentised form moves the interval up by k e (2 z² + 1) / 6 (Johnson, 1978; Hall, 1992). A
    lognormal has k = 3 e. The log scale already gives z² e² / 2 of that, which leaves
    (z² + 1) e² / 2. The lower end is left where it is, on the safe side.
    """
    return replace(found, skew=(_Z**2 + 1) / 2 * found.rel_error**2)
