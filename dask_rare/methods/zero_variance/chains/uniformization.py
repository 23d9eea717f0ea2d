"""The probability of reaching the target within a time, by uniformization (Jensen, 1953).

With a rate ``L`` above every state's own, the chain moves by ``P = I + Q / L`` at the times of a
Poisson process, so its law at ``t`` is the sum of ``Poisson(k; L t) P**k``. No term is negative, so
tiny probabilities keep their digits. A stiff chain, with a vast ``L t``, takes that sum over a
short time and squares it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse, stats

from dask_rare.arrays import Floats
from dask_rare.engine.task import Task
from dask_rare.methods.zero_variance import tuning
from dask_rare.methods.zero_variance.chains.equations import ROUNDING, TINY
from dask_rare.methods.zero_variance.chains.region import Graph, Region, no_guess

#: Beyond so many standard deviations and so many more jumps, a Poisson tail is under any float.
_DEVIATIONS, _MORE_JUMPS = 40, 200
#: With a jump or two expected in the short time, more than these have a chance under 1e-20.
_SHORT_JUMPS = 30


@dataclass(frozen=True)
class Bracket:
    """The chances of reaching the target inside a region, and of leaving the region first."""

    inside: float = 0.0
    leak: float = 1.0
    rounding: float = 0.0

    @property
    def is_tight(self) -> bool:
        return self.error <= tuning.SOLVED + min(self.rounding, tuning.MAX_ROUNDING)

    @property
    def error(self) -> float:
        """A bound on the relative error of ``inside`` as the whole probability."""
        return self.leak / self.inside + self.rounding if self.inside > TINY else math.inf


def bracket(task: Task, time: float, most: int) -> tuple[Bracket, Graph]:
    """Grow a region until what leaves it is negligible, or it is too large to follow in time."""
    region, due, found = Region(task, no_guess), tuning.FIRST_SOLVE, Bracket()
    while True:
        region.grow(most - region.size)
        is_last = region.is_closed or region.size >= most or region.values >= tuning.MAX_VALUES
        if is_last or region.size >= due:
            graph = region.graph()
            if (better := _solved(graph, time, task.pause)) is None:
                return found, graph
            found, due = better, tuning.SOLVE_GROWTH * region.size
            if is_last or found.leak <= tuning.NEGLIGIBLE["probability"] * found.inside:
                return found, graph


def _solved(graph: Graph, time: float, pause: Callable[[], None]) -> Bracket | None:
    """By whichever way is cheaper; None if neither can be afforded."""
    if (fastest := float(graph.rate.max())) in (0.0, math.inf):  # stuck, or there at the start
        return Bracket(float(fastest > 0), 0.0)
    share, jumps = graph.rate / fastest, fastest * time
    moves = sparse.diags_array(share) @ graph.moves + sparse.diags_array(1 - share)
    ends = share[:, None] * np.column_stack([graph.reward, np.exp(graph.leaving(0.0))])
    blocks = [[moves, sparse.csr_array(ends)], [None, sparse.eye_array(2)]]
    forward = sparse.csr_array(sparse.block_array(blocks).T)
    size = forward.shape[0]
    steps = int(jumps + _DEVIATIONS * math.sqrt(jumps) + _MORE_JUMPS)
    squarings = math.ceil(math.log2(max(jumps, size)))
    by_steps = steps * (forward.nnz + tuning.STEP_OVERHEAD)
    by_squares = size * (_SHORT_JUMPS * forward.nnz + squarings * size**2 / tuning.DENSE_SPEED)
    if min(by_steps, by_squares) > tuning.MAX_TRANSIENT_WORK:
        return None
    rounding = ROUNDING * (steps + size)  # each jump rounds the chance of staying
    if by_steps <= by_squares:
        rounding *= math.log(steps)  # the Poisson weights come from their logarithms
        law = _poisson_sum(forward, np.eye(1, size)[0], jumps, steps, pause)
    else:
        power = _poisson_sum(forward, np.eye(size), jumps / 2**squarings, _SHORT_JUMPS, pause)
        power[-2:, -2:] = np.eye(2)
        for _ in range(squarings):
            pause()
            power = power @ power
        law = power[:, 0]
    return Bracket(min(float(law[-2]), 1.0), float(law[-1]), rounding)


def _poisson_sum(
    forward: sparse.csr_array, law: Floats, mean: float, steps: int, pause: Callable[[], None]
) -> Floats:
    total = np.zeros(law.shape)
    for weight in stats.poisson.pmf(np.arange(steps), mean):
        pause()
        if weight:
            total += weight * law
        law = forward @ law
    return total
