"""A score of random inputs."""

import copy
import inspect
import os
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NoReturn

import numpy as np

from dask_rare import checks
from dask_rare.models import groups
from dask_rare.models.command import Command
from dask_rare.models.comparable import Comparable
from dask_rare.models.events import Comparison, Event
from dask_rare.models.inputs import as_inputs
from dask_rare.models.outputs import Key, pick
from dask_rare.models.scoring import labels_of, score_name


class Model(Comparable[Event]):
    """A score of random inputs. Compare it with a number, or another model, to make an event.

    Where the score has several outputs, ``model["name"]`` or ``model[i]`` is the model of one.
    However many of them an event uses, the score is called once a point.

    Parameters
    ----------
    score : callable or Command
        Maps an ``(n, d)`` array in physical units to ``(n,)``. With a dict of inputs it gets one
        ``(n,)`` keyword argument per name, or ``(n, k)`` for a vector. It must be deterministic,
        and may write into its argument. Infinite scores are valid. Several outputs are a dict, a
        tuple or ``(n, k)``.
    inputs : int, SciPy or OpenTURNS distribution, list, dict, Joint or Density
        The law of the inputs; an int means that many standard normals. In a dict, a number is a
        constant, a list or a multivariate law is a vector, and a law may be `Conditional`.
    vectorized : bool
        If false, ``score`` gets one point and returns numbers. A `Command` always does.
    on_failure : {"raise", "event", "safe"}
        What a point counts as where ``score`` still fails after its retries: it raises, exits,
        returns NaN, crashes or times out.
    retries : int
        Further tries of a failed call, after pauses that double from 0.1 s. They are not counted
        in ``calls``.
    timeout : float, optional
        Seconds after which a call is killed, and has failed. It implies ``isolated``.
    isolated : bool
        Whether to call ``score`` in child processes, so that a crash costs one point, and the
        score need not be thread-safe.
    log : path, fsspec URL, zarr store or False, optional
        A lasting log of calls, which runs may share: a logged point is not run again. By default
        a model that is not vectorised keeps one in the run's checkpoint. False keeps none.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> inputs = {"strength": stats.lognorm(0.1, scale=300), "load": stats.gumbel_r(60, 8)}
    >>> dr.Model(lambda strength, load: strength - load, inputs) < 0
    Event(score < 0.0)
    >>> beam = dr.Model(lambda strength, load: {"sag": load / 900, "use": load / strength}, inputs)
    >>> (beam["sag"] > 0.2) | (beam["use"] > 1)
    Event((score['sag'] > 0.2) | (score['use'] > 1.0))
    """

    _scalar_advice = "If it takes one point at a time, pass vectorized=False to Model."

    def __init__(
        self,
        score: Callable[..., Any],
        inputs: Any,
        *,
        vectorized: bool = True,
        on_failure: Literal["raise", "event", "safe"] = "raise",
        retries: int = 0,
        timeout: float | None = None,
        isolated: bool = False,
        log: Any = None,
    ) -> None:
        if on_failure not in ("raise", "event", "safe"):
            raise ValueError(f"on_failure must be 'raise', 'event' or 'safe', not {on_failure!r}")
        for name, flag in (("vectorized", vectorized), ("isolated", isolated)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}")
        if not (
            log is None or log is False or isinstance(log, str | os.PathLike) or _is_store(log)
        ):
            raise TypeError(f"log must be a path, a URL, a zarr store or False, not {log!r}")
        self.score = checks.function("score", score)
        self.inputs = as_inputs(inputs)
        self.vectorized = bool(vectorized) and not isinstance(score, Command)
        self.on_failure, self.log = on_failure, log
        self.retries = checks.whole("retries", retries, least=0)
        self.timeout = None if timeout is None else checks.positive("timeout", timeout)
        self.isolated = bool(isolated) or timeout is not None
        #: The model with all the outputs, and which of them this one is.
        self.whole, self._parts = self, dict[Key, Model]()
        self.output: Key = None
        if self.isolated:
            groups.require_posix("An isolated model")
        if isinstance(score, Command):
            score.require_inputs(labels_of(self.inputs))
        else:
            _check_signature(score, tuple(self.inputs.arguments or ()))

    @property
    def names_a_log(self) -> bool:
        return self.log is not None and self.log is not False

    @property
    def is_costly(self) -> bool:
        """Whether its calls are watched one by one, unlike those of a plain NumPy function."""
        return not self.vectorized or self.isolated or self.names_a_log

    def shares_calls_with(self, other: "Model") -> bool:
        def settings(x: Model) -> tuple[Any, ...]:
            return x.inputs.names, x.vectorized, x.on_failure, x.retries, x.timeout, x.isolated

        mine, theirs = self.whole, other.whole
        is_alike = settings(mine) == settings(theirs) and mine.log == theirs.log
        return mine.score is theirs.score and is_alike

    def __getitem__(self, key: str | int) -> "Model":
        if self.output is not None:
            raise TypeError(f"{self!r} is one output already, so it has no [{key!r}]")
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise TypeError(f"An output is chosen by its name or its position, not by {key!r}")
        key = str(key) if isinstance(key, str) else int(key)
        if key not in self._parts:
            part = self._parts[key] = copy.copy(self)
            part.output, part._parts = key, {}
            part.score = partial(pick, self.score, key, self.vectorized)
        return self._parts[key]

    def __iter__(self) -> NoReturn:  # or else Python would index it for ever
        raise TypeError('Take a model\'s outputs one by one: model[0], model[1] or model["name"].')

    def _compared(self, relation: str, other: Any) -> Event:
        if isinstance(other, Model):
            return Comparison(self, relation, 0.0, other)
        return super()._compared(relation, other)

    def _event(self, relation: str, threshold: float) -> Event:
        return Comparison(self, relation, threshold)

    def __repr__(self) -> str:
        return f"Model({score_name(self)}, {self.inputs.size} input{'s' * (self.inputs.size > 1)})"


def _is_store(log: Any) -> bool:
    return hasattr(log, "supports_deletes")


def _check_signature(score: Callable[..., Any], names: tuple[str, ...]) -> None:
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
