"""How many particles `Auto` gives the next round of a process, and which round it traces.

The first round is small, and shows what a particle costs. Later ones grow, so that a long run has
few steps and many blocks. A round that the budget cuts short is wasted, so each leaves a margin.
"""

import math

import numpy as np

from dask_rare.engine import stopping
from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.results.estimates import Estimate
from dask_rare.sampling import planning
from dask_rare.sampling.replicates import Replicates
from dask_rare.stats.diagnoses import FEW_ANCESTORS
from dask_rare.stats.genealogy import ancestors

FIRST = 2000
LEAST = 50
#: Whole paths from fewer ancestors are much alike, so a later round is awaited.
ENOUGH_ANCESTORS = 50
#: Lines are kept only in rounds of up to this many particles.
MOST_TRACED = 2**17

_MOST_VALUES = 2**25
_PATH_VALUES = 2**22
_SEARCH_CALLS = 20_000_000
_TRACING_SHARE = 0.1


def first_size(run: Run) -> int:
    life = run.subject.process.horizon or 1000
    return int(min(max(run.remaining / (50 * life), LEAST), FIRST))


def _most(run: Run) -> int:
    return max(_MOST_VALUES // (run.subject.width + 4), FIRST)


def _calls(run: Run, past: Replicates) -> float:
    """The calls to plan on. A particle counts as at least one, so that any process ends."""
    left = run.remaining - float(np.maximum(np.subtract(past.sizes, past.calls), 0).sum())
    return left * (0.85 if left < 2 * max(past.sizes) * past.cost else 0.7)


def is_over(run: Run, past: Replicates, found: Estimate) -> bool:
    """Whether no useful round fits in the budget, or else none is wanted but for ``rel_error``."""
    if not planning.affordable(past, _calls(run, past), LEAST, _most(run)):
        return True
    if found.seen():
        return run.goal.rel_error is not None
    spent = np.maximum(past.calls, 100 * np.array(past.sizes)).sum()
    return past.particles >= FIRST and 4 * spent >= _SEARCH_CALLS


def next_size(run: Run, past: Replicates, summary: Summary) -> int:
    return planning.next_round(run, past, summary, LEAST, _most(run), _calls(run, past))


def paths_to_trace(run: Run, past: Replicates, summary: Summary, most: int, steps: float) -> int:
    """How many whole paths, of up to ``steps`` each, to take from the last round."""
    room = int(_PATH_VALUES / ((steps + 1) * (run.subject.width + 2)))
    return min(most, room) if _worth_tracing(run, past, summary) else 0


def _worth_tracing(run: Run, past: Replicates, summary: Summary) -> bool:
    """Whether to play the last round again, rather than wait for a better one."""
    n, calls, count = past.sizes[-1], past.calls[-1], ancestors(past.estimates[-1])
    allowed = min(_TRACING_SHARE * (run.goal.max_calls or math.inf), run.remaining)
    if calls > allowed or count < FEW_ANCESTORS:
        return False
    is_last = stopping.verdict(summary, run.goal)[0] != "running"
    can_pay = planning.affordable(past, _calls(run, past), LEAST, _most(run))
    size = next_size(run, past, summary) if can_pay and not is_last else 0
    return count >= ENOUGH_ANCESTORS or not n < size <= MOST_TRACED or size * calls > allowed * n
