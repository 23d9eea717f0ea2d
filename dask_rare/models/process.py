"""A Markov process given by its simulator, and the comparisons that make its events."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models import groups
from dask_rare.models.comparable import Comparable
from dask_rare.models.process_events import (
    Condition,
    ProcessEvent,
    as_states,
    checked,
    highest_margin,
)
from dask_rare.models.process_simulator import SimulatorEvent, as_fields


class Process(Comparable[ProcessEvent]):
    """A Markov process in whole steps. Compare it with a number to make an event.

    ``process >= b`` happens if the score reaches ``b`` at some step from 0 to ``horizon``, no later
    than the process stops. ``process.final >= b`` happens if it does so at ``horizon`` itself.

    Where the score has several outputs, ``process["name"]`` or ``process[i]`` is the process of
    one. Events of the same process join by ``|``.

    Every function gets ``(n, k)`` states ``x`` and their ``(n,)`` integer steps ``t``, which differ
    from row to row. It may write into both.

    Parameters
    ----------
    start : number, (k,) array or callable
        The state at step 0, or ``start(n, rng)``, which draws ``(n, k)`` of them. States are
        floats, unless this is a NumPy array of integers or booleans.
    step : callable
        ``step(x, t, rng)`` gives the ``(n, k)`` states at ``t + 1``. It must take its random
        numbers from ``rng``.
    score : callable
        ``score(x, t)`` gives the ``(n,)`` numbers that are compared with the threshold. Several
        scores are a dict, a tuple or ``(n, m)``.
    horizon : int, optional
        The last step. Give this, or ``stop``, or both.
    stop : callable, optional
        ``stop(x, t)`` is true where the process ends. It is also asked at step 0.
    importance : callable, optional
        ``importance(x, t)`` is higher where the event is likelier to follow, whichever way the
        comparison points. It changes the error of an estimate, and not its mean.
    vectorized : bool
        If false, every function gets one trajectory's state and a whole number ``t``, and each
        trajectory runs in tasks of its own. A state is then an array, or a dict of arrays of any
        shape and type, and a random ``start`` is ``start(rng)``.
    retries : int
        Further tries of a step that raises, crashes or times out, with the same random numbers.
        This and the next two need ``vectorized=False``.
    timeout : float, optional
        Seconds after which a step is killed, and has failed. It implies ``isolated``.
    isolated : bool
        Whether to call ``step`` in child processes.

    Examples
    --------
    >>> import dask_rare as dr
    >>> def step(x, t, rng):
    ...     return x + rng.standard_normal(x.shape)
    >>> walk = dr.Process(0.0, step, lambda x, t: x[:, 0], horizon=100)
    >>> walk >= 60
    Event(score >= 60.0 at some step)
    >>> walk.final >= 60
    Event(score >= 60.0 at the horizon)
    """

    def __init__(
        self,
        start: Any,
        step: Callable[..., Any],
        score: Callable[..., Any],
        *,
        horizon: int | None = None,
        stop: Callable[..., Any] | None = None,
        importance: Callable[..., Any] | None = None,
        vectorized: bool = True,
        retries: int = 0,
        timeout: float | None = None,
        isolated: bool = False,
    ) -> None:
        if horizon is None and stop is None:
            raise ValueError("The process never stops: give it a horizon, a stop function or both")
        for name, flag in (("vectorized", vectorized), ("isolated", isolated)):
            if not isinstance(flag, bool | np.bool_):
                raise TypeError(f"{name} must be True or False, not {flag!r}")
        self.vectorized, self.retries = bool(vectorized), checks.whole("retries", retries, least=0)
        self.timeout = None if timeout is None else checks.positive("timeout", timeout)
        self.isolated = bool(isolated) or timeout is not None
        if vectorized and (self.retries or self.isolated or isinstance(start, Mapping)):
            raise ValueError("retries, timeout, isolated and a dict as start need vectorized=False")
        if self.isolated:
            groups.require_posix("An isolated process")
        self.start = (
            start if callable(start) else _fixed(start) if vectorized else _one_state(start)
        )
        self.step, self.score = checks.function("step", step), checks.function("score", score)
        self.horizon = checks.size("horizon", horizon)
        self.stop = None if stop is None else checks.function("stop", stop)
        self.importance = None if importance is None else checks.function("importance", importance)
        #: The process with all the scores, and which of them this one has.
        self.whole = self
        self.output: str | int | None = None

    def __getitem__(self, key: str | int) -> "Process":
        if self.output is not None:
            raise TypeError(f"This process has one score already, so it has no [{key!r}]")
        if isinstance(key, bool) or not isinstance(key, str | int | np.integer):
            raise TypeError(f"A score is chosen by its name or its position, not by {key!r:.80}")
        part = copy.copy(self)
        part.output = key if isinstance(key, str) else int(key)
        part.score = partial(_one_score, self.score, part.output)
        return part

    __iter__ = None  # or Python would count through the scores for ever

    @property
    def final(self) -> "Final":
        """The score at the horizon, to compare with a number.

        Examples
        --------
        >>> import dask_rare as dr
        >>> def step(x, t, rng):
        ...     return x + rng.standard_normal(x.shape)
        >>> dr.Process(0.0, step, lambda x, t: x[:, 0], horizon=10).final < -15
        Event(score < -15.0 at the horizon)
        """
        if self.horizon is None:
            raise ValueError("process.final is the score at the horizon: give the process one")
        return Final(self)

    def _event(self, relation: str, threshold: float) -> ProcessEvent:
        return self._any_of(((self, relation, threshold),), final=False)

    def _any_of(self, conditions: tuple[Condition, ...], *, final: bool) -> ProcessEvent:
        if not self.vectorized:
            return SimulatorEvent(conditions, final=final)
        if len(conditions) == 1:
            return ProcessEvent(*conditions[0], final=final)
        joint = copy.copy(self)
        joint.score = partial(_margin, conditions)
        event = ProcessEvent(joint, ">=", 0.0, final=final)
        event.conditions = conditions
        return event

    def __repr__(self) -> str:
        return f"Process({getattr(self.step, '__name__', 'step')}, horizon={self.horizon})"


class Final(Comparable[ProcessEvent]):
    """The score of a process at its horizon."""

    def __init__(self, process: Process) -> None:
        self.process = process

    def _event(self, relation: str, threshold: float) -> ProcessEvent:
        return self.process._any_of(((self.process, relation, threshold),), final=True)

    def __getitem__(self, key: str | int) -> "Final":
        return Final(self.process[key])

    __iter__ = None


def _one_score(score: Callable[..., Any], key: str | int, x: Any, t: Any) -> Any:
    scores = score(x, t)
    try:
        if isinstance(scores, np.ndarray) and not scores.dtype.names:
            if scores.ndim != np.ndim(t) + 1:
                raise IndexError
            return scores[..., key]  # type: ignore[index]
        return scores[key]
    except (LookupError, TypeError):
        what = f"the names {list(scores)}" if isinstance(scores, Mapping) else f"{scores!r:.80}"
        raise ModelError(f"score has no output {key!r}: it returned {what}") from None


def _margin(conditions: tuple[Condition, ...], x: Array, t: Array) -> Floats:
    return highest_margin(conditions, [checked("score", one.score, x, t) for one, *_ in conditions])


def _one_state(start: Any) -> Any:
    try:
        as_fields("start", start)
    except ModelError as error:
        raise TypeError(str(error)) from None
    return copy.deepcopy(start)


def _fixed(start: Any) -> Array:
    """One state. Plain ``[0, 0]`` becomes floats, or a step's assignments would be truncated."""
    try:
        state = np.atleast_1d(np.array(start))
    except ValueError:
        state = np.array(None)
    if state.dtype.kind not in "biuf":
        raise TypeError(f"start must be numbers or a function start(n, rng), not {start!r:.80}")
    if state.ndim != 1 or not state.size or np.isnan(state).any():
        raise ValueError(f"start must be one state of shape (k,) without NaN, not {start!r:.80}")
    return as_states(state) if isinstance(start, np.ndarray | np.generic) else state.astype(float)
