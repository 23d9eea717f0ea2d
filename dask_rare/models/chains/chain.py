"""A Markov chain given by its transitions, and the questions that can be asked about it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array
from dask_rare.models.chains.questions import Cost, Mission, Reaching
from dask_rare.models.chains.transitions import Function, Matrix, Transitions
from dask_rare.models.process_events import as_states


class MarkovChain:
    """A Markov chain, in steps or in continuous time, with a few known moves from each state.

    The states need not be listed, nor be finite in number. Every function gets ``(n, k)`` states.

    Parameters
    ----------
    start : number or (k,) array
        The first state. States are integers if it is, and otherwise floats.
    transitions : callable or matrix
        ``transitions(x)`` gives a list of pairs ``(successors, rate)``, one for each move, of
        shapes ``(n, k)`` and ``(n,)``; or all ``m`` moves as one pair, of shapes ``(n, m, k)`` and
        ``(n, m)``. Rates may be probabilities, and are 0 where a move is impossible. With a dense
        or sparse transition matrix or generator, a state is a row number.
    max_steps : int
        A path that is longer raises a `ModelError`, since it may never end.

    Examples
    --------
    >>> import dask_rare as dr
    >>> queue = dr.MarkovChain(1, lambda x: [(x + 1, 1.0), (x - 1, 2.0)])
    >>> result = dr.estimate(queue.reaches(100, before=0), seed=1, progress=False)
    >>> round(result.value * (2**100 - 1), 6)
    1.0
    """

    #: The names of a state's columns.
    names: tuple[str, ...] | None = None

    def __init__(self, start: Any, transitions: Any, *, max_steps: int = 10_000) -> None:
        self.start, self.max_steps = _state(start), checks.whole("max_steps", max_steps)
        if not callable(transitions):
            transitions = Matrix(transitions, self.start)
        elif not isinstance(transitions, Transitions):
            transitions = Function(transitions)
        self.transitions: Transitions = transitions

    def reaches(
        self, target: Any, *, before: Any = None, within: float | None = None
    ) -> Reaching | Mission:
        """The event that the chain reaches one set of states before another.

        Parameters
        ----------
        target, before : callable, state or list of states
            ``target(x)`` is true in the set. A state in both sets is in the target. ``before`` is
            asked only after a move, so ``before=start`` means before coming back.
        within : float, optional
            The time by which it must happen. The chain is then one in continuous time, which stays
            in a state for an exponential time at the sum of its rates.

        Returns
        -------
        event
            For `estimate`.

        Examples
        --------
        A fair game, from 1, reaches 10 before 0 one time in ten.

        >>> import dask_rare as dr
        >>> game = dr.MarkovChain(1, lambda x: [(x + 1, 0.5), (x - 1, 0.5)])
        >>> f"{dr.estimate(game.reaches(10, before=0), seed=1, progress=False).value:.3g}"
        '0.1'
        """
        stop = None if before is None else self._set("before", before)
        return self._timed(Reaching(self, self._set("target", target), stop), within)

    def _timed(self, event: Reaching, within: float | None) -> Reaching | Mission:
        if within is None:
            return event
        if self.transitions.is_stepwise:
            raise ValueError(
                "within needs rates, but transitions is a matrix of probabilities. Give a "
                "generator, or count the steps in a column of the state."
            )
        if not 0 < (time := checks.number("within", within)) < np.inf:
            raise ValueError(f"within must be a positive, finite time, not {within}")
        return Mission(event, time)

    def cost(self, cost: Any = 0.0, *, until: Any, per_time: Any = 0.0) -> Cost:
        """The total cost up to a set of states, for `expectation`. No cost may be negative.

        Parameters
        ----------
        cost : number or callable
            ``cost(x, y)`` is paid for each move from ``x`` to ``y``, the last one too.
        until : callable, state or list of states
            Where the chain stops. It is asked only after a move, so ``until=start`` is one cycle.
        per_time : number or callable
            ``per_time(x)`` is paid for each unit of time in ``x``. A stay lasts, on average, one
            over the sum of the rates; with probabilities that is one step.

        Returns
        -------
        cost
            For `expectation`.

        Examples
        --------
        A fair game, from 3, takes 3 * 7 moves on average to reach 0 or 10.

        >>> import dask_rare as dr
        >>> game = dr.MarkovChain(3, lambda x: [(x + 1, 0.5), (x - 1, 0.5)])
        >>> moves = game.cost(1.0, until=[0, 10])
        >>> f"{dr.expectation(moves, seed=1, progress=False).value:.3g}"
        '21'
        """
        prices = _price("cost", cost), _price("per_time", per_time)
        if prices == (0.0, 0.0):
            raise ValueError("Give a cost for each move, or per_time, or both")
        return Cost(self, self._set("until", until), *prices)

    def _set(self, name: str, given: Any) -> Callable[..., Any] | Array:
        if callable(given):
            return given
        states = _numbers(name, sorted(given) if isinstance(given, set | frozenset) else given)
        width = len(self.start)
        if states.dtype == bool and self.start.dtype != bool:
            raise TypeError(f"{name} must list states, not a mask: np.flatnonzero gives them")
        if not states.size or states.ndim > 2 or (width > 1 and states.shape[-1:] != (width,)):
            raise ValueError(
                f"{name} must be a function, or states of {width} numbers, not {given!r:.80}"
            )
        if states.ndim == 2 and states.shape[1] != width:
            raise ValueError(f"{name} has shape {states.shape}, but a state has {width} numbers")
        states = states.reshape(-1, width)
        if (states.astype(self.start.dtype) != states).any():
            raise ValueError(f"{name} must hold whole numbers, as start does, not {given!r:.80}")
        self.transitions.require_states(name, states)
        return states.astype(self.start.dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(start={self.start.tolist()})"


def _numbers(name: str, given: Any) -> Array:
    try:
        values = np.array(given)
    except ValueError:
        values = np.array(None)
    if values.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be made of numbers, not {given!r:.80}")
    if not np.isfinite(values).all():
        raise ValueError(f"{name} must be finite, not {given!r:.80}")
    return as_states(values)


def _state(start: Any) -> Array:
    state = np.atleast_1d(_numbers("start", start))
    if state.ndim != 1 or not state.size:
        raise ValueError(f"start must be one state of shape (k,), not {start!r:.80}")
    return state


def _price(name: str, given: Any) -> Callable[..., Any] | float:
    return given if callable(given) else checks.zero_or_positive(name, given)
