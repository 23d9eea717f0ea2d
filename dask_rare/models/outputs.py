"""Read what a score returns as named outputs, and find those that an event uses."""

from collections.abc import Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode

#: An output's name or position; None for a score that is used whole.
Key = str | int | None
#: The names of a score's outputs: "0", "1", ... for a tuple, and none for a single number.
Names = tuple[str, ...]

_MOST_LISTED = 12


def of_point(output: Any, keys: tuple[Key, ...]) -> tuple[Names, list[float]]:
    """The outputs at one point. Those that are no number, and not among ``keys``, become NaN."""
    if isinstance(output, float):
        return (), [output]
    if (named := _named(output, has_labels=hasattr(output, "keys"))) is None:
        if not isinstance(output, tuple | list):
            output = usercode.numbers("The score", output)
            if output.size == 1:
                return (), [output.item()]
            output = output.ravel().tolist()
        named = {str(position): value for position, value in enumerate(output)}
    return tuple(named), _read(named, keys, _number, np.nan)


def of_batch(output: Any, n: int, keys: tuple[Key, ...], advice: str) -> tuple[Names, Floats]:
    """The ``(n, k)`` outputs of a vectorised score, in an array of our own."""
    named = _named(output, has_labels=hasattr(output, "columns"))
    if named is None and isinstance(output, tuple) and any(map(np.ndim, output)):
        named = {str(position): value for position, value in enumerate(output)}
    if named is not None:
        read = _read(named, keys, partial(usercode.column, n=n, advice=advice), np.full(n, np.nan))
        return tuple(named), np.column_stack(read)
    values = usercode.numbers("The score", output)
    if values.ndim == 2 and len(values) == n and (values.shape[1] > 1 or keys != (None,)):
        return tuple(map(str, range(values.shape[1]))), values.copy()
    if keys != (None,):
        advice = "Return several outputs as a dict, a tuple or an (n, k) array."
    return (), usercode.column("The score", values, n, advice)[:, None].copy()


def _named(output: Any, *, has_labels: bool) -> dict[str, Any] | None:
    if isinstance(output, tuple) and hasattr(output, "_asdict"):
        output = output._asdict()
    if fields := getattr(getattr(output, "dtype", None), "names", None):
        return {name: output[name] for name in fields}
    if isinstance(output, Mapping) or has_labels:
        return {str(name): value for name, value in output.items()}
    return None


def _number(what: str, output: Any) -> float:
    if (value := usercode.numbers(what, output)).size != 1:
        raise ModelError(f"With vectorized=False, {what} must be one number, not {value.shape}.")
    return value.item()


def _read(named: dict[str, Any], keys: tuple[Key, ...], read: Any, missing: Any) -> list[Any]:
    if not named:
        raise ModelError("The score must return real numbers, but returned no outputs.")
    values = []
    for position, (name, value) in enumerate(named.items()):
        try:
            values.append(read(f"The score's output {name!r}", value))
        except ModelError:
            if any(_position(tuple(named), key) == position for key in keys):
                raise
            values.append(missing)
    return values


def _position(names: Names, key: Key) -> int | None:
    if key is None:
        return 0 if len(names) <= 1 else None
    if str(key) in names:
        return names.index(str(key))
    return key % len(names) if isinstance(key, int) and -len(names) <= key < len(names) else None


@lru_cache(maxsize=256)
def positions(names: Names, keys: tuple[Key, ...]) -> list[int]:
    """Where ``keys`` stand among a score's outputs, or else an error that shows the way."""
    found = [_position(names, key) for key in keys]
    if None not in found:
        return found  # type: ignore[return-value]
    key = keys[found.index(None)]
    if not names:
        raise ModelError(f"The score returns one number, so it has no output {key!r}.")
    spelled = [name if name.isdigit() else repr(name) for name in names]
    listed = ", ".join(spelled[:_MOST_LISTED]) + ", ..." * (len(names) > _MOST_LISTED)
    if key is not None:
        raise ModelError(f"The score has no output {key!r}. Its outputs are {listed}.")
    raise ModelError(
        f"The score returned {len(names)} outputs a point ({listed}), not one number. Choose one, "
        f"as in model[{spelled[0]}] > 3, and join comparisons of several with | or &. If it is "
        "written for one point at a time, Model needs vectorized=False."
    )


def pick(score: Any, key: Key, vectorized: bool, /, *x: Any, **named: Any) -> Any:
    """One output of ``score``, for a user who calls ``model[key].score`` directly."""
    output, keys = score(*x, **named), (key,)
    if vectorized:
        names, values = of_batch(output, len([*x, *named.values()][0]), keys, "")
        return values[:, positions(names, keys)[0]]
    names, numbers = of_point(output, keys)
    return numbers[positions(names, keys)[0]]
