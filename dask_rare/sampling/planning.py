"""How much to do next: the size of a batch of independent draws, or of a round of particles.

Both grow with what has been done, so a short run stays short and a long one fills a cluster, and a
killed run loses a bounded share of its work.
"""

import math
from collections.abc import Iterable

from dask_rare import checks
from dask_rare.engine import stopping
from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.results.estimates import Binomial, Estimate
from dask_rare.sampling.replicates import Replicates
from dask_rare.stats.weighted_mean import Draws

DEFAULT_DRAWS = 100_000  # with no size and no goal
LEAST_DRAWS = 1000  # with rel_error, fewer draws may have met none of the large weights
_MARGIN = 1.05  # aim a little past the goal, so that the last step seldom just misses it
_LEAST_GROWTH = 0.1  # every further look at the error is a chance to stop on a lucky one
_BATCH_GROWTH = 3.0  # the most that a batch adds, since the error that sized it is rough
_ROUND_GROWTH = 10.0  # more for a round, each of whose levels is a barrier
_SLIGHT_ROUND = 1 / 40  # a round that adds less than this share is not worth its levels
_HOPELESS_ERROR = 0.2  # an error above this, after all patience, will not come down in time
_FIRST = {True: 100_000, False: 10_000}  # the largest first batch, by whether scores are vectorised
_MOST = {True: checks.MOST_DRAWS_AT_ONCE, False: 1_000_000}  # the largest batch
_PATIENCE = {True: 10_000_000, False: 100_000}  # draws after which a run with no budget may give up
_TIMED_FIRST = {True: 1000, False: 20}  # the same with max_time, as the model's speed is unknown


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
    return n or (None if run.goal.rel_error or run.goal.has_budget else usual)


def settled(run: Run, n: int | None, done: int) -> bool:
    """Whether ``done`` draws are all that the size ``n``, or its absence, asks for."""
    return done >= _planned(run, n, done)


def _growth(run: Run, found: Estimate, warnings: Iterable[object], most: float) -> float:
    """The work to add, as a share of that done so far, for ``found`` to meet ``rel_error``."""
    if not run.goal.rel_error:
        return most
    lacking = _MARGIN * stopping.shortfall(found, run.goal.rel_error, warnings) - 1
    return min(max(lacking, _LEAST_GROWTH), most)


def next_size(run: Run, n: int | None, done: int, found: Estimate) -> int:
    """The size of the next batch after ``done`` draws gave ``found``; ends a run out of budget."""
    wanted = _planned(run, n, done) - done
    if wanted <= 0 and run.goal.rel_error:
        wanted = math.ceil(_growth(run, found, (), _BATCH_GROWTH) * done / (n or 1)) * (n or 1)
    vectorized = run.subject.vectorized
    first = (_TIMED_FIRST if run.goal.max_time else _FIRST)[vectorized]
    run.reserve(1)
    return int(min(wanted, max(first, done // 2), _MOST[vectorized], run.remaining))


def affordable(past: Replicates, calls: float, least: int, most: int) -> float:
    """The particles that ``calls`` pay for; 0 if a round of them would add too little."""
    particles = calls / past.cost
    return particles if particles >= max(least, min(_SLIGHT_ROUND * past.particles, most)) else 0


def is_spent(run: Run, past: Replicates, least: int, most: int) -> bool:
    """False while ``max_calls`` or ``max_time`` is the only goal, and allows another round."""
    spends = run.goal.has_budget and not run.goal.rel_error
    return not (spends and affordable(past, run.remaining, least, most))


def next_round(
    run: Run,
    past: Replicates,
    summary: Summary,
    least: int,
    most: int,
    calls: float | None = None,
) -> int:
    """The particles of the next round, for at most ``calls``; ends a run out of budget."""
    most_growth = 1.0 if run.goal.max_time else _ROUND_GROWTH  # a round cut short is lost
    wanted = _growth(run, summary.estimate, summary.warnings, most_growth) * past.particles
    paid = affordable(past, run.remaining if calls is None else calls, least, most)
    run.reserve(0 if paid else math.inf)
    return int(min(max(wanted, least), most, paid))


def patience(run: Run) -> int:
    """With ``rel_error`` and no budget, the draws after which a run that gets nowhere ends."""
    return _PATIENCE[run.subject.vectorized]


def obstacle(run: Run, draws: Draws, found: Estimate, most: int | None = None) -> str:
    """Why a run with no budget should end after ``most`` draws. Plain hit counts never have to."""
    if run.goal.has_budget or isinstance(found, Binomial) or draws.count < (most or patience(run)):
        return ""
    if found.relative_error() <= _HOPELESS_ERROR and not draws.diagnoses():
        return ""
    is_event = run.question.kind == "probability"
    cause = "the proposal is poor" if is_event else "the mean is near 0 or has a heavy tail"
    return f"{draws.count:,} draws left it far short, since {cause}. Give max_calls to go on"
