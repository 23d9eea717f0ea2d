"""Spread the calls of a scalar score over the cluster, a task for each.

Blocks fix the random numbers, so they cannot follow the cluster's size or the model's speed. Which
task makes a call can, since a call depends on its point alone. So a block that comes to slow calls
stops and hands them over. Those of all blocks run as one *wave* of tasks. The blocks then run again
from their start, find their answers waiting, and go on.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import FIRST_EXCEPTION, wait
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from dask.task_spec import TaskRef

from dask_rare.arrays import Array, Floats
from dask_rare.engine import site
from dask_rare.engine.calls import Answer, unknown_rows
from dask_rare.engine.payload import Payload
from dask_rare.engine.population import from_nodes
from dask_rare.engine.scheduler import Scheduler, WorkersDied, boxed
from dask_rare.engine.task import Block, Launch, Task, Usage, execute
from dask_rare.engine.threads import Threads
from dask_rare.models.scoring import Request

MOST_TASKS = 10_000  # in a wave, which the scheduler takes in within seconds
_SLOW_SECONDS = 0.02  # from here a task's own cost, about 2 ms, is slight beside its call
_TASK_SECONDS = 0.1  # quicker calls share tasks of about this length
_TASKS_A_THREAD = 4  # or shorter ones, so that all threads end at about the same time
_FEW_CALLS = 256  # up to this many, a task for each costs little however quick they are
_PROBE_SECONDS = 0.25  # first calls that have not ended by then are slow


class Unfinished(Exception):
    """``max_time`` cut a wave short after it had made these ``calls``."""

    def __init__(self, calls: int) -> None:
        self.calls = calls


class Waves:
    """``sent`` is the subject as tasks get it. ``pace`` is the seconds of a call, as last seen."""

    def __init__(self, scheduler: Scheduler, subject: Any, sent: Any) -> None:
        self._scheduler, self._subject, self._sent = scheduler, subject, sent
        self.pace: float | None = None
        is_scalar = subject.is_costly and not subject.vectorized
        self.are_possible = is_scalar and scheduler.starts_tasks_cheaply

    def most_in_a_row(self, blocks: int, passes: int) -> float:
        """The most calls that a block should make by itself, after ``passes`` waves of a launch."""
        if not self.are_possible:
            return math.inf
        threads = self._threads()
        if (
            passes and blocks >= threads
        ):  # its chains fill the cluster, and waves would hold them up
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
        calling = replace(launch.calling, most_in_a_row=math.inf)
        alone = replace(
            launch, call=Payload((_answer, (), None)), ends=np.ones(1), allowance=math.inf
        )
        wave, threads = (
            partial(self._wave, replace(alone, calling=calling), request),
            self._threads(),
        )
        if self.pace is not None or len(rows) <= max(_FEW_CALLS, threads):
            return wave(rows, self._calls_a_task(len(rows), threads))
        # The first calls show whether the rest are quick, and are not waited for if they are slow.
        with Threads(2) as driver:
            first = driver.submit(wave, rows[:threads], 1)
            if wait([first], _PROBE_SECONDS).done:
                self.note([usage for _, usage in first.result()])
            rest = driver.submit(wave, rows[threads:], self._calls_a_task(len(rows), threads))
            for future in wait([first, rest], return_when=FIRST_EXCEPTION).done:
                future.result()
            return first.result() + rest.result()

    def _calls_a_task(self, calls: int, threads: int) -> int:
        least = math.ceil(calls / MOST_TASKS)
        if self.pace is None or self.pace > _SLOW_SECONDS:
            return least
        return max(least, int(min(_TASK_SECONDS / self.pace, calls / threads / _TASKS_A_THREAD)))

    def _wave(
        self, launch: Launch, request: Request, rows: Array, each: int
    ) -> list[tuple[Answer, Usage]]:
        parts = [request.part(rows[start : start + each]) for start in range(0, len(rows), each)]
        sources = [] if isinstance(self._sent, Payload) else [self._sent]
        sent = TaskRef(self._sent.key) if sources else self._sent
        tasks = [(_call, launch, sent, part) for part in parts]
        try:
            return self._scheduler.stream(from_nodes("call", tasks, [1] * len(tasks), *sources))
        except WorkersDied as death:
            if death.block is None or parts[death.block].size > 1:
                raise
            point = parts[death.block].rows(slice(None))[0]
            raise death.at(self._subject.solvers[request.solver].spell(point)) from None


def _answer(task: Task, asked: Block) -> Answer:
    return task.answer(asked.report)


def _call(launch: Launch, subject: Payload, request: Request) -> Array:
    block = execute(launch, subject, Block(request), block_id=(0,))
    return boxed((block.report, block.usage))
