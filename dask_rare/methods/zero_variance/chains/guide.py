"""The values that steer the paths: solved for on a region of states, and guessed beyond it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance.chains.equations import Equations, leads_to, log
from dask_rare.methods.zero_variance.chains.region import Graph, Region, find
from dask_rare.models.chains.questions import LogGuess, endless_cost
from dask_rare.models.chains.transitions import keys_of
from dask_rare.records import record

#: The region stops growing when the rest can hold no more than this share of the value. A cost has
#: no known ceiling, so the rest must leave room for a vast penalty.
_NEGLIGIBLE = {"probability": 1e-10, "expectation": 1e-50}
#: Or when the guess gives it this little, as on the far side of a drift.
_LOG_REMOTE = math.log(1e-40)
#: A value that is known this well needs no defence against the guess.
_SOLVED = 1e-6

_MOST_VALUES = 2**23
_FIRST_SOLVE = 64


@record("chain_guide")
@dataclass(frozen=True, eq=False)
class Guide:
    """The ``log_values`` of the states with the sorted ``keys``.

    The start's value is ``log_start``, with a relative error of at most ``error``. It lies between
    ``log_within``, which the paths that stay among these states bring, and ``log_bound``. That
    bound takes every other state to be worth ``log_ceiling``: 1 for a probability, and for a cost
    the most seen. A successor outside whose guess is 0 or missing counts as ``log_unknown``.
    """

    keys: Array
    log_values: Floats
    most_moves: int
    log_start: float
    log_within: float
    log_bound: float
    log_unknown: float
    log_ceiling: float
    error: float

    @property
    def is_solved(self) -> bool:
        return self.error <= _SOLVED

    def look_up(self, keys: Array) -> tuple[Floats, Array]:
        """The values' logarithms where they are known, and where that is."""
        places, known = find(self.keys, keys)
        values = np.full(keys.shape, -np.inf)
        values[known] = self.log_values[places[known]]
        return values, known


def survey(task: Task, log_guess: LogGuess, most: int) -> tuple[Guide, Graph]:
    """Grow a region until the rest is negligible, or it has ``most`` states, and solve it."""
    region, due = Region(task, log_guess), _FIRST_SOLVE
    while True:
        region.grow(most - region.size)
        is_last = region.is_closed or region.size >= most or region.values >= _MOST_VALUES
        if is_last or region.size >= due:
            graph = region.graph()
            guide, is_enough = _solved(graph, task.subject.kind, region.most_moves)
            if is_last or is_enough or region.rounds >= task.subject.chain.max_steps:
                return guide, graph
            due = 2 * region.size


def _solved(graph: Graph, kind: str, most_moves: int) -> tuple[Guide, bool]:
    """The guide of a region, and whether what lies outside is negligible."""
    log_reward, log_exits = log(graph.reward), graph.leaving(0.0)
    equations = Equations(_worthwhile(graph, np.maximum(log_reward, log_exits)))
    within, leak = equations.solve(log_reward), equations.solve(log_exits)
    guessed, is_guessed = equations.solve(graph.leaving(graph.log_guess)), graph.log_guess > -np.inf
    values = np.logaddexp(within, guessed)
    is_blind = values[0] == -np.inf
    ceiling = 0.0 if kind == "probability" or is_blind else values.max()
    # Exits with no guess get as many paths as all else together, unless they cannot be worth it.
    unknown = ceiling if is_blind else min(values[0] - leak[0], ceiling)
    unguessed = equations.solve(graph.leaving(np.where(is_guessed, -np.inf, unknown)))
    values = np.logaddexp(values, unguessed)
    upper = np.logaddexp(within, leak + ceiling)
    rounding = equations.error(np.logaddexp(log_reward, log_exits + ceiling), upper)
    outside = math.inf if is_blind else max(leak[0] + ceiling, guessed[0]) - within[0]
    is_remote = is_guessed.all() and guessed[0] < within[0] + _LOG_REMOTE
    order = np.argsort(keys := keys_of(graph.states))
    if is_blind:  # these values would only push the paths outwards for ever
        order = order[values[order] == -np.inf]
    guide = Guide(
        keys[order],
        values[order],
        most_moves,
        log_start=values[0],
        log_within=within[0],
        log_bound=upper[0] + math.log1p(rounding),
        log_unknown=unknown,
        log_ceiling=ceiling,
        error=math.exp(min(outside, 0.0)) + rounding,
    )
    return guide, bool(outside <= math.log(_NEGLIGIBLE[kind]) or is_remote)


def _worthwhile(graph: Graph, log_source: Floats) -> sparse.csr_array:
    """The moves without those of states from which nothing more can be gained."""
    alive = leads_to(graph.moves, log_source > -np.inf)
    ends = graph.stops | ~alive
    ends[graph.exits] = True
    if (trapped := ~leads_to(graph.moves, ends)).any():
        raise endless_cost(graph.states[trapped.argmax()])
    moves = sparse.csr_array(sparse.diags_array(alive.astype(float)) @ graph.moves)
    moves.eliminate_zeros()
    return moves
