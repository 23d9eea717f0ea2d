"""A Markov process given by its simulator, and the comparisons that make its events."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array
from dask_rare.models.comparable import Comparable
from dask_rare.models.process_events import ProcessEvent, as_states


class Process(Comparable[ProcessEvent]):
    """A Markov process in whole steps. Compare it with a number to make an event.

    ``process >= b`` happens if the score reaches ``b`` at some step from 0 to ``horizon``, no later
    than the process stops. ``process.final >= b`` happens if it does so at ``horizon`` itself.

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
        ``score(x, t)`` gives the ``(n,)`` numbers that are compared with the threshold.
    horizon : int, optional
        The last step. Give this, or ``stop``, or both.
    stop : callable, optional
        ``stop(x, t)`` is true where the process ends. It is also asked at step 0.
    importance : callable, optional
        ``importance(x, t)`` is higher where the event is likelier to follow, whichever way the
        comparison points. It changes the error of an estimate, and not its mean.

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
    ) -> None:
        if horizon is None and stop is None:
            raise ValueError("The process never stops: give it a horizon, a stop function or both")
        self.start = start if callable(start) else _fixed(start)
        self.step, self.score = checks.function("step", step), checks.function("score", score)
        self.horizon = checks.size("horizon", horizon)
        self.stop = None if stop is None else checks.function("stop", stop)
        self.importance = None if importance is None else checks.function("importance", importance)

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
        return ProcessEvent(self, relation, threshold, final=False)

    def __repr__(self) -> str:
        return f"Process({getattr(self.step, '__name__', 'step')}, horizon={self.horizon})"


class Final(Comparable[ProcessEvent]):
    """The score of a process at its horizon."""

    def __init__(self, process: Process) -> None:
        self.process = process

    def _event(self, relation: str, threshold: float) -> ProcessEvent:
        return ProcessEvent(self.process, relation, threshold, final=True)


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
