"""State reduction with no subtraction (Grassmann, Taksar and Heyman, 1985).

Removing a state joins each move into it with each move out of it. Gaussian elimination takes the
chance of leaving a state as one minus that of coming back, which loses every digit in a metastable
chain. Here it is the sum of the chances of going elsewhere, so every value keeps its relative
accuracy however long the paths are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from dask_rare.arrays import Array, Floats
from dask_rare.methods.zero_variance import tuning


class Unaffordable(Exception):
    """The reduced chains have too many moves to keep."""


@dataclass(frozen=True)
class _Removal:
    """The states ``gone`` and ``kept``, and the moves ``into`` and ``out`` of the former.

    ``visits`` is the fundamental matrix of those that go: the expected visits before leaving them.
    """

    gone: Array
    kept: Array
    visits: Any
    into: Any
    out: Any


class Elimination:
    """The factors of a chain that makes ``moves``, and stops with the probabilities ``ends``.

    While the chain is sparse, many states that are not neighbours go at once, those with few moves
    first. The dense rest goes in blocks. ``pause`` is called in between, and may end the work.
    """

    def __init__(self, moves: sparse.csr_array, ends: Floats, pause: Callable[[], None]) -> None:
        self._removals: list[_Removal] = []
        rest: Any = _without_loops(moves)
        stored, rng = 0, np.random.default_rng(0)  # only breaks ties, the same way in every task
        while size := len(ends):
            pause()
            is_small = size <= tuning.DENSE_BLOCK
            if sparse.issparse(rest) and (is_small or rest.nnz > tuning.DENSE_SHARE * size**2):
                rest = rest.toarray()
            if sparse.issparse(rest):
                removal, rest = _remove_unrelated(rest, ends, rng)
                stored += removal.into.nnz + removal.out.nnz
                if stored + rest.nnz > tuning.MAX_FILL:
                    raise Unaffordable
            else:
                removal, rest = _remove_block(rest, ends)
            ends = ends[removal.kept] + removal.into @ (removal.visits @ ends[removal.gone])
            self._removals.append(removal)

    def solve(self, source: Floats) -> Floats:
        """The expected sum of ``source`` over the states visited, from each state."""
        sources = []
        for one in self._removals:
            sources.append(source[one.gone])
            source = source[one.kept] + one.into @ (one.visits @ sources[-1])
        values = source
        for one in reversed(self._removals):
            later, values = values, np.empty(len(one.gone) + len(one.kept))
            values[one.kept] = later
            values[one.gone] = one.visits @ (sources.pop() + one.out @ later)
        return values


def _without_loops(moves: sparse.csr_array) -> sparse.csr_array:
    moves = moves.copy()
    rows = np.repeat(np.arange(moves.shape[0]), np.diff(moves.indptr))
    moves.data[moves.indices == rows] = 0.0
    moves.eliminate_zeros()
    return moves


def _remove_unrelated(
    moves: sparse.csr_array, ends: Floats, rng: np.random.Generator
) -> tuple[_Removal, sparse.csr_array]:
    """Remove states that would add fewer moves than any neighbour (Markowitz's rule)."""
    size, counts = len(ends), np.diff(moves.indptr)
    rows, columns = np.repeat(np.arange(size), counts), moves.indices
    fill = counts * np.bincount(columns, minlength=size)
    rank = fill + rng.permutation(size) / size
    is_free, is_gone = fill <= 2 * np.median(fill), np.zeros(size, dtype=bool)
    while is_free.any():
        among = is_free[rows] & is_free[columns]
        rows, columns, is_best = rows[among], columns[among], is_free.copy()
        is_best[np.where(rank[rows] > rank[columns], rows, columns)] = False
        is_gone |= is_best
        is_free &= ~is_best
        is_free[rows[is_best[columns]]] = is_free[columns[is_best[rows]]] = False
    gone, kept = np.flatnonzero(is_gone), np.flatnonzero(~is_gone)
    out, others = moves[gone][:, kept], moves[kept]
    visits = sparse.diags_array(1 / (out.sum(axis=1) + ends[gone]), format="csr")
    into = others[:, gone]
    rest = _without_loops(others[:, kept] + into @ (visits @ out))
    return _Removal(gone, kept, visits, into, out), rest


def _remove_block(moves: Floats, ends: Floats) -> tuple[_Removal, Floats]:
    count = min(tuning.DENSE_BLOCK, len(ends))
    into, out = moves[count:, :count].copy(), moves[:count, count:].copy()
    visits = _fundamental(moves[:count, :count], out.sum(axis=1) + ends[:count])
    rest = moves[count:, count:]
    rest += into @ (visits @ out)
    return _Removal(np.arange(count), np.arange(count, len(ends)), visits, into, out), rest


def _fundamental(moves: Floats, ends: Floats) -> Floats:
    """The inverse of one minus ``moves``, by Gauss-Jordan steps that never read the diagonal."""
    size = len(ends)
    table = np.column_stack([np.eye(size), moves, ends])
    for state in range(size):
        column = size + state
        table[state] /= table[state, column + 1 :].sum()
        shares = table[:, column].copy()
        shares[state] = 0.0
        table += shares[:, None] * table[state]
    return table[:, :size].copy()
