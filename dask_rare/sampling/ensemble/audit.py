"""Checks on how the user's code uses its random numbers, on which the stretched weights rest."""

from collections.abc import Callable
from functools import partial

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.sampling.ensemble import slivers, tuning
from dask_rare.sampling.ensemble.stretching import EVERY, Stretched

#: The tail probabilities of the probes: a power of ten each.
TAILS = 10.0 ** -np.arange(tuning.FIRST_PROBE, tuning.PROBE_TAILS + 1.0)


def keeps_rows(
    use: Callable[[Stretched], Array], rows: int, loose: set[str], rng: np.random.Generator
) -> bool:
    """Whether stretching the draws of the last rows leaves the others' outcomes as they were."""
    seed, half, outcomes = int(rng.integers(2**52)), rows // 2, []
    for first in (rows, half):
        twin = Stretched(np.random.default_rng(seed), loose)
        twin.begin(rows, 0.0, tuning.TAIL)
        twin.checked = seed, first
        outcomes.append(use(twin)[:half])
    return np.array_equal(outcomes[0], outcomes[1])


def scan(task: Task, x: Array, now: int) -> list[slivers.Sliver]:
    """The slivers of a step from the state ``x``."""
    seed, rows = int(task.rng.integers(2**52)), tuning.CHECKED_ROWS

    twins: list[Stretched] = []

    def outcomes(call: int, draws: Floats) -> Array:
        twins[:] = [twin := Stretched(np.random.default_rng(seed), set())]
        twin.begin(rows, 0.0, tuning.TAIL)
        twin.scanned = call, draws
        return task.subject.step(np.tile(x, (rows, 1)), np.full(rows, now), twin, task)

    outcomes(0, np.empty(0))  # no call has this number, so it only shows which are uniform
    calls = twins[0].uniform_calls[: tuning.LEARNT_CALLS]
    return [(call, *ends) for call in calls for ends in slivers.find(partial(outcomes, call))]


def probe(
    task: Task, source: Stretched, x: Array, t: Array, weights: Floats, least: float
) -> dict[str, Floats]:
    """What one extreme draw of each kind that cannot be stretched would add in one step.

    For each end and each of `TAILS`, it gives the probability that these particles make such a draw
    and so reach the threshold, and how many of them can be expected to.
    """
    event, found = task.subject, {}
    for name in sorted(source.used if EVERY in source.loose else source.loose):
        found[name] = table = np.zeros((2, len(TAILS), 2))
        for end, place in np.ndindex(2, np.count_nonzero(least <= TAILS)):
            source.begin(len(t), tuning.STRETCH / tuning.STRETCH_DELAY, least)
            source.forced = name, float(TAILS[place]), bool(end)
            moved = event.step(x.copy(), t, source, task)
            hits = source.ratios() * (event.score(moved, t + 1) >= event.target)
            hits *= event.score(x, t) < event.target if event.final else 1.0
            table[end, place] = TAILS[place] * (hits @ weights), TAILS[place] * hits.sum()
    return found
