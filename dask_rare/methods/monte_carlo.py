"""Plain Monte Carlo."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.engine.task import OutOfBudget, Task
from dask_rare.errors import ModelError
from dask_rare.estimates import Binomial, Estimate
from dask_rare.methods import batches
from dask_rare.methods.weights import Draws, merged
from dask_rare.models.events import Static
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.sample import Sample, pooled


@record("monte_carlo")
@dataclass(frozen=True)
class Counts:
    draws: Draws
    sample: Sample | None = None
    levels: tuple[dict[str, Any], ...] = ()


@dataclass(frozen=True)
class MonteCarlo(Method):
    """Independent draws from the inputs' own law: the reference, and right for common events.

    A probability gets the exact binomial interval, also when no draw hits the event.

    Parameters
    ----------
    n : int, optional
        The number of draws. By default, what ``rel_error`` needs, or else ``max_calls``, or else
        100,000.
    """

    n: int | None = None

    def __post_init__(self) -> None:
        if self.n is not None:
            self._normalise(n=checks.whole("n", self.n))

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Static) and question.kind != "quantile"

    def start(self, run: Run) -> Counts:
        return Counts(Draws())

    def step(self, run: Run, state: Counts) -> Counts:
        found = _estimate(run, state.draws)
        if batches.is_hopeless(run, state.draws, found):
            raise OutOfBudget
        size = batches.next_size(run, self.n, state.draws.count, found)
        function = _count_hits if run.question.kind == "probability" else _add_scores
        reports = run.collect(function, run.sizes(size, run.subject.inputs.dim))
        draws = merged([state.draws, *(draws for draws, _ in reports)])
        sample = pooled([state.sample, *(sample for _, sample in reports)], run.rng())
        entry = {"round": len(state.levels), "draws": size, "value": _estimate(run, draws).point()}
        return Counts(draws, sample, (*state.levels, entry))

    def summarise(self, run: Run, state: Counts) -> Summary:
        found, count = _estimate(run, state.draws), state.draws.count
        settled = batches.settled(run, self.n, count)
        if run.goal.rel_error and not found.seen():
            settled = settled and count >= (run.goal.max_calls or batches.patience(run))
        is_event = run.question.kind == "probability"
        details = {"hits": state.draws.hits} if is_event else state.draws.details()
        warnings = batches.warnings(run, state.draws, found, settled)
        return Summary(found, settled, state.levels, state.sample, warnings, details)


def _estimate(run: Run, draws: Draws) -> Estimate:
    return Binomial(draws.hits, draws.count) if run.question.kind == "probability" else draws.mean()


def _count_hits(task: Task) -> tuple[Draws, Sample]:
    inputs, hits = task.subject.inputs, []
    for tile in task.tiles(task.size, inputs.dim):
        points = inputs.draw(tile.stop - tile.start, task.rng)
        hits.append(points[task.score(points) >= task.subject.target])
    inside = np.concatenate(hits)
    count = len(inside)
    spread = count * (1 - count / task.size)
    draws = Draws(task.size, count, 0.0 if count else -math.inf, count, count, spread, count)
    return draws, task.sample(inside)


def _add_scores(task: Task) -> tuple[Draws, None]:
    inputs = task.subject.inputs
    tiles = task.tiles(task.size, inputs.dim)
    values = np.concatenate([task.score(inputs.draw(t.stop - t.start, task.rng)) for t in tiles])
    if np.isinf(values).any():
        raise ModelError("The score is infinite at some points, so it has no expectation.")
    with np.errstate(divide="ignore"):
        return Draws.of(task.size, np.log(np.abs(values)), np.sign(values)), None
