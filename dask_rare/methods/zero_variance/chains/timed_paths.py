"""Paths that reach the target within a time ``T``, split at their last exit from the start.

If the chain leaves its start at the rate ``q``, and an excursion from there takes the time ``D``::

    p = q E[1{the excursion ends in the target} * O(T - D)]

``O(u)`` is the time that an independent path spends at the start before ``u``, and before it stops.
Only the excursion is rare. It is drawn as any other path is, with each stay forced to end in time
(Lewis and Böhm, 1984), and the other path follows the chain's own law.
"""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.zero_variance.chains.equations import log
from dask_rare.methods.zero_variance.chains.paths import Paths, draw
from dask_rare.methods.zero_variance.chains.value_function import ValueFunction
from dask_rare.models.chains.questions import LogGuess
from dask_rare.models.chains.transitions import keys_of


class TimedPaths(Paths):
    """The paths of a task whose subject is an `Excursion`."""

    def __init__(
        self, task: Task, approx: ValueFunction, log_guess: LogGuess, defensive: float
    ) -> None:
        super().__init__(task, approx, log_guess, defensive)
        self._left = np.full(task.size, task.subject.mission.time)

    def _stay(self, live: Array, rates: Floats, step: int) -> None:
        if step == 1:
            self._leaving_rate = float(rates[0])
            return
        in_time = -np.expm1(-rates * self._left[live])
        self._log_weights[live] += log(in_time)
        stays = -np.log1p(-in_time * self.task.rng.random(len(live)))
        self._left[live] = np.maximum(self._left[live] - stays / np.where(rates, rates, 1.0), 0.0)

    def _walk(self, live: Array) -> Array:
        if not len(unended := super()._walk(live)):
            self._occupy(live[self.log_terms[live] > -np.inf])
        return unended

    def _occupy(self, rows: Array) -> None:
        """Multiply these terms by ``q O``, with each stay at the start replaced by its mean."""
        task, event = self.task, self.task.subject.mission.event
        start, most = event.chain.start, event.chain.max_steps
        x, left, live = np.tile(start, (len(rows), 1)), self._left[rows], np.arange(len(rows))
        occupied = np.zeros(len(rows))
        for _ in range(most):
            if not len(live):
                self.log_terms[rows] += log(occupied * self._leaving_rate)
                return
            task.charge(len(live))
            _, first, which = np.unique(keys_of(x), return_index=True, return_inverse=True)
            moves = event.moves(x[first])
            rates, home = moves.rate[which], (x == start).all(axis=1)
            occupied[live[home]] -= np.expm1(-rates[home] * left[home]) / rates[home]
            with np.errstate(divide="ignore"):
                left = left - task.rng.standard_exponential(len(live)) / rates
            picks = draw(moves.chance[which], task.rng)
            on = (left > 0) & moves.goes_on[which, picks]
            x, left, live = moves.successors[which[on], picks[on]], left[on], live[on]
        raise ModelError(
            f"The chain is too large to solve, and makes over {most:,} moves within the time. "
            "Raise its max_steps."
        )
