"""Solve ``value = source + moves @ value``, with a small relative error even in tiny values."""

import contextlib
import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dask_rare.arrays import Array, Floats
from dask_rare.methods.zero_variance import tuning
from dask_rare.models.chains.transitions import is_size

_CONVERGED = 1e-14
_ROUNDING = 4 * float(np.finfo(float).eps)
#: Below this a float has lost digits, or soon will.
_TINY = 1e-290


def log(values: Array) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(values)


def log_sums(rows: Array, logs: Floats, size: int) -> Floats:
    """For each of ``size`` rows, the logarithm of the sum of ``exp(logs)`` over its entries."""
    largest = np.full(size, -np.inf)
    np.maximum.at(largest, rows, logs)
    largest[largest == -np.inf] = 0.0
    return largest + log(np.bincount(rows, np.exp(logs - largest[rows]), size))


def leads_to(moves: sparse.csr_array, ends: Array) -> Array:
    """The states from which some path leads to one of those marked in ``ends``."""
    if not ends.any():
        return ends
    steps = csgraph.dijkstra(moves.T, indices=np.flatnonzero(ends), unweighted=True, min_only=True)
    return steps < np.inf


class Equations:
    """The equations of the substochastic matrix ``moves``, all of whose states are transient.

    Fixed-point iteration sums over paths by their length, which is quick where paths are short.
    Where they are long, as on chains of one or two dimensions, LU factorisation takes over if it
    can be afforded.
    """

    def __init__(self, moves: sparse.csr_array) -> None:
        self.moves, self._factors = moves, None
        rank = np.argsort(csgraph.reverse_cuthill_mckee(moves))
        entries = moves.tocoo()
        band = np.abs(rank[entries.row] - rank[entries.col]).max(initial=0)
        self._work = moves.shape[0] * float(band) ** 2
        if self._work <= tuning.LITTLE_WORK:
            self._eliminate()

    def _eliminate(self) -> None:
        """Factorise without pivoting, so that only the diagonal ever sees a subtraction."""
        self._work = math.inf
        system = sparse.csc_array(sparse.eye_array(self.moves.shape[0]) - self.moves)
        with contextlib.suppress(RuntimeError):  # singular after rounding
            options = {"SymmetricMode": True}
            self._factors = linalg.splu(system, "MMD_AT_PLUS_A", 0.0, options=options)

    def _solve(self, source: Floats) -> Floats:
        if self._factors is not None and is_size(values := self._factors.solve(source)).all():
            return values
        values = source
        iterations = min(int(tuning.LITTLE_WORK / (self.moves.nnz + 1)), tuning.MAX_ITERATIONS)
        for _ in range(iterations // tuning.CHECK_EVERY + 1):
            for _ in range(tuning.CHECK_EVERY):
                values, before = source + self.moves @ values, values
            if (values - before <= _CONVERGED * values).all():
                return values
        if self._work > tuning.MAX_WORK:
            return values
        self._eliminate()
        return self._solve(source)

    def solve(self, log_source: Floats) -> Floats:
        """The values' logarithms. Those below the range of floats are solved for on a new scale."""
        found = np.full(len(log_source), -np.inf)
        equations, left, source = self, np.arange(len(found)), log_source
        while (top := source.max(initial=-np.inf)) > -np.inf:
            if len(left) < len(found):
                equations = Equations(self.moves[left][:, left])
            values = equations._solve(np.exp(source - top))
            found[left] = top + log(np.where(values > _TINY, values, 0.0))
            left = left[values <= _TINY]
            source = self._applied(log_source, found)[left]
        return found

    def _applied(self, log_source: Floats, log_values: Floats) -> Floats:
        """The log of ``source + moves @ values``."""
        entries = self.moves.tocoo()
        logs = np.log(entries.data) + log_values[entries.col]
        return np.logaddexp(log_source, log_sums(entries.row, logs, len(log_source)))

    def error(self, log_source: Floats, log_values: Floats) -> float:
        """A bound on the relative error of the first value: the residuals, summed along paths."""
        if not (held := log_values > -np.inf)[0]:
            return 0.0
        gaps = np.zeros(len(held))
        gaps[held] = np.abs(self._applied(log_source, log_values)[held] - log_values[held])
        gaps[held] += _ROUNDING * (1 + np.abs(log_values[held]))
        log_errors = self.solve(log_residuals := log_values + log(gaps))
        # The bound needs this solution to be good too, which a truncated iteration is not.
        missing = np.expm1(self._applied(log_residuals, log_errors)[held] - log_errors[held])
        is_short = (missing > 0.5 * np.exp(log_residuals[held] - log_errors[held])).any()
        log_error = log_errors[0] - log_values[0]
        return math.inf if is_short or log_error > tuning.LOG_MAX_ERROR else 2 * math.exp(log_error)
