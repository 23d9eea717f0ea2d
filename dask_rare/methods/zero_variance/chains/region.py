"""The states that matter most, found best first from the start, with the moves between them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.equations import log, log_sums
from dask_rare.models.chains.questions import LogGuess
from dask_rare.models.chains.transitions import keys_of


def no_guess(x: Array) -> Floats:
    return np.full(len(x), -np.inf)


def find(known: Array, keys: Array) -> tuple[Array, Array]:
    """Where each of ``keys`` stands among the sorted ``known``, and whether it is there at all."""
    if not len(known):
        return np.zeros(keys.shape, dtype=int), np.zeros(keys.shape, dtype=bool)
    places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return places, known[places] == keys


@dataclass(frozen=True)
class Graph:
    """A region's states in the order found, from the start, and the transitions between them.

    ``reward`` is each state's expected one-step reward, ``stopping`` its probability of ending the
    chain, and ``rate`` the total rate of its moves. For each move out of the region, ``exits`` has
    the state that it leaves, ``log_chance`` its log-probability, and ``log_guess`` the guessed log-
    value of its successor.
    """

    states: Array
    moves: sparse.csr_array
    reward: Floats
    stopping: Floats
    rate: Floats
    exits: Array
    log_chance: Floats
    log_guess: Floats

    @property
    def stops(self) -> Array:
        return self.stopping > 0

    def leaving(self, log_values: Floats | float) -> Floats:
        """For each state, the log of the sum over its exits of probability times value."""
        return log_sums(self.exits, self.log_chance + log_values, len(self.states))


class Region:
    """A growing set of states. Its *frontier* holds their successors that are not yet in it."""

    def __init__(self, task: Task, log_guess: LogGuess) -> None:
        self.task, self.log_guess = task, log_guess
        self.size, self.values, self.rounds, self.most_moves = 0, 0, 0, 1
        self._seen: set[int] = set()
        self._parts: list[tuple[Array, ...]] = []
        start = task.subject.chain.start[None]
        # The frontier is sorted by key. A state's reach sums the known paths' probabilities.
        self._keys, self._states = keys_of(start), start
        self._log_reach, self._log_guess = np.zeros(1), np.zeros(1)

    @property
    def is_closed(self) -> bool:
        return not len(self._keys)

    def grow(self, most: int) -> None:
        """Add the best states of the frontier, up to ``most``."""
        taken = self._best(min(max(tuning.MIN_BATCH, self.size // tuning.GROWTH_DIVISOR), most))
        x, log_reach = self._states[taken], self._log_reach[taken]
        self.task.charge(len(x))
        moves = self.task.subject.moves(x)
        on, rows = moves.goes_on, np.nonzero(moves.goes_on)[0]
        stopping = np.where(on.any(axis=1), moves.chance.sum(axis=1, where=~on), 1.0)
        reward = (moves.chance * moves.reward).sum(axis=1)
        onward = self.size + rows, moves.keys[on], moves.chance[on]
        self._parts.append((x, reward, stopping, moves.rate, *onward))
        self._seen.update(self._keys[taken].tolist())
        self.size, self.rounds = self.size + len(x), self.rounds + 1
        self.values += moves.successors.size
        self.most_moves = max(self.most_moves, on.shape[1])
        log_flow = log_reach[rows] + log(moves.chance[on])
        self._update_frontier(~taken, moves.keys[on], moves.successors[on], log_flow)

    def _best(self, count: int) -> Array:
        """Most by reach times guessed value; the rest by reach alone, lest the guess be wrong."""
        taken = np.zeros(len(self._keys), dtype=bool)
        priority = self._log_reach + self._log_guess
        by_guess = count - count // tuning.UNGUESSED_ONE_IN
        taken[np.argsort(-priority, kind="stable")[:by_guess]] = True
        taken &= priority > -np.inf
        reach = np.where(taken, -np.inf, self._log_reach)
        taken[np.argsort(-reach, kind="stable")[: count - taken.sum()]] = True
        return taken

    def _update_frontier(self, kept: Array, keys: Array, states: Array, log_flow: Floats) -> None:
        keys, first, which = np.unique(keys, return_index=True, return_inverse=True)
        log_flow = log_sums(which, log_flow, len(keys))
        places, on_frontier = find(self._keys, keys)
        places = places[on_frontier]
        self._log_reach[places] = np.logaddexp(self._log_reach[places], log_flow[on_frontier])
        new = ~on_frontier & np.array([key not in self._seen for key in keys.tolist()], dtype=bool)
        states = states[first[new]]
        old = self._keys, self._states, self._log_reach, self._log_guess
        added = keys[new], states, log_flow[new], self.log_guess(states)
        frontier = [np.concatenate([a[kept], b]) for a, b in zip(old, added, strict=True)]
        order = np.argsort(frontier[0], kind="stable")
        self._keys, self._states, self._log_reach, self._log_guess = (a[order] for a in frontier)

    def graph(self) -> Graph:
        columns = map(np.concatenate, zip(*self._parts, strict=True))
        states, reward, stopping, rate, rows, keys, chance = columns
        order = np.argsort(own := keys_of(states))
        places, within = find(own[order], keys)
        pairs = rows[within].astype(np.int32), order[places[within]].astype(np.int32)
        moves = sparse.csr_array((chance[within], pairs), shape=(self.size, self.size))
        moves.eliminate_zeros()
        log_guess = self._log_guess[find(self._keys, keys[~within])[0]]
        exits = rows[~within], log(chance[~within]), log_guess
        return Graph(states, moves, reward, stopping, rate, *exits)
