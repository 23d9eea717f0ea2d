"""How many particles `Auto` gives the next round of a process, and which it replays for paths.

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
from dask_rare.sampling.particles import tuning
from dask_rare.sampling.replicates import Replicates
from dask_rare.stats.diagnoses import FEW_ANCESTORS
from dask_rare.stats.genealogy import ancestors


def first_size(run: Run) -> int:
    life = run.subject.process.horizon or tuning.USUAL_LIFE
    if not run.subject.vectorized:
        paid = run.remaining / (tuning.COSTLY_ROUNDS * life)
        return int(min(max(paid, tuning.LEAST), tuning.COSTLY_FIRST))
    return int(min(max(run.remaining / (tuning.FIRST_ROUNDS * life), tuning.LEAST), tuning.FIRST))


def _most(run: Run) -> int:
    return max(tuning.MOST_VALUES // (run.subject.width + 4), tuning.FIRST)


def _calls(run: Run, past: Replicates) -> float:
    """The calls to plan on. A particle counts as at least one, so that any process ends."""
    left = run.remaining - float(np.maximum(np.subtract(past.sizes, past.calls), 0).sum())
    return left * (tuning.LAST_SHARE if left < 2 * max(past.sizes) * past.cost else tuning.SHARE)


def is_over(run: Run, past: Replicates, found: Estimate) -> bool:
    """Whether to stop adding rounds, except for any that ``rel_error`` still asks for.

    That is so if no useful round fits in the budget, or if the event is still unseen after a long
    search.
    """
    if not planning.affordable(past, _calls(run, past), tuning.LEAST, _most(run)):
        return True
    if found.seen():
        return bool(run.goal.rel_error) or not run.goal.has_budget
    if not run.subject.vectorized:
        return len(past) >= tuning.COSTLY_SEARCH
    spent = np.maximum(past.calls, tuning.LEAST_COST * np.array(past.sizes)).sum()
    return past.particles >= tuning.FIRST and spent >= tuning.SEARCH_CALLS


def next_size(run: Run, past: Replicates, summary: Summary) -> int:
    return planning.next_round(run, past, summary, tuning.LEAST, _most(run), _calls(run, past))


def paths_to_trace(run: Run, past: Replicates, summary: Summary, most: int, steps: float) -> int:
    """How many whole paths, of up to ``steps`` each, to take from a replay of the last round.

    It is 0 if the replay costs too much, or if a larger round with more ancestors is to come.
    """
    n, calls, count = past.sizes[-1], past.calls[-1], ancestors(past.estimates[-1])
    allowed = min(tuning.TRACING_SHARE * (run.goal.max_calls or math.inf), run.remaining)
    if calls > allowed or count < FEW_ANCESTORS:
        return 0
    is_last = stopping.verdict(summary, run.goal)[0] != "running"
    can_pay = planning.affordable(past, _calls(run, past), tuning.LEAST, _most(run))
    size = next_size(run, past, summary) if can_pay and not is_last else 0
    if count < tuning.ENOUGH_ANCESTORS and n < size <= tuning.MOST_TRACED:
        most = most if size * calls > allowed * n else 0  # wait, if that replay is affordable too
    return min(most, int(tuning.PATH_VALUES / ((steps + 1) * (run.subject.width + 2))))
