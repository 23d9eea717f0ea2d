"""The value function of a chain: solved for on a region of states, and guessed beyond it.

A state's value is the probability of the event, or the expected cost to come, from that state::

    v(x) = sum_y P(x, y) (reward(x, y) + v(y))
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.equations import Equations, leads_to, log
from dask_rare.methods.zero_variance.chains.region import Graph, Region, find
from dask_rare.models.chains.questions import LogGuess, endless_cost
from dask_rare.models.chains.transitions import keys_of
from dask_rare.records import record


@record("chain_guide")
@dataclass(frozen=True, eq=False)
class ValueFunction:
    """The approximate ``log_values`` of the states with the sorted ``keys``.

    The start has the log-value ``log_start``, with a relative error of at most ``error``. Its lower
    bound ``log_within`` counts only paths that stay among these states. Its upper bound
    ``log_bound`` gives every other state the value ``log_ceiling``: 1 for a probability, and for a
    cost the largest seen. A successor outside whose guess is 0 or missing gets ``log_unknown``.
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
        return self.error <= tuning.SOLVED

    def look_up(self, keys: Array) -> tuple[Floats, Array]:
        """The log-values of the states with these keys, and a mask of those that are known."""
        places, known = find(self.keys, keys)
        values = np.full(keys.shape, -np.inf)
        values[known] = self.log_values[places[known]]
        return values, known


def approximate(task: Task, log_guess: LogGuess, most: int) -> tuple[ValueFunction, Graph]:
    """Grow a region until the rest is negligible, or it has ``most`` states, and solve it."""
    region, due = Region(task, log_guess), tuning.FIRST_SOLVE
    while True:
        region.grow(most - region.size)
        is_last = region.is_closed or region.size >= most or region.values >= tuning.MAX_VALUES
        if is_last or region.size >= due:
            graph = region.graph()
            approx, is_enough = _solved(graph, task.subject.kind, region.most_moves, task.pause)
            if is_last or is_enough or region.rounds >= task.subject.chain.max_steps:
                return approx, graph
            due = tuning.SOLVE_GROWTH * region.size


def returns(graph: Graph, pause: Callable[[], None]) -> float:
    """The expected visits to the start before the chain stops or leaves the region."""
    log_source = np.where(np.arange(len(graph.states)) == 0, 0.0, -np.inf)
    moves, ends = _useful_moves(graph, np.maximum(log(graph.reward), graph.leaving(0.0)))
    return math.exp(Equations(moves, ends, pause).solve(log_source)[0])


def _solved(
    graph: Graph, kind: str, most_moves: int, pause: Callable[[], None]
) -> tuple[ValueFunction, bool]:
    """The value function on a region, and whether what lies outside is negligible."""
    log_reward, log_exits = log(graph.reward), graph.leaving(0.0)
    equations = Equations(*_useful_moves(graph, np.maximum(log_reward, log_exits)), pause)
    log_guessed, is_guessed = graph.leaving(graph.log_guess), graph.log_guess > -np.inf
    within, leak, guessed = equations.solve_all(log_reward, log_exits, log_guessed)
    values = np.logaddexp(within, guessed)
    is_unreached = values[0] == -np.inf
    ceiling = 0.0 if kind == "probability" or is_unreached else values.max()
    # Exits with no guess get as many paths as all else together, unless they cannot be worth it.
    unknown = ceiling if is_unreached else min(values[0] - leak[0], ceiling)
    unguessed = equations.solve(graph.leaving(np.where(is_guessed, -np.inf, unknown)))
    values = np.logaddexp(values, unguessed)
    upper = np.logaddexp(within, leak + ceiling)
    rounding = equations.error(np.logaddexp(log_reward, log_exits + ceiling), upper)
    outside = math.inf if is_unreached else max(leak[0] + ceiling, guessed[0]) - within[0]
    is_remote = is_guessed.all() and guessed[0] < within[0] + math.log(tuning.REMOTE)
    order = np.argsort(keys := keys_of(graph.states))
    if is_unreached:  # these values would only push the paths outwards for ever
        order = order[values[order] == -np.inf]
    approx = ValueFunction(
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
    return approx, bool(outside <= math.log(tuning.NEGLIGIBLE[kind]) or is_remote)


def _useful_moves(graph: Graph, log_source: Floats) -> tuple[sparse.csr_array, Floats]:
    """The moves, but none from states of value 0, and what is left of each state's probability.

    Refuses an endless cost.
    """
    alive = leads_to(graph.moves, log_source > -np.inf)
    ends = graph.stops | ~alive
    ends[graph.exits] = True
    if (trapped := ~leads_to(graph.moves, ends)).any():
        raise endless_cost(graph.states[trapped.argmax()])
    moves = sparse.csr_array(sparse.diags_array(alive.astype(float)) @ graph.moves)
    moves.eliminate_zeros()
    return moves, np.where(alive, graph.stopping + np.exp(graph.leaving(0.0)), 1.0)
