"""The states that matter most, found best first from the start, with the moves between them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance.chains.equations import log, log_sums
from dask_rare.models.chains.questions import LogGuess
from dask_rare.models.chains.transitions import keys_of

_LEAST_BATCH = 32


def find(known: Array, keys: Array) -> tuple[Array, Array]:
    """Where each of ``keys`` stands among the sorted ``known``, and whether it is there at all."""
    if not len(known):
        return np.zeros(keys.shape, dtype=int), np.zeros(keys.shape, dtype=bool)
    places = np.minimum(np.searchsorted(known, keys), len(known) - 1)
    return places, known[places] == keys


@dataclass(frozen=True)
class Graph:
    """A region, by the order in which its states were found; the start is the first.

    ``reward`` is the mean over each state's moves, and ``stops`` marks those at which the chain can
    end. Each move out of the region has its state in ``exits``, and its ``log_chance`` and the
    ``log_guess`` of where it leads.
    """

    states: Array
    moves: sparse.csr_array
    reward: Floats
    stops: Array
    exits: Array
    log_chance: Floats
    log_guess: Floats

    def leaving(self, log_values: Floats | float) -> Floats:
        """For each state, the logarithm of what its exits bring, at these values."""
        return log_sums(self.exits, self.log_chance + log_values, len(self.states))


class Region:
    """A growing set of states. Its *edge* holds their successors that are not yet among them."""

    def __init__(self, task: Task, log_guess: LogGuess) -> None:
        self.task, self.log_guess = task, log_guess
        self.size, self.values, self.rounds, self.most_moves = 0, 0, 0, 1
        self._seen: set[int] = set()
        self._parts: list[tuple[Array, ...]] = []
        start = task.subject.chain.start[None]
        # The edge is sorted by key. A state's reach sums the paths to it that are known so far.
        self._keys, self._states = keys_of(start), start
        self._log_reach, self._log_guess = np.zeros(1), np.zeros(1)

    @property
    def is_closed(self) -> bool:
        return not len(self._keys)

    def grow(self, most: int) -> None:
        """Take in the best states of the edge, up to ``most``."""
        taken = self._best(min(max(_LEAST_BATCH, self.size // 8), most))
        x, log_reach = self._states[taken], self._log_reach[taken]
        self.task.charge(len(x))
        moves = self.task.subject.moves(x)
        on, rows = moves.goes_on, np.nonzero(moves.goes_on)[0]
        stops = ((moves.chance > 0) & ~on).any(axis=1) | ~on.any(axis=1)
        reward = (moves.chance * moves.reward).sum(axis=1)
        self._parts.append((x, reward, stops, self.size + rows, moves.keys[on], moves.chance[on]))
        self._seen.update(self._keys[taken].tolist())
        self.size, self.rounds = self.size + len(x), self.rounds + 1
        self.values += moves.successors.size
        self.most_moves = max(self.most_moves, on.shape[1])
        log_flow = log_reach[rows] + log(moves.chance[on])
        self._renew_edge(~taken, moves.keys[on], moves.successors[on], log_flow)

    def _best(self, count: int) -> Array:
        """Most by what the guess promises; a quarter by reach alone, in case the guess is wrong."""
        taken = np.zeros(len(self._keys), dtype=bool)
        promise = self._log_reach + self._log_guess
        taken[np.argsort(-promise, kind="stable")[: count - count // 4]] = True
        taken &= promise > -np.inf
        reach = np.where(taken, -np.inf, self._log_reach)
        taken[np.argsort(-reach, kind="stable")[: count - taken.sum()]] = True
        return taken

    def _renew_edge(self, kept: Array, keys: Array, states: Array, log_flow: Floats) -> None:
        keys, first, which = np.unique(keys, return_index=True, return_inverse=True)
        log_flow = log_sums(which, log_flow, len(keys))
        places, on_edge = find(self._keys, keys)
        places = places[on_edge]
        self._log_reach[places] = np.logaddexp(self._log_reach[places], log_flow[on_edge])
        new = ~on_edge & np.array([key not in self._seen for key in keys.tolist()], dtype=bool)
        states = states[first[new]]
        old = self._keys, self._states, self._log_reach, self._log_guess
        added = keys[new], states, log_flow[new], self.log_guess(states)
        edge = [np.concatenate([a[kept], b]) for a, b in zip(old, added, strict=True)]
        order = np.argsort(edge[0], kind="stable")
        self._keys, self._states, self._log_reach, self._log_guess = (a[order] for a in edge)

    def graph(self) -> Graph:
        columns = map(np.concatenate, zip(*self._parts, strict=True))
        states, reward, stops, rows, keys, chance = columns
        order = np.argsort(own := keys_of(states))
        places, within = find(own[order], keys)
        pairs = rows[within].astype(np.int32), order[places[within]].astype(np.int32)
        moves = sparse.csr_array((chance[within], pairs), shape=(self.size, self.size))
        moves.eliminate_zeros()
        log_guess = self._log_guess[find(self._keys, keys[~within])[0]]
        return Graph(states, moves, reward, stops, rows[~within], log(chance[~within]), log_guess)
