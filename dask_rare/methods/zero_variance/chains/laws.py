"""The laws from which a path draws its next move.

The *guided* law weighs a move by its probability times its reward and the value of where it leads.
With the true values every path then brings the same amount (L'Ecuyer and Tuffin, 2011). The other
laws doubt the values: two flatten the guided law, and the last is the chain's own.
"""

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.methods.zero_variance.chains.equations import log
from dask_rare.methods.zero_variance.chains.guide import Guide
from dask_rare.models.chains.questions import LogGuess, Moves

_POWERS = np.array([1.0, 0.6, 0.25])
#: However poor a law thinks them, the useful moves share at least this probability evenly.
_FLOOR = 0.002
#: After this many steps the floor fades, or it would spoil long paths.
_FLOORED_STEPS = 16


def shares(guide: Guide, doubt: float) -> Floats:
    """The share of the paths that start under each law."""
    doubters = len(_POWERS)
    return np.ones(1) if guide.is_solved else np.array([1 - doubt, *[doubt / doubters] * doubters])


def values_after(moves: Moves, x_keys: Array, guide: Guide, log_guess: LogGuess) -> Floats:
    """The logarithm of the value after each move; NaN where nothing is known of any."""
    on = moves.goes_on
    log_values, known = np.full(on.shape, -np.inf), ~on
    log_values[on], known[on] = guide.look_up(moves.keys[on])
    if known.all():
        return log_values
    _, first, which = np.unique(moves.keys[~known], return_index=True, return_inverse=True)
    log_values[~known] = log_guess(moves.successors[~known][first])[which]
    # A missing guess is what the guide was solved with, or else that of the other successors.
    valued = log_values > -np.inf
    with np.errstate(invalid="ignore"):
        typical = log_values.sum(axis=1, where=valued) / valued.sum(axis=1)
    typical[guide.look_up(x_keys)[1]] = guide.log_unknown
    return np.where(known | valued, log_values, typical[:, None])


def laws(moves: Moves, log_values: Floats, guide: Guide, step: int) -> Floats:
    """The ``(states, laws, moves)`` probabilities. They are all 0 where no move is of any use."""
    lost = np.isnan(log_values)
    log_worth = np.logaddexp(log(moves.reward), np.where(lost, 0.0, log_values))
    log_worth += (log_chance := log(moves.chance))
    useful = log_worth > -np.inf
    log_worth = np.where(lost.any(axis=1, keepdims=True), log_chance, log_worth)
    top = log_worth.max(axis=1, keepdims=True)
    log_worth -= np.where(top > -np.inf, top, 0.0)
    if guide.is_solved:
        return normalised(np.exp(log_worth))[:, None]
    own = moves.chance * useful.any(axis=1, keepdims=True)
    found = np.stack([*(normalised(np.exp(power * log_worth)) for power in _POWERS), own], axis=1)
    least = _FLOOR * min(_FLOORED_STEPS / step, 1.0) * normalised(useful.astype(float))
    return normalised(np.maximum(found, least[:, None]))


def normalised(weights: Floats) -> Floats:
    totals = weights.sum(axis=-1, keepdims=True)
    return weights / np.where(totals > 0, totals, 1.0)


def draw(chances: Floats, rng: np.random.Generator) -> Array:
    """A column for each row; one of chance 0 only where all are."""
    totals = np.cumsum(chances, axis=1)
    return (totals < ((1 - rng.random(len(totals))) * totals[:, -1])[:, None]).sum(axis=1)
