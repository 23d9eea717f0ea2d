"""Call a model's score, and turn what goes wrong into failed points or errors."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.subject import Meter

if TYPE_CHECKING:
    from dask_rare.models.model import Model

_FAILURE_ADVICE = 'To count such points in or out, pass on_failure="event" or "safe" to Model.'


Rows = Callable[[Any], Floats]


def score_name(model: Model) -> str:
    name = str(getattr(model.score, "__name__", "score"))
    return "score" if name == "<lambda>" else name.strip("_") or name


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
            raise _failure(model, error, _failing_row(model, rows, start, stop)) from error
        if n == 1:
            return np.array([np.nan])
    else:
        return usercode.column("The score", output, n, model._scalar_advice)
    meter.charge(n)
    middle = start + n // 2
    halves = (start, middle), (middle, stop)
    return np.concatenate([_score_batch(model, rows, *half, meter) for half in halves])


def _refuse_scalar_code(model: Model, error: Exception) -> None:
    """Raise if NumPy's error shows code written for one point: `on_failure` must not hide it."""
    complaints = ("truth value of an array", "converted to Python scalars", "values to unpack")
    if any(complaint in str(error) for complaint in complaints):
        raise usercode.raised("The score", error, model._scalar_advice) from error


def _failing_row(model: Model, rows: Rows, start: int, stop: int) -> Floats | None:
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
