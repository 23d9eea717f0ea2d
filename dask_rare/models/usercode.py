"""Turn what the user's functions raise or return into arrays, or into errors that say why not."""

import importlib
import signal
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError

_PACKAGE = str(Path(__file__).parent.parent / "_")[:-1]
_ARRAY_ADVICE = "It gets arrays: write (a) | (b) for `or`, (a) & (b) for `and`, np.where for `if`."


class Failure(ModelError):
    """A call in another process failed. The message is a clause, to follow "The score"."""


class Unusable(ModelError):
    """The model cannot be called at all. No retry is made, and ``on_failure`` has no say."""


def is_from_signal(error: BaseException) -> bool:
    """Whether a signal's handler raised this while the user's code happened to be running."""
    handlers = map(signal.getsignal, (signal.SIGINT, signal.SIGTERM))
    codes = {getattr(handler, "__code__", None) for handler in handlers}
    return any(frame.f_code in codes for frame, _ in traceback.walk_tb(error.__traceback__))


def user_frames(error: BaseException) -> str:
    """The traceback of ``error``, without our frames and the importer's."""
    trace = traceback.TracebackException.from_exception(error)
    hidden = (_PACKAGE, "<frozen ", importlib.__file__)
    trace.stack[:] = [frame for frame in trace.stack if not frame.filename.startswith(hidden)]
    return "".join(trace.format())


def raised(what: str, error: BaseException, context: str = "") -> ModelError:
    """The error to raise when the user's function ``what`` raised ``error``."""
    if isinstance(error, ModelError) and not context:  # one of the user's functions within another
        return ModelError(str(error), error.frames)
    if not context and "truth value of an array" in str(error):
        context = _ARRAY_ADVICE
    message = f"{what} raised {type(error).__name__}: {error}"
    return ModelError(f"{message}\n{context}".strip(), user_frames(error))


def call(what: str, function: Callable[..., Any], *arguments: Any) -> Any:
    """``function(*arguments)``, with anything that it raises turned into a `ModelError`."""
    try:
        return function(*arguments)
    except (Exception, SystemExit) as error:
        if is_from_signal(error):
            raise
        raise raised(what, error) from error


def numbers(what: str, output: Any) -> Floats:
    """``output`` as real numbers. Masked entries become NaN."""
    try:
        if output is None or isinstance(output, str) or np.iscomplexobj(output):
            raise TypeError
        if isinstance(output, np.ma.MaskedArray):
            return np.ma.filled(output.astype(float), np.nan)
        return np.asarray(output, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{what} must return real numbers, not {output!r:.80}") from None


def array(what: str, output: Any) -> Array:
    """Like `numbers`, but an array of integers or booleans keeps its type."""
    is_whole = type(output) is np.ndarray and output.dtype.kind in "biu"
    return output if is_whole else numbers(what, output)


def column(what: str, output: Any, n: int, advice: str = "") -> Floats:
    """``output`` as one number for each of ``n`` rows."""
    values = numbers(what, output)
    if values.shape not in ((n,), (n, 1)) and not (n == 1 and values.ndim == 0):
        raise ModelError(
            f"{what} returned shape {values.shape} for {n} points, not ({n},). {advice}".strip()
        )
    return values.reshape(n)
