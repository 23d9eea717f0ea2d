"""Copulas: how the inputs of a `Joint` depend on each other."""

from typing import Any

import numpy as np
from scipy import linalg, special, stats

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.models.inputs.base import digest, spell
from dask_rare.models.inputs.correlations import (
    of_ranks,
    read_correlation,
    semi_definite,
    spell_matrix,
)
from dask_rare.models.inputs.laws import FARTHEST
from dask_rare.models.inputs.reading import builtin

_OFF_SUBSPACE = 1e-5  # on the normal scale: more than the rounding of a table of inputs
_LEAST_DF = 0.5  # heavier tails overflow floats


def _root(correlation: Floats) -> Floats:
    """A Cholesky factor, with as many columns as the matrix has rank."""
    factor, pivots, rank, _ = linalg.lapack.dpstrf(correlation, lower=True, tol=1e-13)
    if rank == len(correlation):
        return linalg.cholesky(correlation, lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank]


class Copula:
    """Maps ``dim`` independent standard normals to ``size`` dependent ones."""

    df: float | None = None

    def __init__(self, correlation: Any, *, rank: str | None = None) -> None:
        self.stated, self.rank = read_correlation("correlation", correlation), rank
        name = "correlation" if rank is None else "the correlation that has these ranks"
        matrix = of_ranks(self.stated.matrix, rank)
        self.correlation = semi_definite(name, matrix, self.stated.labels)
        self._root = _root(self.correlation)
        self.size, self.dim = self._root.shape
        self.is_singular = self.dim < self.size

    def __repr__(self) -> str:
        return self.spell(self.stated.matrix)

    def spell(self, matrix: Floats) -> str:
        """How a user would write it with this matrix. Checkpoints know it by this text."""
        df = "" if self.df is None else f", df={spell(self.df)}"
        rank = "" if self.rank is None else f", rank='{self.rank}'"
        return f"{'Student' if df else 'Gaussian'}Copula({spell_matrix(matrix)}{df}{rank})"

    @property
    def key(self) -> tuple[str, float | None]:
        """Equal for equal copulas."""
        return digest(self.correlation), self.df

    def with_correlation(self, matrix: Floats) -> "Copula":
        return GaussianCopula(matrix) if self.df is None else StudentCopula(matrix, self.df)

    def couple(self, points: Floats) -> Floats:
        """Dependent values, each of them standard normal."""
        return points @ self._root.T

    def uncouple(self, scores: Floats) -> Floats:
        """Points that `couple` maps to ``scores``; NaN where a singular correlation allows none."""
        if not self.is_singular:
            return self._whiten(scores)[0]
        points = scores @ np.linalg.pinv(self._root).T
        misses = np.abs(points @ self._root.T - scores).max(axis=1)
        points[misses > _OFF_SUBSPACE * (1 + np.abs(scores).max(axis=1))] = np.nan
        return points

    def log_density(self, scores: Floats) -> Floats:
        """The copula's log-density, at values given on the normal scale."""
        raise NotImplementedError

    def log_density_slopes(self, scores: Floats) -> Floats:
        """The gradient of `log_density`."""
        raise NotImplementedError

    def _solve(self, values: Floats) -> Floats:
        """Rows times the inverse of the correlation."""
        return linalg.cho_solve((self._root, True), values.T, check_finite=False).T

    def _whiten(self, values: Floats) -> tuple[Floats, float]:
        """Rows with the correlation removed, and the log-determinant of that map."""
        if self.is_singular:
            raise ValueError("the inputs have no density, since their correlation is singular")
        white = linalg.solve_triangular(self._root, values.T, lower=True, check_finite=False)
        return white.T, -np.log(np.diag(self._root)).sum()


class GaussianCopula(Copula):
    """The dependence of a multivariate normal.

    Parameters
    ----------
    correlation : array_like, DataFrame or dict
        The correlation matrix of the inputs' normal scores, or one number for two inputs. It may
        be singular. A DataFrame is matched to the inputs by its labels, and a dict gives pairs,
        as in ``{("wind", "wave"): 0.6}``. For the correlation of the inputs themselves, use
        `NatafCopula`.
    rank : {"spearman", "kendall"}, optional
        Says that ``correlation`` holds Spearman's rho or Kendall's tau instead.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> dr.Joint([stats.expon(), stats.gamma(2)], dr.GaussianCopula([[1, 0.5], [0.5, 1]]))
    <expon(); gamma(2); GaussianCopula(0.5)>
    """

    def log_density_slopes(self, scores: Floats) -> Floats:
        return scores - self._solve(scores)

    def log_density(self, scores: Floats) -> Floats:
        white, log_determinant = self._whiten(scores)
        return ((scores - white) * (scores + white)).sum(axis=1) / 2 + log_determinant


