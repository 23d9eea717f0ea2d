"""Where a chain's moves come from: the user's function, or a matrix."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.subject import Fingerprint

_FORMS = (
    "transitions must return a list of pairs (successors, rate) of shapes (n, k) and (n,), "
    "or one pair of shapes (n, m, k) and (n, m)"
)
_ROUNDING = 1e-6


class Transitions(ABC):
    """The moves from any state."""

    #: No more states than this can be reached.
    most_states: float = math.inf
    #: Whether the chain is known to move in whole steps.
    is_stepwise = False

    @abstractmethod
    def __call__(self, x: Array) -> tuple[Array, Floats]:
        """``(n, m, k)`` successors and their ``(n, m)`` rates. Those of rate 0 are ignored."""

    def fingerprint(self) -> Fingerprint:
        """Numbers that characterise the moves, found without calling the user's code."""
        return {}

    def require_states(self, name: str, states: Array) -> None:
        """Refuse, naming the argument, rows that are known not to be states."""
        return


def refuse(what: str, fault: str, where: Any, x: Array) -> None:
    """Raise, showing the first state ``where`` the function ``what`` returned ``fault``."""
    if where.any():
        raise ModelError(f"{what} returned {fault} at x = {shown(x[int(where.argmax())])}")


def shown(state: Array) -> str:
    return np.array2string(state, threshold=40, separator=", ")


def is_size(values: Floats) -> Array:
    """Where values are finite and not negative."""
    return (values >= 0) & (values < math.inf)


def keys_of(states: Array) -> Array:
    """A 64-bit hash of each row, by which states are told apart and looked up."""
    if states.dtype.kind == "f":
        words = _scrambled((states + 0.0).view(np.uint64))  # the sum turns -0.0 into 0.0
    else:
        words = states.astype(np.int64, copy=False).view(np.uint64)
    # No small integer combination of the factors may vanish, or nearby states would collide.
    # A cryptographic hash gives such factors, and a fast mixing function does not.
    factors = np.frombuffer(hashlib.shake_128().digest(8 * states.shape[-1]), "<u8") | np.uint64(1)
    return (words @ factors).view(np.int64)


def _scrambled(words: Array) -> Array:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


