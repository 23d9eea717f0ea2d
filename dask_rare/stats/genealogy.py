"""Error bars from the ancestry of a particle system.

The first population's particles are dealt into families, which descendants inherit. Families are
nearly independent, so the spread of the final weight over them estimates the variance, correlation
along chains and between levels included (Chan and Lai, 2013, "A general theory of particle filters
in hidden Markov models and some applications"). It fails when a few families hold all the weight:
the interval then takes a Student quantile on their effective number, and the result warns.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.results.estimates import Binomial, Estimate, LogStudent
from dask_rare.stats.diagnoses import FEW_ANCESTORS, Diagnosis, FewAncestors

MOST_FAMILIES = 2048  # ancestors are grouped beyond this, to keep a block's report small


def eve_indices(start: int, size: int, total: int) -> Array:
    """The Eve indices (families) of ``size`` particles from row ``start`` of a first population."""
    return (np.arange(start, start + size) * min(total, MOST_FAMILIES) // total).astype(np.int16)


@dataclass(frozen=True)
class AncestorWeights:
    """A block's weight by family, as ``exp(log_scale) * weights``, for those that it holds."""

    families: Array
    weights: Floats
    log_scale: float = 0.0


def weight_by_ancestor(families: Array, log_weights: Floats | None = None) -> AncestorWeights:
    """Add up a block's particles by family, each counting 1 unless it has a log-weight."""
    totals: Array
    if log_weights is None:
        totals, scale = np.bincount(families), 0.0
    elif (scale := float(log_weights.max(initial=-np.inf))) > -np.inf:
        totals = np.bincount(families, np.exp(log_weights - scale))
    else:
        totals = np.zeros(0)
    present = np.flatnonzero(totals)
    return AncestorWeights(present.astype(np.int16), totals[present].astype(float), scale)


def estimate(log_value: float, by_ancestor: Iterable[AncestorWeights], n: int) -> LogStudent:
    """``log_value`` with the error of Chan and Lai (2013), from a first population of ``n``.

    With ``K`` families whose shares of the weight are ``W`` now and were ``w`` at first, the
    squared relative error is ``K / (K - 1) * sum((W - w)**2)``. The degrees of freedom are the
    effective number of ancestors, ``1 / sum(W**2)``, less one.
    """
    count = min(n, MOST_FAMILIES)
    parts = [part for part in by_ancestor if len(part.families)]
    top, totals = max(part.log_scale for part in parts), np.zeros(count)
    for part in parts:
        totals[part.families] += part.weights * math.exp(part.log_scale - top)
    shares = totals / totals.sum()
    at_first = np.diff(-(-np.arange(count + 1) * n // count)) / n
    variance = ((shares - at_first) ** 2).sum() * count / max(count - 1, 1)
    return LogStudent(log_value, math.sqrt(variance), float(1 / (shares**2).sum() - 1))


def ancestors(found: Estimate) -> float:
    """The effective number of independent particles behind an estimate."""
    if isinstance(found, LogStudent):
        return min(found.df, 1e9) + 1
    return found.hits if isinstance(found, Binomial) else 0


def diagnoses(found: Estimate, few: float = FEW_ANCESTORS) -> tuple[Diagnosis, ...]:
    """Whether too few ancestors stand behind an estimate."""
    is_few = isinstance(found, LogStudent) and ancestors(found) < few
    return (FewAncestors(ancestors(found), few),) if is_few else ()
