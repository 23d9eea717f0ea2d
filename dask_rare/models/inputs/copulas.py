"""Copulas: how the inputs of a `Joint` depend on each other."""

from typing import Any

import numpy as np
from scipy import linalg, special

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.models.inputs.base import digest, spell
from dask_rare.models.inputs.laws import FARTHEST
from dask_rare.models.inputs.reading import builtin

_ROUNDING = 1e-10
_OFF_SUBSPACE = 1e-5  # on the normal scale: more than the rounding of a table of inputs
_LEAST_DF = 0.5  # heavier tails overflow floats


def correlation_matrix(name: str, given: Any) -> Floats:
    """Check a correlation matrix. One number stands for the matrix of two inputs."""
    try:
        matrix = np.array(float(given) if np.ndim(given) == 0 else given, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a matrix of numbers, not {given!r:.60}") from None
    if matrix.ndim == 0:
        matrix = np.array([[1, matrix], [matrix, 1]])
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise ValueError(f"{name} must be a square matrix, not of shape {matrix.shape}")
    for fault, demand in (
        (~np.isfinite(matrix), "be finite"),
        (np.diag(np.abs(np.diag(matrix) - 1) > 1e-7), "have ones on its diagonal"),
        (np.abs(matrix) > 1 + 1e-7, "lie between -1 and 1"),
        (~np.isclose(matrix, matrix.T, rtol=0, atol=1e-7), "be symmetric"),
    ):
        if fault.any():
            row, column = np.argwhere(fault)[0]
            raise ValueError(f"{name} must {demand}: [{row}, {column}] is {matrix[row, column]}")
    matrix = np.clip((matrix + matrix.T) / 2, -1, 1)
    np.fill_diagonal(matrix, 1)
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING * len(matrix):
        raise ValueError(f"{name} must be positive semi-definite, but has eigenvalue {least:.3g}")
    matrix.flags.writeable = False
    return matrix


def _root(correlation: Floats) -> Floats:
    """A Cholesky factor, with as many columns as the matrix has rank."""
    factor, pivots, rank, _ = linalg.lapack.dpstrf(correlation, lower=True, tol=1e-13)
    if rank == len(correlation):
        return linalg.cholesky(correlation, lower=True)
    return np.tril(factor)[np.argsort(pivots), :rank]


def _spell_matrix(matrix: Floats) -> str:
    pairs = matrix[np.triu_indices(len(matrix), 1)]
    return ", ".join(map(spell, pairs)) if len(pairs) <= 3 else digest(pairs)


class Copula:
    """Maps ``dim`` independent standard normals to ``size`` dependent ones."""

    def __init__(self, correlation: Any) -> None:
        self.correlation = correlation_matrix("correlation", correlation)
        self._root = _root(self.correlation)
        self.size, self.dim = self._root.shape

    def couple(self, points: Floats) -> Floats:
        """Dependent values, each of them standard normal."""
        return points @ self._root.T

    def uncouple(self, scores: Floats) -> Floats:
        """Points that `couple` maps to ``scores``; NaN where a singular correlation allows none."""
        if self._root.shape[1] == self.size:
            return self._whiten(scores)[0]
        points = scores @ np.linalg.pinv(self._root).T
        misses = np.abs(points @ self._root.T - scores).max(axis=1)
        points[misses > _OFF_SUBSPACE * (1 + np.abs(scores).max(axis=1))] = np.nan
        return points

    def log_density(self, scores: Floats) -> Floats:
        """The copula's log-density, at values given on the normal scale."""
        raise NotImplementedError

    def _whiten(self, values: Floats) -> tuple[Floats, float]:
        """Rows with the correlation removed, and the log-determinant of that map."""
        if self._root.shape[1] < self.size:
            raise ValueError("the inputs have no density, since their correlation is singular")
        white = linalg.solve_triangular(self._root, values.T, lower=True, check_finite=False)
        return white.T, -np.log(np.diag(self._root)).sum()


class GaussianCopula(Copula):
    """The dependence of a multivariate normal.

    Parameters
    ----------
    correlation : array_like
        The correlation matrix of the inputs' normal scores, or one number for two inputs. It may
        be singular. To give the correlation of the inputs themselves, use `NatafCopula`.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> dr.Joint([stats.expon(), stats.gamma(2)], dr.GaussianCopula([[1, 0.5], [0.5, 1]]))
    <expon(); gamma(2); GaussianCopula(0.5)>
    """

    def __repr__(self) -> str:
        return f"GaussianCopula({_spell_matrix(self.correlation)})"

    def log_density(self, scores: Floats) -> Floats:
        white, log_determinant = self._whiten(scores)
        return ((scores - white) * (scores + white)).sum(axis=1) / 2 + log_determinant


class StudentCopula(Copula):
    """The dependence of a multivariate t, under which extremes tend to come together.

    Parameters
    ----------
    correlation : array_like
        The correlation matrix of the underlying t, or one number for two inputs.
    df : float
        Degrees of freedom, at least 0.5. The fewer, the stronger the dependence in the tails.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> dr.Joint([stats.expon(), stats.gamma(2)], dr.StudentCopula(0.5, df=4))
    <expon(); gamma(2); StudentCopula(0.5, df=4)>
    """

    def __init__(self, correlation: Any, df: float) -> None:
        super().__init__(correlation)
        self.df = checks.positive("df", df)
        if self.df < _LEAST_DF:
            raise ValueError(
                f"df must be at least {_LEAST_DF}, not {df}: heavier tails overflow floats"
            )
        self.dim += 1  # The last coordinate sets the scale that all inputs share.
        self._gamma = builtin("gamma", self.df / 2).quantiles
        self._student = builtin("t", self.df).quantiles

    def __repr__(self) -> str:
        return f"StudentCopula({_spell_matrix(self.correlation)}, df={spell(self.df)})"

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
    pearson : array_like
        The correlation matrix of the inputs in physical units, or one number for two inputs.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> dr.Joint([stats.expon(), stats.gamma(2)], dr.NatafCopula(0.5))
    <expon(); gamma(2); NatafCopula(0.5)>
    """

    def __init__(self, pearson: Any) -> None:
        self.pearson = correlation_matrix("pearson", pearson)
        self.size = len(self.pearson)

    def __repr__(self) -> str:
        return f"NatafCopula({_spell_matrix(self.pearson)})"
