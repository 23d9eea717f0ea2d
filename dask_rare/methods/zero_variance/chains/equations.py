"""Solve ``value = source + moves @ value``, with a small relative error even in tiny values."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from dask_rare.arrays import Array, Floats
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.elimination import Elimination, Unaffordable

_CONVERGED = 1e-14
ROUNDING = 4 * float(np.finfo(float).eps)
#: Below this a float has lost digits, or soon will.
TINY = 1e-290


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
    """The equations of a transient chain that makes ``moves``, or else ``ends``.

    Fixed-point iteration sums over paths by their length, which is quick where paths are short.
    Where they are long, as on chains of one or two dimensions, elimination takes over if it can be
    afforded. ``pause`` is called often, and may end the work.
    """

    def __init__(self, moves: sparse.csr_array, ends: Floats, pause: Callable[[], None]) -> None:
        self.moves, self._ends, self._pause = moves, ends, pause
        self._factors: Any = None
        self._is_eliminated = True  # so far, no value has come from a subtraction or an iteration
        rank = np.argsort(csgraph.reverse_cuthill_mckee(moves))
        entries = moves.tocoo()
        band = np.abs(rank[entries.row] - rank[entries.col]).max(initial=0)
        self._work = moves.shape[0] * float(band) ** 2
        if self._work <= tuning.LITTLE_WORK:
            self._eliminate()

    def _eliminate(self) -> None:
        work, self._work = self._work, math.inf
        if tuning.LITTLE_WORK < work <= tuning.LU_WORK and self._factorise():
            return
        with contextlib.suppress(Unaffordable), np.errstate(all="ignore"):
            factors = Elimination(self.moves, self._ends, self._pause)
            self._steps = factors.solve(np.ones(len(self._ends)))
            if (self._steps < 0.5 / TINY).all():  # or else paths are too long for floats
                self._factors = factors

    def _factorise(self) -> bool:
        """Use SuperLU, which is faster, if paths are too short for its subtractions to matter."""
        ones = np.ones(len(self._ends))
        system = sparse.csc_array(sparse.eye_array(len(ones)) - self.moves)
        try:
            factors = linalg.splu(system, "COLAMD", 0.0, options={"SymmetricMode": True})
        except RuntimeError:  # singular after rounding
            return False
        steps = factors.solve(ones)
        is_short = (np.abs(steps) <= tuning.SHORT_PATHS).all()
        # With any row exchange, tiny values would be lost among the large ones.
        if is_short and np.array_equal(factors.perm_r, factors.perm_c):
            self._factors, self._steps = factors, steps
        return self._factors is not None

    def _solve(self, source: Floats) -> Floats:
        """The values, with 0 for those that underflow may have spoilt."""
        if self._factors:
            values = self._factors.solve(source)
            # Each step of a path may have lost a move of about the smallest float's probability.
            return np.where(values > TINY * self._steps * values.max(), values, 0.0)
        values, is_converged = source, False
        iterations = min(int(tuning.LITTLE_WORK / (self.moves.nnz + 1)), tuning.MAX_ITERATIONS)
        for _ in range(iterations // tuning.CHECK_EVERY + 1):
            self._pause()
            for _ in range(tuning.CHECK_EVERY):
                values, before = source + self.moves @ values, values
            if is_converged := bool((values - before <= _CONVERGED * values).all()):
                break
        if not is_converged and self._work <= tuning.MAX_WORK:
            self._eliminate()
            return self._solve(source)
        return np.where(values > TINY, values, 0.0)

    def solve(self, log_source: Floats) -> Floats:
        """The values' logarithms. Those below the range of floats are solved for on a new scale."""
        found = np.full(len(log_source), -np.inf)
        equations, left, source = self, np.arange(len(found)), log_source
        while (top := source.max(initial=-np.inf)) > -np.inf:
            if len(left) < len(found):
                rows = self.moves[left]
                ends = self._ends[left] + rows @ (found > -np.inf)
                equations = Equations(rows[:, left], ends, self._pause)
            values = equations._solve(np.exp(source - top))
            self._is_eliminated &= isinstance(equations._factors, Elimination)
            found[left] = top + log(values)
            left = left[values == 0]
            source = self._applied(log_source, found)[left]
        return found

    def solve_all(self, *log_sources: Floats) -> list[Floats]:
        """`solve` for each. If one needs elimination, the earlier ones get its accuracy too."""
        had_factors, found = bool(self._factors), [self.solve(x) for x in log_sources]
        if self._factors and not had_factors:
            self._is_eliminated = True
            return [self.solve(x) for x in log_sources]
        return found

    def _applied(self, log_source: Floats, log_values: Floats) -> Floats:
        """The log of ``source + moves @ values``."""
        entries = self.moves.tocoo()
        logs = np.log(entries.data) + log_values[entries.col]
        return np.logaddexp(log_source, log_sums(entries.row, logs, len(log_source)))

    def error(self, log_source: Floats, log_values: Floats) -> float:
        """A bound on the relative error of the first value: the residuals, summed along paths.

        After elimination it does not depend on the paths. By the matrix-tree theorem a value is a
        ratio of sums of products with one move from each state, so rounding counts twice a state.
        """
        if not (held := log_values > -np.inf)[0]:
            return 0.0
        if isinstance(self._factors, Elimination) and self._is_eliminated:
            return ROUNDING * (2 * len(held) + abs(float(log_values[0])))
        gaps = np.zeros(len(held))
        gaps[held] = np.abs(self._applied(log_source, log_values)[held] - log_values[held])
        gaps[held] += ROUNDING * (1 + np.abs(log_values[held]))
        log_errors = self.solve(log_residuals := log_values + log(gaps))
        # The bound needs this solution to be good too, which a truncated iteration is not.
        missing = np.expm1(self._applied(log_residuals, log_errors)[held] - log_errors[held])
        is_short = (missing > 0.5 * np.exp(log_residuals[held] - log_errors[held])).any()
        log_error = log_errors[0] - log_values[0]
        return math.inf if is_short or log_error > tuning.LOG_MAX_ERROR else 2 * math.exp(log_error)
