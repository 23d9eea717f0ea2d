"""How many independent draws to make next, for methods that average them.

Batches grow with what has been drawn, so a short run stays short and a long one fills a cluster,
and a killed run loses a bounded share of its work.
"""

import math
from collections.abc import Iterable
from typing import Any

from dask_rare.engine.run import Run
from dask_rare.results.estimates import Binomial, Estimate
from dask_rare.stats.weighted_mean import Draws

DEFAULT_DRAWS = 100_000
#: With ``rel_error``, an error bar from fewer draws than this is not acted on.
LEAST_DRAWS = 1000

_HOPELESS_ERROR = 0.2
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


def size(run: Run, n: int | None, usual: int) -> int | None:
    """``n``, or a method's ``usual`` size if there is no goal either."""
    goal = run.goal
    return n or (None if goal.rel_error or goal.max_calls or goal.max_time else usual)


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


def numbered(entries: Iterable[dict[str, Any]]) -> tuple[dict[str, Any], ...]:
    """Records of batches from several stages, as rounds from 0."""
    return tuple(entry | {"round": index} for index, entry in enumerate(entries))


def patience(run: Run) -> int:
    """With ``rel_error`` and no budget, the draws after which a run that gets nowhere ends."""
    return 10_000_000 if run.subject.vectorized else 100_000


def is_hopeless(run: Run, draws: Draws, found: Estimate) -> bool:
    """Whether an unlimited run should end short of ``rel_error``. A count of hits gets there."""
    goal = run.goal
    if not goal.rel_error or goal.max_calls or goal.max_time or isinstance(found, Binomial):
        return False
    error = found.relative_error()
    is_short = draws.count >= patience(run) and error > goal.rel_error
    return is_short and (error > _HOPELESS_ERROR or bool(draws.warnings()))


def warnings(run: Run, draws: Draws, found: Estimate, is_settled: bool) -> tuple[str, ...]:
    """What a user should know of the estimate ``found`` from ``draws``."""
    count, is_event = draws.count, run.question.kind == "probability"
    if not draws.hits:
        if not is_settled:
            return ()
        if is_event:
            return (f"None of {count:,} draws was in the event: the interval is only a bound.",)
        return (
            f"The score was 0 at all {count:,} draws. If it is not 0 everywhere, the error bar "
            "cannot be trusted.",
        )
    messages = () if isinstance(found, Binomial) else draws.warnings()
    if is_hopeless(run, draws, found):
        cause = "the proposal is poor" if is_event else "the mean is near 0 or has a heavy tail"
        messages += (
            f"The run was ended after {count:,} draws, far short of rel_error: {cause}. "
            "Give max_calls to go on.",
        )
    return messages
