"""Simulate paths under a defensive mixture of transition laws, with their likelihood ratios.

The main law is the zero-variance approximation of L'Ecuyer and Tuffin (2011)::

    Q(x, y) ∝ P(x, y) (reward(x, y) + v(y))

With the true values v, every path then gives the same estimate. The other laws guard against a
wrong v: two raise Q to a power below 1, and the last is the chain's own P.

A path carries the posterior probability of each law, given its moves so far. So after one move that
Q makes very unlikely, the rest of the path follows the other laws.
"""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.equations import log
from dask_rare.methods.zero_variance.chains.value_function import ValueFunction
from dask_rare.models.chains.questions import LogGuess, Moves
from dask_rare.models.chains.transitions import keys_of, shown


class Paths:
    """A task's independent paths, of which the share ``defensive`` start under the other laws.

    After `walk`, each has the estimate ``exp(log_terms)``, and its last move was from ``previous``
    to ``states``.
    """

    def __init__(
        self, task: Task, approx: ValueFunction, log_guess: LogGuess, defensive: float
    ) -> None:
        self.task, self.approx, self.log_guess = task, approx, log_guess
        self.states = np.tile(task.subject.chain.start, (task.size, 1))
        self.previous = self.states.copy()
        self.log_terms, self._log_weights = np.full(task.size, -np.inf), np.zeros(task.size)
        others = len(tuning.POWERS)  # the flatter laws and the chain's own
        prior = [1.0] if approx.is_solved else [1 - defensive, *[defensive / others] * others]
        self._posterior = np.tile(prior, (task.size, 1))
        self._log_least = approx.log_within
        #: Whether any path was cut before its end.
        self.is_cut = False

    def walk(self) -> None:
        values = self.task.size * self.approx.most_moves * self.task.subject.width
        tiles = min(-(-values // tuning.TILE_VALUES), self.task.size)
        for rows in np.array_split(np.arange(self.task.size), tiles):
            if len(left := self._walk(rows)):
                raise self._endless(left[0])

    def ends(self) -> bool:
        """Walk, and say whether every path has ended within the chain's ``max_steps``."""
        return not len(self._walk(np.arange(self.task.size)))

    def _walk(self, live: Array) -> Array:
        """Gives the paths that have not ended."""
        most = self.task.subject.chain.max_steps
        for step in range(1, most + 1):
            live, log_values = self._move(live, step)
            if not self.approx.is_solved:
                live = self._roulette(live, log_values)
            elif len(live) and step >= min(most, tuning.SOLVED_MOVES / self.approx.most_moves):
                self._add_rewards(live, np.fmax(log_values, -np.inf))
                live, self.is_cut = live[:0], True
            if not len(live):
                break
        return live

    def _endless(self, row: int) -> ModelError:
        most = self.task.subject.chain.max_steps
        return ModelError(
            f"A path has not ended after {most:,} steps, at x = {shown(self.states[row])}. "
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
        self._stay(live, moves.rate[rows], step)
        log_values = _values_after(moves, keys, self.approx, self.log_guess)
        chances = _transition_laws(moves, log_values, self.approx, step)
        posterior = self._posterior[live]
        picks = draw(chances[rows, draw(posterior, task.rng)], task.rng)
        posterior *= chances[rows, :, picks]
        moved = (mixed := posterior.sum(axis=1)) > 0
        live, picked = live[moved], (rows[moved], picks[moved])
        self._posterior[live] = (1 - tuning.RETURN) * _normalised(posterior[moved])
        self._posterior[live, 0] += tuning.RETURN
        self._log_weights[live] += np.log(moves.chance[picked]) - np.log(mixed[moved])
        self.previous[live], self.states[live] = x[moved], moves.successors[picked]
        self._add_rewards(live, log(moves.reward[picked]))
        goes_on = log_values[picked] != -np.inf
        return live[goes_on], log_values[picked][goes_on]

    def _stay(self, live: Array, rates: Floats, step: int) -> None:
        """Spend time in the present states, which are left at these ``rates``, if time matters."""

    def _add_rewards(self, live: Array, log_rewards: Floats) -> None:
        log_terms = np.logaddexp(self.log_terms[live], self._log_weights[live] + log_rewards)
        self.log_terms[live] = log_terms
        least = log_terms.max(initial=-np.inf) - np.log(self.task.size)
        self._log_least = max(self._log_least, least)

    def _roulette(self, live: Array, log_values: Floats) -> Array:
        """Russian roulette for paths that add little even if their values are too low."""
        log_most = self._log_weights[live] + np.fmax(log_values, self.approx.log_ceiling)
        log_small = np.maximum(self.log_terms[live], self._log_least) + np.log(tuning.ROULETTE)
        is_small = log_most < log_small
        self._log_weights[live[is_small]] -= np.log(tuning.SURVIVAL)
        is_small[is_small] = self.task.rng.random(is_small.sum()) < 1 - tuning.SURVIVAL
        return live[~is_small]


def _values_after(moves: Moves, keys: Array, approx: ValueFunction, log_guess: LogGuess) -> Floats:
    """The log-value of each move's successor; NaN if no successor of that state has one."""
    on = moves.goes_on
    log_values, known = np.full(on.shape, -np.inf), ~on
    log_values[on], known[on] = approx.look_up(moves.keys[on])
    if known.all():
        return log_values
    _, first, which = np.unique(moves.keys[~known], return_index=True, return_inverse=True)
    log_values[~known] = log_guess(moves.successors[~known][first])[which]
    # A missing guess is the value that the solve assumed, or else the other successors' mean.
    valued = log_values > -np.inf
    with np.errstate(invalid="ignore"):
        typical = log_values.sum(axis=1, where=valued) / valued.sum(axis=1)
    typical[approx.look_up(keys)[1]] = approx.log_unknown
    return np.where(known | valued, log_values, typical[:, None])


def _transition_laws(moves: Moves, log_values: Floats, approx: ValueFunction, step: int) -> Floats:
    """Transition probabilities by ``(state, law, move)``; all 0 where no move can add anything."""
    lost = np.isnan(log_values)
    log_scores = np.logaddexp(log(moves.reward), np.where(lost, 0.0, log_values))
    log_scores += (log_chance := log(moves.chance))
    useful = log_scores > -np.inf
    log_scores = np.where(lost.any(axis=1, keepdims=True), log_chance, log_scores)
    top = log_scores.max(axis=1, keepdims=True)
    log_scores -= np.where(top > -np.inf, top, 0.0)
    if approx.is_solved:
        return _normalised(np.exp(log_scores))[:, None]
    own = moves.chance * useful.any(axis=1, keepdims=True)
    flattened = [_normalised(np.exp(power * log_scores)) for power in tuning.POWERS]
    found = np.stack([*flattened, own], axis=1)
    least = tuning.FLOOR * min(tuning.FLOORED_STEPS / step, 1.0) * _normalised(useful.astype(float))
    return _normalised(np.maximum(found, least[:, None]))


def _normalised(weights: Floats) -> Floats:
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1.0)


def draw(chances: Floats, rng: np.random.Generator) -> Array:
    """Draw a column for each row. One of probability 0 is drawn only if all are 0."""
    totals = np.cumsum(chances, axis=1)
    return (totals < ((1 - rng.random(len(totals))) * totals[:, -1])[:, None]).sum(axis=1)
