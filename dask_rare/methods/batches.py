"""How many independent draws to make next, for methods that average them.

Batches grow with what has been drawn, so a short run stays short and a long one fills a cluster,
and a killed run loses a bounded share of its work.
"""

import math

from dask_rare.engine.run import Run
from dask_rare.estimates import Estimate

DEFAULT_DRAWS = 100_000
#: With ``rel_error``, an error bar from fewer draws than this is not acted on.
LEAST_DRAWS = 1000

_FIRST = {True: 100_000, False: 2_000}
_MOST = {True: 1_000_000_000, False: 1_000_000}


def _planned(run: Run, n: int | None, done: int) -> float:
    """The draws that are wanted whatever the error turns out to be."""
    if n is not None:
        return n
    if run.goal.rel_error:
        return max(min(LEAST_DRAWS, done + run.remaining), 2)
    if run.goal.max_calls:
        return max(done + run.remaining, 2)
    return math.inf if run.goal.max_time else DEFAULT_DRAWS


def settled(run: Run, n: int | None, done: int) -> bool:
    """Whether ``done`` draws are all that the size ``n``, or its absence, asks for."""
    return done >= _planned(run, n, done)


def next_size(run: Run, n: int | None, done: int, found: Estimate) -> int:
    """The size of the next batch after ``done`` draws gave ``found``; ends a run out of budget."""
    wanted = _planned(run, n, done) - done
    if wanted <= 0 and run.goal.rel_error:
        excess = min(found.relative_error() / run.goal.rel_error, 10.0) ** 2 - 1
        wanted = min(max(1.02 * excess, 0.05), 3.0) * done
        wanted = math.ceil(wanted / (n or 1)) * (n or 1)
    vectorized = run.subject.vectorized
    first = _FIRST[vectorized] // (100 if run.goal.max_time else 1)
    run.reserve(1)
    return int(min(wanted, max(first, done // 2), _MOST[vectorized], run.remaining))
