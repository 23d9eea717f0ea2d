"""Walk paths from a chain's start under a mixture of laws, and weigh them against the mixture.

A path's *beliefs* are the probabilities that it follows each law, given its moves so far. So one
move that the guide thought absurd frees the rest of the path from the guide.
"""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.zero_variance.chains import laws
from dask_rare.methods.zero_variance.chains.equations import log
from dask_rare.methods.zero_variance.chains.guide import Guide
from dask_rare.models.chains.questions import LogGuess
from dask_rare.models.chains.transitions import keys_of, shown

#: At each step this share of the doubting paths goes back to the guide, lest they drift for ever.
_RETURN = 1 / 128
#: With a solved guide, a path that has weighed this many moves is cut, and given its state's value.
_SOLVED_MOVES = 4096
#: A path that can add only this share to the value is halted half of the time.
_LOG_SPENT = np.log(1e-4)
_TILE_VALUES = 2**21


class Paths:
    """A task's independent paths, of which the share ``doubt`` distrusts the guide.

    After `walk`, each has brought ``exp(log_terms)`` and has moved from ``befores`` to ``states``.
    """

    def __init__(self, task: Task, guide: Guide, log_guess: LogGuess, doubt: float) -> None:
        self.task, self.guide, self.log_guess = task, guide, log_guess
        self.states = np.tile(task.subject.chain.start, (task.size, 1))
        self.befores = self.states.copy()
        self.log_terms, self._log_weights = np.full(task.size, -np.inf), np.zeros(task.size)
        self._beliefs = np.tile(laws.shares(guide, doubt), (task.size, 1))
        self._log_least = guide.log_within
        #: Whether any path was cut before its end.
        self.is_cut = False

    def walk(self) -> None:
        values = self.task.size * self.guide.most_moves * self.task.subject.width
        tiles = min(-(-values // _TILE_VALUES), self.task.size)
        for rows in np.array_split(np.arange(self.task.size), tiles):
            self._walk(rows)

    def _walk(self, live: Array) -> None:
        most = self.task.subject.chain.max_steps
        for step in range(1, most + 1):
            live, log_values = self._move(live, step)
            if not self.guide.is_solved:
                live = self._thinned(live, log_values)
            elif len(live) and (step == most or step * self.guide.most_moves >= _SOLVED_MOVES):
                self._gather(live, np.fmax(log_values, -np.inf))
                live, self.is_cut = live[:0], True
            if not len(live):
                return
        raise ModelError(
            f"A path has not ended after {most:,} steps, at x = {shown(self.states[live[0]])}. "
            "If the chain can wander for ever, give or widen the set where it stops (before or "
            "until), or give a guess that leads to the target. If paths are just long, raise the "
            "chain's max_steps."
        )

    def _move(self, live: Array, step: int) -> tuple[Array, Floats]:
        """Move each path once. Gives those that go on, and their new states' values."""
        task, x = self.task, self.states[live]
        task.charge(len(live))
        keys, first, rows = np.unique(keys_of(x), return_index=True, return_inverse=True)
        moves = task.subject.moves(x[first])  # once for all the paths in a state
        log_values = laws.values_after(moves, keys, self.guide, self.log_guess)
        chances, beliefs = laws.laws(moves, log_values, self.guide, step), self._beliefs[live]
        picks = laws.draw(chances[rows, laws.draw(beliefs, task.rng)], task.rng)
        beliefs *= chances[rows, :, picks]
        moved = (mixed := beliefs.sum(axis=1)) > 0
        live, picked = live[moved], (rows[moved], picks[moved])
        self._beliefs[live] = (1 - _RETURN) * laws.normalised(beliefs[moved])
        self._beliefs[live, 0] += _RETURN
        self._log_weights[live] += np.log(moves.chance[picked]) - np.log(mixed[moved])
        self.befores[live], self.states[live] = x[moved], moves.successors[picked]
        self._gather(live, log(moves.reward[picked]))
        goes_on = log_values[picked] != -np.inf
        return live[goes_on], log_values[picked][goes_on]

    def _gather(self, live: Array, log_rewards: Floats) -> None:
        log_terms = np.logaddexp(self.log_terms[live], self._log_weights[live] + log_rewards)
        self.log_terms[live] = log_terms
        least = log_terms.max(initial=-np.inf) - np.log(self.task.size)
        self._log_least = max(self._log_least, least)

    def _thinned(self, live: Array, log_values: Floats) -> Array:
        """Russian roulette for paths that cannot matter, even if the guide is wrong about them."""
        log_most = self._log_weights[live] + np.fmax(log_values, self.guide.log_ceiling)
        spent = log_most < np.maximum(self.log_terms[live], self._log_least) + _LOG_SPENT
        self._log_weights[live[spent]] += np.log(2)
        spent[spent] = self.task.rng.random(spent.sum()) < 0.5
        return live[~spent]
