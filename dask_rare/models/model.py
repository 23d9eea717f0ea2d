"""A score of random inputs, and the calling of it."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.comparable import Comparable
from dask_rare.models.inputs import as_inputs
from dask_rare.models.subject import Meter

if TYPE_CHECKING:
    from dask_rare.models.events import Event

_FAILURE_ADVICE = 'To count such points in or out, pass on_failure="event" or "safe" to Model.'


class Model(Comparable["Event"]):
    """A score of random inputs. Compare it with a number to make an event.

    Parameters
    ----------
    score : callable
        Maps an ``(n, d)`` array in physical units to ``(n,)``. With a dict of inputs it gets one
        ``(n,)`` keyword argument per name. It must be deterministic, and may write into its
        argument. Infinite scores are valid.
    inputs : int, SciPy distribution, list, dict, Joint or Density
        The law of the inputs; an int means that many standard normals.
    vectorized : bool
        If false, ``score`` gets one point and returns one number.
    on_failure : {"raise", "event", "safe"}
        What a point counts as where ``score`` raises or returns NaN.

    Examples
    --------
    >>> from scipy import stats
    >>> inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(60, 8)}
    >>> Model(lambda strength, load: strength - load, inputs) < 0
    Event(score < 0.0)
    """

    _scalar_advice = "If it takes one point at a time, pass vectorized=False to Model."

    def __init__(
        self,
        score: Callable[..., Any],
        inputs: Any,
        *,
        vectorized: bool = True,
        on_failure: Literal["raise", "event", "safe"] = "raise",
    ) -> None:
        if on_failure not in ("raise", "event", "safe"):
            raise ValueError(f"on_failure must be 'raise', 'event' or 'safe', not {on_failure!r}")
        if not isinstance(vectorized, bool | np.bool_):
            raise TypeError(f"vectorized must be True or False, not {vectorized!r}")
        self.score = checks.function("score", score)
        self.inputs = as_inputs(inputs)
        self.vectorized = bool(vectorized)
        self.on_failure = on_failure
        _check_signature(score, self.inputs.names)

    def _event(self, relation: str, threshold: float) -> "Event":
        from dask_rare.models.events import Comparison

        return Comparison(self, relation, threshold)

    def __repr__(self) -> str:
        return f"Model({score_name(self)}, {self.inputs.size} input{'s' * (self.inputs.size > 1)})"


def score_name(model: Model) -> str:
    name = str(getattr(model.score, "__name__", "score"))
    return "score" if name == "<lambda>" else name.strip("_") or name


def _check_signature(score: Callable[..., Any], names: tuple[str, ...] | None) -> None:
    try:
        signature = inspect.signature(score, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    try:
        signature.bind(**dict.fromkeys(names)) if names else signature.bind(None)
    except TypeError as error:
        given = f"the keyword arguments {', '.join(names)}" if names else "one array of points"
        advice = "Inputs in a dict come as an argument each, by name; others come as one array."
        raise TypeError(f"score cannot be called with {given}: {error}. {advice}") from None


Rows = Callable[[Any], Floats]


def scores(model: Model, rows: Rows, n: int, meter: Meter, *, paid: bool = False) -> Floats:
    """The model's scores at ``n`` points, NaN where it failed and ``on_failure`` allows that.

    ``rows(index)`` makes a fresh array of those physical rows, which the score may overwrite.
    ``paid`` says that another model has already been charged for these points.
    """
    if model.vectorized:
        meter.charge(0 if paid else n)
        values = _score_batch(model, rows, 0, n, meter)
    else:
        values = np.empty(n)
        for index, point in enumerate(rows(slice(None))):
            meter.charge(0 if paid else 1)
            values[index] = _score_point(model, point)
    if (failed := np.isnan(values)).any():
        if model.on_failure == "raise":
            point = _show(model, rows(failed)[0])
            raise ModelError(f"The score returned NaN at {point}. {_FAILURE_ADVICE}")
        meter.failures += int(failed.sum())
    return values


def _score_point(model: Model, point: Floats) -> float:
    names = model.inputs.names
    try:
        if names:
            output = model.score(**dict(zip(names, point.tolist(), strict=True)))
        else:
            output = model.score(point.copy())
    except Exception as error:
        if model.on_failure == "raise":
            raise _failure(model, error, point) from error
        return np.nan
    value = usercode.numbers("The score", output)
    if value.size != 1:
        raise ModelError(
            f"With vectorized=False the score must return one number, not shape {value.shape}."
        )
    return value.item()


def _call_batch(model: Model, x: Floats) -> Any:
    names = model.inputs.names
    return model.score(**dict(zip(names, x.T, strict=True))) if names else model.score(x)


def _score_batch(model: Model, rows: Rows, start: int, stop: int, meter: Meter) -> Floats:
    """Score rows at once. If that raises, halve them until the failing ones stand alone."""
    x, n = rows(slice(start, stop)), stop - start
    try:
        output = _call_batch(model, x)
    except Exception as error:
        _refuse_scalar_code(model, error)
        if model.on_failure == "raise":
            raise _failure(model, error, _culprit(model, rows, start, stop)) from error
        if n == 1:
            return np.array([np.nan])
    else:
        return usercode.column("The score", output, n, model._scalar_advice)
    meter.charge(n)
    middle = start + n // 2
    halves = (start, middle), (middle, stop)
    return np.concatenate([_score_batch(model, rows, *half, meter) for half in halves])


def _refuse_scalar_code(model: Model, error: Exception) -> None:
    """NumPy's complaints about code written for one point are no failure of the model."""
    complaints = ("truth value of an array", "converted to Python scalars", "values to unpack")
    if any(complaint in str(error) for complaint in complaints):
        raise usercode.raised("The score", error, model._scalar_advice) from error


def _culprit(model: Model, rows: Rows, start: int, stop: int) -> Floats | None:
    """A row on which the score raises by itself, if there is one."""

    def raises(start: int, stop: int) -> bool:
        try:
            _call_batch(model, rows(slice(start, stop)))
        except Exception:
            return True
        return False

    while stop - start > 1:
        middle = (start + stop) // 2
        start, stop = (start, middle) if raises(start, middle) else (middle, stop)
    return rows(slice(start, stop))[0] if raises(start, stop) else None


def _failure(model: Model, error: Exception, point: Floats | None) -> ModelError:
    if point is None:
        context = f"It did so on many points at once, but not on one. {model._scalar_advice}"
    else:
        context = f"It did so at {_show(model, point)}. {_FAILURE_ADVICE}"
        if model.vectorized and not isinstance(error, ArithmeticError):
            context += f" {model._scalar_advice}"
    return usercode.raised("The score", error, context)


def _show(model: Model, point: Floats) -> str:
    if names := model.inputs.names:
        return ", ".join(f"{name}={x!r}" for name, x in zip(names, point.tolist(), strict=True))
    return f"x={point.tolist()}"