class Function(Transitions):
    """The user's function, with its output checked."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, x: Array) -> tuple[Array, Floats]:
        output = usercode.call("transitions", self.function, x.copy())
        if not isinstance(output, tuple | list) or not output:
            raise ModelError(f"{_FORMS}, not {output!r:.80}")
        if isinstance(output[0], tuple | list):
            successors, rates = _stacked(output, x)
        else:
            successors, rates = _whole(output, x)
        refuse("transitions", "a negative, infinite or NaN rate", ~is_size(rates).all(axis=1), x)
        if successors.dtype == x.dtype and x.dtype.kind != "f":
            return successors, rates
        successors = np.where(rates[:, :, None] > 0, successors, x[:, None])
        finite = np.isfinite(successors).all(axis=(1, 2))
        refuse("transitions", "an infinite or NaN successor", ~finite, x)
        typed = successors.astype(x.dtype)
        fault = f"a successor that is no {x.dtype.name}, as start is (write start as floats),"
        refuse("transitions", fault, (typed != successors).any(axis=(1, 2)), x)
        return typed, rates


def _read_pair(pair: Any) -> tuple[Array, Floats]:
    return usercode.array("transitions", pair[0]), usercode.numbers("transitions", pair[1])


def _stacked(pairs: Any, x: Array) -> tuple[Array, Floats]:
    n, width = x.shape
    successors, rates = [], np.empty((n, len(pairs)))
    for move, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise ModelError(f"{_FORMS}, but move {move} is {pair!r:.80}")
        states, rate = _read_pair(pair)
        if width == 1 and states.ndim < 2:
            states = states.reshape(-1, 1)
        fits = states.shape in (x.shape, (width,), (1, width))
        if not fits or rate.shape not in ((), (n,), (n, 1)):
            raise ModelError(
                f"{_FORMS}. For x of shape {x.shape}, move {move} has {states.shape} and "
                f"{rate.shape}."
            )
        successors.append(np.broadcast_to(states, x.shape))
        rates[:, move] = rate.reshape(-1)
    return np.stack(successors, axis=1), rates


def _whole(pair: Any, x: Array) -> tuple[Array, Floats]:
    if len(pair) != 2:
        raise ModelError(f"{_FORMS}, not {len(pair)} arrays")
    successors, rates = _read_pair(pair)
    if x.shape[1] == 1 and successors.ndim == 2:
        successors = successors[:, :, None]
    moves = successors.shape[:2]
    fits = successors.ndim == 3 and successors.shape[::2] == x.shape and successors.size
    if not fits or rates.shape not in (moves, moves[1:]):
        raise ModelError(
            f"{_FORMS}. For x of shape {x.shape} it gave {successors.shape} and {rates.shape}."
        )
    return successors, np.broadcast_to(rates, moves)


class Matrix(Transitions):
    """A transition matrix, or a generator, whose states are its row numbers."""

    def __init__(self, given: Any, start: Array) -> None:
        try:
            entries = given if sparse.issparse(given) else np.asarray(given, dtype=float)
            matrix = sparse.csr_array(entries, dtype=float, copy=True)
        except (TypeError, ValueError):
            raise TypeError(
                f"transitions must be a function or a square matrix, not {given!r:.80}"
            ) from None
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"transitions must be a square matrix, not of shape {matrix.shape}")
        self.is_stepwise = bool(matrix.nnz) and not (matrix.diagonal() < 0).any()
        self.matrix = _rates(matrix)
        if start.shape != (1,) or start.dtype.kind != "i":
            raise ValueError(f"With a matrix, start must be a row number, not {start.tolist()}")
        self.require_states("start", start)

    def require_states(self, name: str, states: Array) -> None:
        rows = self.matrix.shape[0]
        if states.min() < 0 or states.max() >= rows:
            raise ValueError(f"{name} must lie among the matrix's rows, 0 to {rows - 1}")

    def __call__(self, x: Array) -> tuple[Array, Floats]:
        first, end = self.matrix.indptr[x], self.matrix.indptr[x + 1]
        places = first + np.arange(max((end - first).max(), 1))
        rates, successors = np.zeros(places.shape), np.zeros(places.shape, np.int64)
        held = places < end
        rates[held] = self.matrix.data[places[held]]
        successors[held] = self.matrix.indices[places[held]]
        return successors[:, :, None], rates

    def fingerprint(self) -> Fingerprint:
        entries = self.matrix.tocoo()
        # Single precision and below is left out, as in every other comparison of a resumed run.
        words = np.column_stack([*entries.coords, entries.data.astype(np.float32).view(np.int32)])
        exponents = np.frexp(entries.data)[1]
        digest = _scrambled(keys_of(np.column_stack([words, exponents])).view(np.uint64))
        return {"matrix's checksum": digest.sum(keepdims=True).view(np.uint16).astype(float)}


def _rates(matrix: Any) -> Any:
    """The matrix without a generator's diagonal, if its rows add up as they should."""
    matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        raise ValueError("transitions must be a matrix of finite numbers")
    diagonal, sums = matrix.diagonal(), matrix.sum(axis=1)
    if (diagonal < 0).any():
        wrong = np.abs(sums) > _ROUNDING * np.abs(diagonal)
        matrix = sparse.csr_array(matrix - sparse.diags_array(diagonal))
    else:
        wrong = (np.abs(sums - 1) > _ROUNDING) & (sums != 0)
    if (matrix.data < 0).any():
        raise ValueError("transitions has a negative entry off its diagonal")
    if wrong.any():
        kind, total = ("a generator", 0) if (diagonal < 0).any() else ("a transition matrix", 1)
        raise ValueError(
            f"transitions looks like {kind}, whose rows must add up to {total}, but row "
            f"{wrong.argmax()} adds up to {sums[wrong.argmax()]:g}. Rows are the states moved from."
        )
    matrix.eliminate_zeros()
    return matrix
