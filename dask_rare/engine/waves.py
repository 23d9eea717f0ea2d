"""Spread the calls of a scalar score over the cluster, a task for each.

Blocks fix the random numbers, so they cannot follow the cluster's size or the model's speed. Which
task makes a call can, since a call depends on its point alone. So a block that comes to slow calls
stops and hands them over. Those of all blocks run as one *wave* of tasks. The blocks then run again
from their start, find their answers waiting, and go on.
"""

import math
import queue
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from distributed import futures_of

from dask_rare.arrays import Array, Floats
from dask_rare.engine import last_calls, site
from dask_rare.engine.calls import Answer, unknown_rows
from dask_rare.engine.payload import Payload
from dask_rare.engine.scheduler import Scheduler, WorkersDied, is_in_a_task
from dask_rare.engine.task import Block, Launch, Task, Usage, execute
from dask_rare.models.scoring import Request

MOST_TASKS = 10_000  # in a wave; a larger one fills any cluster with several calls a task
_SLOW_SECONDS = 0.02  # from here a task's own cost, about 2 ms, is slight beside its call
_TASK_SECONDS = 0.25  # quicker calls share tasks of about this length
_BACKLOG = 2  # tasks a thread, so that none waits for the driver
_FEW_CALLS = 256  # up to this many, a task for each costs little however quick they are
_PROBE_SECONDS = 0.25  # first calls that have not ended by then are slow


class Unfinished(Exception):
    """``max_time`` cut a wave short after it had made these ``calls``."""

    def __init__(self, calls: int) -> None:
        self.calls = calls


class Waves:
    """``sent`` is the subject as tasks get it. ``pace`` is the seconds of a call, as last seen."""

    def __init__(self, scheduler: Scheduler, subject: Any, sent: Any) -> None:
        self._scheduler, self._subject = scheduler, subject
        self._sent = sent if isinstance(sent, Payload) else futures_of(sent)[0]
        self.pace: float | None = None
        is_scalar = subject.is_costly and not subject.vectorized
        self.are_possible = is_scalar and scheduler.starts_tasks_cheaply

    def most_in_a_row(self, blocks: int, passes: int) -> float:
        """The most calls that a block should make by itself, after ``passes`` waves of a launch."""
        if not self.are_possible:
            return math.inf
        threads = self._threads()
        if passes and blocks >= threads:  # its chains fill the cluster; waves would hold them up
            return math.inf
        if self.pace is None or self.pace > _SLOW_SECONDS:
            return 1
        return math.inf if blocks >= threads else _TASK_SECONDS / self.pace

    def _threads(self) -> int:
        return self._scheduler.threads() or MOST_TASKS  # workers may be on their way

    def note(self, usages: Sequence[Usage]) -> None:
        if made := sum(usage.made for usage in usages):
            self.pace = max(sum(usage.call_seconds for usage in usages) / made, 1e-9)

    def answer(self, launch: Launch, usages: Sequence[Usage]) -> list[tuple[Answer, ...]]:
        """Each block's answers so far, with that to the request at which it stopped."""
        answers = [usage.answers for usage in usages]
        alike: dict[Any, dict[int, Request]] = defaultdict(dict)
        for block, usage in enumerate(usages):
            if asked := usage.deferred:
                alike[asked.solver, asked.counted, asked.recalls, asked.records][block] = asked
        for requests in alike.values():
            whole = Request.joined([*requests.values()])
            values, is_reused, error = self._recall_or_call(launch, whole)
            ends = np.cumsum([request.size for request in requests.values()])[:-1]
            parts = zip(requests, np.split(values, ends), np.split(is_reused, ends), strict=True)
            for block, part, reused in parts:
                calls = len(part) * whole.counted
                answers[block] += (Answer(part, calls, int(reused.sum()), error=error),)
        return answers

    def _recall_or_call(self, launch: Launch, request: Request) -> tuple[Floats, Array, str]:
        solver, logs = self._subject.solvers[request.solver], launch.calling.logs
        values = np.full((request.size, len(solver.keys)), np.nan)
        rows = copies = np.arange(request.size)
        if request.recalls and logs and (place := logs.open().get(request.solver)):
            with site.visit(launch.run) as here:
                memory, x = here.memory(request.solver, solver, place), request.rows(slice(None))
                memory.refresh()
                rows, copies = unknown_rows(x, values := memory.recall(x))
                here.count(launch.position[1], (request.size - len(rows)) * request.counted)
        is_reused = np.ones(request.size, dtype=bool)
        is_reused[rows] = False
        if not len(rows):
            return values, is_reused, ""
        done = self._call(launch, replace(request, recalls=False), rows)
        self.note([usage for _, usage in done])
        if any(usage.exhausted for _, usage in done):
            raise Unfinished(sum(usage.calls for _, usage in done))
        made = np.concatenate([answer.values for answer, _ in done])
        values[copies >= 0] = made[copies[copies >= 0]]
        return values, is_reused, max(answer.error for answer, _ in done)

    def _call(self, launch: Launch, request: Request, rows: Array) -> list[tuple[Answer, Usage]]:
        """The wave. Tasks go out in slices, so that the first show how slow the calls are."""
        scheduler, threads = self._scheduler, self._threads()
        calling = replace(launch.calling, most_in_a_row=math.inf)
        alone = Payload((_answer, (), None))
        launch = replace(launch, call=alone, ends=np.ones(1), allowance=math.inf, calling=calling)
        futures: list[Any] = []
        results: dict[int, tuple[Answer, Usage]] = {}
        done: queue.SimpleQueue[int] = queue.SimpleQueue()
        left, pace = rows, math.inf if len(rows) <= _FEW_CALLS else self.pace
        try:
            with scheduler.awaiting(futures):
                while len(left) or len(results) < len(futures):
                    waiting = len(futures) - len(results)
                    each, count = _slice(pace, len(rows), len(left), threads, waiting)
                    now, left = left[: each * count], left[each * count :]
                    new = [request.part(now[i : i + each]) for i in range(0, len(now), each)]
                    for future in scheduler.submit(_call, new, launch, self._sent) if new else ():
                        future.add_done_callback(partial(_report, done, len(futures)))
                        futures.append(future)
                    ended = _drain(done, _PROBE_SECONDS if len(left) else None)
                    results |= zip(ended, scheduler.take([futures[i] for i in ended]), strict=True)
                    self.note([results[index][1] for index in ended])
                    pace = self.pace if results else math.inf
        except WorkersDied as death:
            found = scheduler.on_workers(last_calls.left_by, launch.run, death.pid)
            if points := sorted({x for one in found if isinstance(one, list) for x in one}):
                raise death.at(" or at ".join(points)) from None
            raise
        return [results[index] for index in range(len(futures))]


