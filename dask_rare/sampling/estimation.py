"""The estimation phase of many methods: the mean of weighted, independent draws of a fixed law."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.method import Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.errors import ModelError
from dask_rare.records import record
from dask_rare.results.estimates import Binomial, Estimate
from dask_rare.results.sample import Sample, pooled
from dask_rare.sampling import planning
from dask_rare.stats.diagnoses import Diagnosis
from dask_rare.stats.weighted_mean import Draws, merged

_AIMED_PATIENCE = 0.1  # a proposal that was aimed at the event and never hits it is given up sooner


class Proposal(ABC):
    """A law to draw from in place of the inputs'."""

    #: Whether points are rows in physical units, rather than in standard normal space.
    physical = False
    #: Whether this is the inputs' own law, so that every weight is 1.
    plain = False

    @abstractmethod
    def draw(self, task: Task, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        """``n`` points, their scores, and the logarithm of the inputs' density over this one."""


class Plain(Proposal):
    """The inputs' own law."""

    plain = True

    def __init__(self, physical: bool = False) -> None:
        self.physical = physical

    def draw(self, task: Task, n: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
        points = task.subject.inputs.draw(n, rng)
        if not self.physical:
            return points, task.score(points), np.zeros(n)
        x = task.physical(points)
        return x, task.score_physical(x), np.zeros(n)


@record("importance_sums")
@dataclass(frozen=True)
class Sums:
    """The draws so far, a sample of the event, and a record of each batch."""

    draws: Draws
    sample: Sample | None = None
    batches: tuple[dict[str, Any], ...] = ()
    #: Whether the draws are from the inputs' own law.
    plain: bool = False
    #: The model calls that went before these draws.
    spent: int = 0
    #: What was taken from every score of an expectation.
    baseline: float = 0.0

    def estimate(self, run: Run) -> Estimate:
        if run.question.kind == "expectation":
            found = self.draws.mean()
            return replace(found, value=found.value + self.baseline) if self.baseline else found
        if self.plain:
            return Binomial(self.draws.hits, self.draws.count)
        return self.draws.probability()

    def add(self, run: Run, reports: list[tuple[Draws, Sample | None]]) -> "Sums":
        batch = replace(self, draws=merged(draws for draws, _ in reports))
        sample = pooled([self.sample, *(sample for _, sample in reports)], run.rng())
        entry = {"round": len(self.batches), "draws": batch.draws.count}
        records = (*self.batches, entry | batch.estimate(run).figures())
        return replace(self, draws=self.draws.merge(batch.draws), sample=sample, batches=records)


def advance(
    run: Run,
    source: Any,
    n: int | None,
    sums: Sums,
    weigh: Callable[..., tuple[Draws, Sample | None]] | None = None,
    width: int | None = None,
) -> Sums:
    """Add a batch, towards the size ``n`` or else the run's goal.

    ``source`` is a `Proposal`, or else what the block function ``weigh`` draws from.
    """
    size = planning.next_size(run, _size(run, n, sums), sums.draws.count, sums.estimate(run))
    sizes = run.sizes(size, run.subject.inputs.dim if width is None else width)
    return sums.add(run, run.collect(weigh or _weigh, sizes, source))


def summary(
    run: Run, n: int | None, sums: Sums, *, defended: bool = False, blind: int | None = None
) -> Summary:
    """The estimate so far, with its warnings.

    ``defended`` says that the proposal bounds its weights (see `Draws.diagnoses`). A run ends after
    ``blind`` draws with no hit.
    """
    draws, found = sums.draws, sums.estimate(run)
    settled = planning.settled(run, _size(run, n, sums), draws.count)
    if run.goal.rel_error and not draws.hits:
        usual = planning.patience(run) * (1 if sums.plain else _AIMED_PATIENCE)
        patience = min(run.goal.max_calls or blind or usual, blind or math.inf)
        settled = settled and draws.count + sums.spent >= patience
    details = draws.details()
    if run.question.kind == "probability":
        details = {"hits": draws.hits} if sums.plain else details
        details["hit_fraction"] = draws.hits / max(draws.count, 1)
    warnings: tuple[str | Diagnosis, ...] = _no_spread(run, sums) if settled else ()
    warnings += () if isinstance(found, Binomial) else draws.diagnoses(defended=defended)
    obstacle = planning.obstacle(run, draws, found)
    parts = sums.batches, sums.sample, warnings, details
    return Summary(found, settled, *parts, obstacle=obstacle, both_ways=draws.both_ways())


def _no_spread(run: Run, sums: Sums) -> tuple[str, ...]:
    draws = sums.draws
    if run.question.kind == "probability":
        message = f"None of {draws.count:,} draws was in the event: the interval is only a bound."
        return () if draws.hits else (message,)
    message = (
        f"The score was {draws.mean().point():.6g} at all {draws.count:,} draws. If it is not "
        "that everywhere, the error bar cannot be trusted."
    )
    return (message,) if not draws.hits or (sums.plain and draws.is_constant) else ()


def values_of(subject: Any, scores: Floats, log_weights: Floats) -> Floats:
    """What is averaged: 1 inside an event and 0 outside, or else the score itself."""
    counted = log_weights > -np.inf
    if subject.kind == "probability":
        return (counted & (scores >= subject.target)).astype(float)
    if np.isinf(scores[counted]).any():
        raise ModelError("The score is infinite at some points, so it has no expectation.")
    return np.where(counted, scores, 0.0)


def log_sizes(values: Floats) -> Floats:
    """``log |values|``, which is ``-inf`` at 0."""
    with np.errstate(divide="ignore"):
        return np.log(np.abs(values))


def report(
    task: Task, proposal: Proposal, points: Floats, scores: Floats, log_weights: Floats
) -> tuple[Draws, Sample | None]:
    """A block's sums. Draws of value 0 may be left out, and an expectation needs no points."""
    values = values_of(task.subject, scores, log_weights)
    draws = Draws.of(task.size, log_weights + log_sizes(values), np.sign(values))
    if task.failures.count:
        draws = draws.with_failures(scores, log_weights, task.subject.target)
    if task.subject.kind == "expectation" or not draws.hits:
        return draws, None
    hit = values > 0
    points, log_weights, scores = points[hit], log_weights[hit], scores[hit]
    return draws, task.sample(points, log_weights, physical=proposal.physical, scores=scores)


def _weigh(task: Task, proposal: Proposal) -> tuple[Draws, Sample | None]:
    columns = 0 if task.subject.kind == "expectation" else None
    kept = []
    for tile in task.tiles(task.size, task.subject.inputs.dim):
        points, scores, log_weights = proposal.draw(task, tile.stop - tile.start, task.rng)
        values = values_of(task.subject, scores, log_weights)
        rows = np.flatnonzero(np.isinf(scores) + values if task.failures.count else values)
        kept.append((points[rows, :columns], scores[rows], log_weights[rows]))
    return report(task, proposal, *map(np.concatenate, zip(*kept, strict=True)))


def _size(run: Run, n: int | None, sums: Sums) -> int | None:
    """A budget fixes the number of draws beforehand, though some may turn out to cost no call."""
    if n is None and run.goal.max_calls and not run.goal.rel_error:
        return max(run.goal.max_calls - sums.spent, 2)
    return n
