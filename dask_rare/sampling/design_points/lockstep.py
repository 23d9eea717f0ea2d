"""Run searches side by side, so that the calls which they ask for at one time are one wave.

A search is a generator. It yields points of standard normal space, is sent their *margins*, and
returns what it found. A margin is the score less the target, so it is at least 0 in the event.
"""

from collections.abc import Generator, Sequence
from typing import TypeVar

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task

T = TypeVar("T")
Asking = Generator[Floats, Floats, T]

HUGE = 1e150  # stands for an infinite margin, and can still be squared


def scores_at(run: Run, points: Floats) -> Floats:
    """The scores at ``points``, from one wave of calls."""
    if not len(points):
        return np.empty(0)
    return np.concatenate(run.collect(_score, run.sizes(*points.shape), points))


def margins_at(run: Run, points: Floats) -> Floats:
    with np.errstate(over="ignore"):
        return np.clip(scores_at(run, points) - run.subject.target, -HUGE, HUGE)


def _score(task: Task, points: Floats) -> Floats:
    # A model may be singular just at a median, where no random draw would fall.
    mine, nudges = points[task.start : task.start + task.size], np.arange(2, points.shape[1] + 2)
    return task.score(np.where(mine == 0, 1e-13 * np.sqrt(nudges), mine))


def in_lockstep(run: Run, searches: Sequence[Asking[T]], calls: float) -> dict[int, T]:
    """What each search returns, by its place. The last ones are dropped if ``calls`` run short."""
    end = run.calls + min(calls, run.remaining)
    answers: dict[int, Floats | None] = dict.fromkeys(range(len(searches)))
    results: dict[int, T] = {}
    while answers:
        asked, room = {}, min(end - run.calls, run.remaining)
        for index, answer in answers.items():
            try:
                points = searches[index].send(answer)  # type: ignore[arg-type]
            except StopIteration as stop:
                results[index] = stop.value
                continue
            if len(points) <= room:
                asked[index], room = points, room - len(points)
        if not asked:
            break
        margins = margins_at(run, np.vstack(list(asked.values())))
        ends = np.cumsum([len(points) for points in asked.values()])
        answers = dict(zip(asked, np.split(margins, ends[:-1]), strict=True))
    return results
