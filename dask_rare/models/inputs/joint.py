"""Dependent inputs, and the reading of whatever a user gives as ``inputs``."""

from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.base import Inputs, Warn
from dask_rare.models.inputs.copulas import (
    Copula,
    GaussianCopula,
    NatafCopula,
    StudentCopula,
    correlation_matrix,
)
from dask_rare.models.inputs.independent import Independent
from dask_rare.models.inputs.nataf import match_pearson
from dask_rare.models.inputs.reading import builtin, listed, read_marginals


class Joint(Inputs):
    """Inputs with given marginal laws, tied together by a copula.

    Parameters
    ----------
    marginals : list or dict of SciPy distributions
        The law of each input. With a dict, the score gets one keyword argument per name.
    copula : GaussianCopula, NatafCopula, StudentCopula or array_like
        Its rows follow the order of ``marginals``. A bare matrix means a Gaussian copula.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> marginals = {"wind": stats.gumbel_r(20, 4), "wave": stats.lognorm(0.3)}
    >>> loads = dr.Joint(marginals, dr.NatafCopula(0.6))
    >>> dr.Model(lambda wind, wave: wind + 10 * wave, loads)
    Model(score, 2 inputs)
    """

    def __init__(self, marginals: Any, copula: Any) -> None:
        self._apart = apart = Independent(*read_marginals(marginals, "marginals"))
        if not isinstance(copula, Copula | NatafCopula):
            copula = GaussianCopula(correlation_matrix("copula", copula))
        if copula.size != apart.size:
            raise ValueError(f"copula is for {copula.size} inputs, but marginals has {apart.size}")
        self._label = repr(copula)
        if isinstance(copula, NatafCopula):
            name = "the normal correlation that matches pearson pair by pair"
            copula = GaussianCopula(correlation_matrix(name, match_pearson(copula.pearson, apart)))
        self.copula: Copula = copula
        self.marginal_laws = apart.marginals
        self.dim, self.size, self.names = copula.dim, apart.size, apart.names
        if isinstance(copula, GaussianCopula) and not np.triu(copula.correlation, 1).any():
            self.marginals = apart.marginals

    def to_physical(self, points: Floats, warn: Warn) -> Floats:
        scores = points if self.marginals else self.copula.couple(points)
        return self._apart.to_physical(scores, warn)

    def _to_points(self, x: Floats) -> Floats:
        scores = self._apart.to_points(x)
        if self.marginals:
            return scores
        points, inside = np.full((len(x), self.dim), np.nan), ~np.isnan(scores[:, 0])
        points[inside] = self.copula.uncouple(scores[inside])
        return points

    def logpdf(self, x: Floats) -> Floats:
        logs = self._apart.logpdf(x)
        if self.marginals:
            return logs
        if (discrete := np.flatnonzero(self.support()[2])).size:
            title = self._apart.title(int(discrete[0]))
            raise ValueError(f"the inputs have no density: {title} is discrete, under a copula")
        inside = logs > -np.inf
        logs[inside] += self.copula.log_density(self._apart.to_normal(x[inside]))
        return logs

    def same_as(self, other: Inputs) -> bool:
        if self.marginals:
            return self._apart.same_as(other)
        return (
            isinstance(other, Joint)
            and repr(self.copula) == repr(other.copula)
            and self._apart.same_as(other._apart)
        )

    def support(self) -> tuple[Floats, Floats, Array]:
        return self._apart.support()

    def describe(self) -> list[str]:
        return self._apart.describe() + ([] if self.marginals else [self._label])


def as_inputs(inputs: Any, argument: str = "inputs") -> Inputs:
    """Normalise whatever a user may give as ``inputs``. Errors name ``argument``."""
    if isinstance(inputs, Inputs):
        return inputs
    kind = type(inputs).__name__
    if kind == "multivariate_normal_frozen":
        return _elliptical(inputs.mean, inputs.cov, np.inf, argument)
    if kind == "multivariate_t_frozen":
        return _elliptical(inputs.loc, inputs.shape, float(inputs.df), argument)
    return Independent(*read_marginals(inputs, argument))


def _elliptical(centre: Floats, covariance: Floats, df: float, argument: str) -> Joint:
    """A multivariate normal or t, as marginals and a copula."""
    variances = np.diag(covariance)
    if not (np.isfinite(centre).all() and np.isfinite(covariance).all() and variances.min() >= 0):
        raise ValueError(f"{argument} must have a finite mean, and finite variances of at least 0")
    scales = np.sqrt(variances)
    divisors = np.where(scales > 0, scales, 1)
    scaled = covariance / np.outer(divisors, divisors)
    np.fill_diagonal(scaled, 1)
    correlation = correlation_matrix(f"the correlation of {argument}", scaled)
    name, shapes = ("norm", ()) if np.isinf(df) else ("t", (df,))
    marginals = [
        builtin(name, *shapes, loc=loc, scale=scale) if scale else listed([loc], [1.0])
        for loc, scale in zip(np.asarray(centre, float).tolist(), scales.tolist(), strict=True)
    ]
    return Joint(marginals, correlation if np.isinf(df) else StudentCopula(correlation, df))