class StudentCopula(Copula):
    """The dependence of a multivariate t, under which extremes tend to come together.

    Parameters
    ----------
    correlation : array_like, DataFrame or dict
        The correlation of the underlying t, in any form that `GaussianCopula` takes.
    df : float
        Degrees of freedom, at least 0.5. The fewer, the stronger the dependence in the tails.
    rank : {"kendall"}, optional
        Says that ``correlation`` holds Kendall's tau instead.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> dr.Joint([stats.expon(), stats.gamma(2)], dr.StudentCopula(0.5, df=4))
    <expon(); gamma(2); StudentCopula(0.5, df=4)>
    """

    df: float

    def __init__(self, correlation: Any, df: float, *, rank: str | None = None) -> None:
        if rank == "spearman":
            raise ValueError(
                "rank must be 'kendall' or None: Spearman's rho of a Student copula has no formula"
            )
        super().__init__(correlation, rank=rank)
        self.df = checks.positive("df", df)
        if self.df < _LEAST_DF:
            raise ValueError(
                f"df must be at least {_LEAST_DF}, not {df}: heavier tails overflow floats"
            )
        self.dim += 1  # The last coordinate sets the scale that all inputs share.
        self._gamma = builtin("gamma", self.df / 2).quantiles
        self._student = builtin("t", self.df).quantiles

    def log_density_slopes(self, scores: Floats) -> Floats:
        df, student = self.df, np.clip(self._student.from_normal(scores), -1e150, 1e150)
        solved = self._solve(student)
        together = (df + self.size) * solved / (df + (student * solved).sum(axis=1, keepdims=True))
        apart = (df + 1) * student / (df + student**2)
        log_stretch = stats.norm.logpdf(scores) - stats.t.logpdf(student, df)
        return (apart - together) * np.exp(log_stretch)

    def couple(self, points: Floats) -> Floats:
        gamma = np.maximum(self._gamma.from_normal(-points[:, -1:]), 1e-300)
        student = super().couple(points[:, :-1]) * (np.sqrt(self.df / 2) / np.sqrt(gamma))
        nearer = special.ndtri(special.stdtr(self.df, -np.abs(student)))
        return np.copysign(np.maximum(nearer, -FARTHEST), student)

    def uncouple(self, scores: Floats) -> Floats:
        """The shared gamma variable is not settled by the scores: it gets its median given them."""
        white = super().uncouple(self._student.from_normal(scores)) / np.sqrt(self.df)
        root_rate = np.hypot.reduce(white, axis=1, initial=1.0, keepdims=True)
        root_gamma = np.sqrt(special.gammaincinv((self.df + white.shape[1]) / 2, 0.5)) / root_rate
        return np.hstack([np.sqrt(2) * white * root_gamma, -self._gamma.to_normal(root_gamma**2)])

    def log_density(self, scores: Floats) -> Floats:
        df, size = self.df, self.size
        student = np.clip(self._student.from_normal(scores), -1e290, 1e290) / np.sqrt(df)
        white, log_determinant = self._whiten(student)
        together = (df + size) * np.log(np.hypot.reduce(white, axis=1, initial=1.0))
        apart = (df + 1) * np.log(np.hypot(student, 1)).sum(axis=1)
        constant = special.gammaln(size / 2) - special.betaln(df / 2, size / 2)
        constant -= size * (special.gammaln(0.5) - special.betaln(df / 2, 0.5))
        return constant + log_determinant + apart - together


class NatafCopula:
    """The Gaussian copula that gives the inputs a chosen Pearson correlation.

    This is the model of Liu and Der Kiureghian (1986), "Multivariate distribution models with
    prescribed marginals and covariances". `Joint` refuses a correlation that its marginals cannot
    have.

    Parameters
    ----------
    pearson : array_like, DataFrame or dict
        The correlation of the inputs in physical units, in any form that `GaussianCopula` takes.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> dr.Joint([stats.expon(), stats.gamma(2)], dr.NatafCopula(0.5))
    <expon(); gamma(2); NatafCopula(0.5)>
    """

    def __init__(self, pearson: Any) -> None:
        self.stated = read_correlation("pearson", pearson)
        self.pearson = semi_definite("pearson", self.stated.matrix, self.stated.labels)
        self.size = len(self.pearson)

    def __repr__(self) -> str:
        return self.spell(self.stated.matrix)

    def spell(self, matrix: Floats) -> str:
        """How a user would write it with this matrix. Checkpoints know it by this text."""
        return f"NatafCopula({spell_matrix(matrix)})"
