"""Walk paths under the change of measure that a guide implies, and weigh them.

A move is drawn in proportion to its probability times its reward and the value of where it leads.
With the true values every path brings the same amount (L'Ecuyer and Tuffin, 2011).
"""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.methods.zero_variance.chains.equations import log
from dask_rare.methods.zero_variance.chains.guide import Guide
from dask_rare.models.chain_questions import LogGuess, Moves
from dask_rare.models.chain_transitions import keys_of, shown

#: However poor the guide thinks them, a state's moves share at least this probability evenly.
_FLOOR = 0.002
#: After this many steps the floor fades, or it would spoil long paths.
_FLOORED_STEPS = 16
_RETURN = 1 / 128
_POWERS = np.array([1.0, 0.6, 0.25])
#: With a solved guide, a path is cut here, and given the value of its state.
_SOLVED_STEPS = 200
#: A path that can add only this share to the value is halted half of the time.
_LOG_SPENT = np.log(1e-4)
_TILE_VALUES = 2**21


@dataclass(frozen=True)
class Walked:
    """Each path's term, as a logarithm, and last two states; and whether any was cut short."""

    log_terms: Floats
    befores: Array
    ends: Array
    is_cut: bool


def walk(task: Task, guide: Guide, log_guess: LogGuess, doubt: float, n: int) -> Walked:
    """``n`` independent paths from the start."""
    tiles = -(-n // max(_TILE_VALUES // (guide.most_moves * task.subject.width), 16))
    sizes = [n * (tile + 1) // tiles - n * tile // tiles for tile in range(tiles)]
    parts = [_walk(task, guide, log_guess, doubt, size) for size in sizes]
    log_terms = np.concatenate([part.log_terms for part in parts])
    befores = np.concatenate([part.befores for part in parts])
    ends = np.concatenate([part.ends for part in parts])
    return Walked(log_terms, befores, ends, any(part.is_cut for part in parts))


def _walk(task: Task, guide: Guide, log_guess: LogGuess, doubt: float, n: int) -> Walked:
    chain, rng = task.subject.chain, task.rng
    states, log_terms = np.tile(chain.start, (n, 1)), np.full(n, -np.inf)
    live, keys, log_weights = np.arange(n), keys_of(states), np.zeros(n)
    befores = states.copy()
    beliefs = np.ones((n, 1)) if guide.is_solved else np.tile(_shares(doubt), (n, 1))
    for step in range(1, chain.max_steps + 1):
        task.charge(len(live))
        _, first, rows = np.unique(keys, return_index=True, return_inverse=True)
        moves = task.subject.moves(states[live[first]])  # once for all the paths in a state
        log_values, lost = _values(moves, guide, log_guess)
        floor = 0.0 if guide.is_solved else _FLOOR * min(_FLOORED_STEPS / step, 1.0)
        laws = _laws(moves, log_values, lost, floor)
        picks = _draw(laws[rows, _draw(beliefs, rng)], rng)
        beliefs = beliefs * laws[rows, :, picks]
        moved = (chances := beliefs.sum(axis=1)) > 0  # elsewhere no move leads to anything
        live, log_weights, picked = live[moved], log_weights[moved], (rows[moved], picks[moved])
        beliefs = (1 - _RETURN) * _normalised(beliefs[moved])
        beliefs[:, 0] += _RETURN
        log_weights += np.log(moves.chance[picked]) - np.log(chances[moved])
        log_terms[live] = np.logaddexp(log_terms[live], log_weights + log(moves.reward[picked]))
        befores[live] = states[live]
        states[live], log_promise = moves.successors[picked], log_weights + log_values[picked]
        if guide.is_solved and step == min(_SOLVED_STEPS, chain.max_steps):
            log_terms[live] = np.logaddexp(log_terms[live], log_promise)
            return Walked(log_terms, befores, states, bool((log_promise > -np.inf).any()))
        goes_on = log_promise > -np.inf
        log_most = np.maximum(log_promise, log_weights + guide.log_ceiling)
        log_least = max(guide.log_within, log_terms.max() - np.log(n))
        spent = log_most < np.maximum(log_terms[live], log_least) + _LOG_SPENT
        if not guide.is_solved and spent.any():
            goes_on[spent] &= rng.random(spent.sum()) < 0.5
            log_weights[spent] += np.log(2)
        live, keys, log_weights = live[goes_on], moves.keys[picked][goes_on], log_weights[goes_on]
        beliefs = beliefs[goes_on]
        if not len(live):
            return Walked(log_terms, befores, states, False)
    raise ModelError(
        f"A path has not ended after {chain.max_steps:,} steps, at x = {shown(states[live[0]])}. "
        "If the chain can wander for ever, widen the set where it stops, or give a guess that "
        "leads to the target. If paths are just long, raise the chain's max_steps."
    )


def _values(moves: Moves, guide: Guide, log_guess: LogGuess) -> tuple[Floats, Array]:
    """The value after each move, and the states from which nothing is known of any successor."""
    on = moves.goes_on
    log_values, informed = np.full(on.shape, -np.inf), np.zeros(on.shape, dtype=bool)
    log_values[on], informed[on] = guide.look_up(moves.keys[on])
    if (outside := on & ~informed).any():
        _, first, which = np.unique(moves.keys[outside], return_index=True, return_inverse=True)
        guessed = log_guess(moves.successors[outside][first])[which]
        informed[outside] = guessed > -np.inf
        log_values[outside] = np.where(guessed > -np.inf, guessed, guide.log_unknown)
    leads = informed & (log_values > -np.inf)
    return log_values, (outside.sum(axis=1) > 0) & (leads.sum(axis=1) == 0)


def _shares(doubt: float) -> Floats:
    return np.array([1 - doubt, *[doubt / len(_POWERS)] * len(_POWERS)])


def _laws(moves: Moves, log_values: Floats, lost: Array, floor: float) -> Floats:
    """For each state and each power, the probabilities of the moves. All zeros end a path."""
    log_worth = log(moves.chance) + np.logaddexp(log(moves.reward), log_values)
    useful = log_worth > -np.inf
    log_worth[lost] = log(moves.chance[lost])
    top = np.where(useful.any(axis=1), log_worth.max(axis=1), 0.0)
    laws = np.exp((log_worth - top[:, None])[:, None] * _POWERS[: None if floor else 1, None])
    if floor:
        laws = np.concatenate([laws, (moves.chance * useful.any(axis=1, keepdims=True))[:, None]], 1)
    laws = _normalised(laws)
    least = max(floor, np.finfo(float).tiny) * _normalised(useful.astype(float))
    return _normalised(np.maximum(laws, least[:, None]))


def _normalised(weights: Floats) -> Floats:
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1.0)


def _draw(chances: Floats, rng: np.random.Generator) -> Array:
    """A column for each row; one of chance 0 only where all are."""
    totals = np.cumsum(chances, axis=1)
    return (totals < ((1 - rng.random(len(totals))) * totals[:, -1])[:, None]).sum(axis=1)
