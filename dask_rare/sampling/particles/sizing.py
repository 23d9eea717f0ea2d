"""How many particles `Auto` gives the next round of a process, and which round it traces.

The first round is small, and shows what a particle costs. Later ones grow, so that a long run has
few steps and many blocks. A round that the budget cuts short is wasted, so each leaves a margin.
"""

import math

from dask_rare.engine.run import Run
from dask_rare.results.estimates import LogStudent
from dask_rare.sampling.particles.pooling import Round, pool
from dask_rare.sampling.replicates import ancestors
from dask_rare.stats.genealogy import FEW_ANCESTORS

FIRST = 2000
LEAST = 50
#: An error bar from fewer ancestors is too uncertain to stop on, or to draw whole paths from.
ENOUGH_ANCESTORS = 50
#: Lines are kept only in rounds of up to this many particles.
MOST_TRACED = 2**17

_MOST_VALUES = 2**25
_PATH_VALUES = 2**22
_SEARCH_CALLS = 20_000_000
_TRACING_SHARE = 0.1


def next_size(run: Run, rounds: tuple[Round, ...]) -> int:
    """The next round's size; 0 if the goal is met, or no useful round fits in the budget."""
    if not rounds:
        life = run.subject.process.horizon or 1000
        return int(min(max(run.remaining / (50 * life), LEAST), FIRST))
    done = sum(one.n for one in rounds)
    largest = max(rounds, key=lambda one: one.n)
    most = max(_MOST_VALUES // (run.subject.width + 4), FIRST)
    size = min(_wanted(run, rounds, done), (2 if run.goal.max_time else 8) * done, most)
    # A particle counts as at least one call, so that a process that never steps ends too.
    each = max(largest.calls / largest.n, 1)
    left = run.remaining - sum(max(one.n - one.calls, 0) for one in rounds)
    affordable = left / each * (0.85 if left / each < 2 * largest.n else 0.7)
    return 0 if affordable < max(LEAST, min(done / 40, most)) else int(min(size, affordable))


def _wanted(run: Run, rounds: tuple[Round, ...], done: int) -> float:
    found, target = pool(rounds), run.goal.rel_error
    if not found.seen():
        spent = sum(max(one.calls, 100 * one.n) for one in rounds)
        return math.inf if done < FIRST or 4 * spent < _SEARCH_CALLS else 0
    if target is None:
        return math.inf
    excess = (found.relative_error() / target) ** 2
    if isinstance(found, LogStudent):
        excess = max(excess, ENOUGH_ANCESTORS / ancestors(found))
    return max(1.1 * excess - 1, 0.2) * done + LEAST if excess > 1 else 0


def paths_to_trace(run: Run, rounds: tuple[Round, ...], most: int, steps: float) -> int:
    """How many whole paths, of up to ``steps`` each, to take from the last round."""
    room = int(_PATH_VALUES / ((steps + 1) * (run.subject.width + 2)))
    return min(most, room) if _worth_tracing(run, rounds) else 0


def _worth_tracing(run: Run, rounds: tuple[Round, ...]) -> bool:
    """Whether to play the last round again, rather than wait for a better one."""
    last, allowed = (
        rounds[-1],
        min(_TRACING_SHARE * (run.goal.max_calls or math.inf), run.remaining),
    )
    if last.calls > allowed or ancestors(last.estimate) < FEW_ANCESTORS:
        return False
    size = next_size(run, rounds)
    no_better = not last.n < size <= MOST_TRACED or size * last.calls > allowed * last.n
    return no_better or ancestors(last.estimate) >= ENOUGH_ANCESTORS
