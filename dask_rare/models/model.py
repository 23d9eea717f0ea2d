"""A score of random inputs."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from dask_rare import checks
from dask_rare.models.comparable import Comparable
from dask_rare.models.events import Comparison, Event
from dask_rare.models.inputs import as_inputs
from dask_rare.models.scoring import score_name


class Model(Comparable[Event]):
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
    >>> import dask_rare as dr
    >>> inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(60, 8)}
    >>> dr.Model(lambda strength, load: strength - load, inputs) < 0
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

    def _event(self, relation: str, threshold: float) -> Event:
        return Comparison(self, relation, threshold)

    def __repr__(self) -> str:
        return f"Model({score_name(self)}, {self.inputs.size} input{'s' * (self.inputs.size > 1)})"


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