def _slice(
    pace: float | None, calls: int, left: int, threads: int, waiting: int
) -> tuple[int, int]:
    """The calls a task, and the tasks to add to those ``waiting``, with so many calls ``left``."""
    least, backlog = math.ceil(calls / MOST_TASKS), _BACKLOG * threads
    if pace is not None and pace > _SLOW_SECONDS:  # all soon, so that an adaptive cluster can grow
        return least, max(backlog - waiting, _FEW_CALLS)
    # Guided self-scheduling (Polychronopoulos and Kuck, 1987): smaller tasks towards the end.
    each = min(_TASK_SECONDS / pace, left / backlog) if pace else 1
    return max(least, int(each)), max(backlog - waiting, 0)


def _report(done: "queue.SimpleQueue[int]", index: int, future: Any) -> None:
    done.put(index)


def _drain(done: "queue.SimpleQueue[int]", timeout: float | None) -> list[int]:
    """All that is in the queue, after waiting for the first."""
    try:
        return [done.get(timeout=timeout), *(done.get() for _ in range(done.qsize()))]
    except queue.Empty:
        return []


def _answer(task: Task, asked: Block) -> Answer:
    request = asked.report
    if request.size > 1 or not is_in_a_task():
        return task.answer(request)
    with last_calls.noted(task.run, task.subject.solvers[request.solver].spell(request.rows(0))):
        return task.answer(request)


def _call(request: Request, launch: Launch, subject: Payload) -> tuple[Answer, Usage]:
    block = execute(launch, subject, Block(request), block_id=(0,))
    return block.report, block.usage
