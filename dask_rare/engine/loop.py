"""The one loop that every method runs in: stopping, budgets, checkpoints and progress."""

import dataclasses
import secrets
import warnings
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

from threadpoolctl import ThreadpoolController

from dask_rare.engine import stopping
from dask_rare.engine.interrupts import interruptible
from dask_rare.engine.journal import Journal
from dask_rare.engine.method import Choice, Summary
from dask_rare.engine.run import Goal, Run
from dask_rare.engine.scheduler import Scheduler
from dask_rare.engine.task import OutOfBudget, Task
from dask_rare.errors import RareWarning
from dask_rare.models import repeatable
from dask_rare.models.subject import Question
from dask_rare.results.context import Asked, extended
from dask_rare.results.margins import Margins, margins_of
from dask_rare.results.result import Result, Status
from dask_rare.storage.arrays import Damaged

_MOST_RECOVERIES = 3  # from damage found in mid-run, so that a failing store cannot loop for ever


def solve(
    question: Question,
    method: Choice,
    goal: Goal,
    *,
    seed: int | None,
    chunks: int | None,
    checkpoint: Any,
    show: Callable[[Result], None],
) -> Result:
    """Run ``method`` until ``goal``, resuming from ``checkpoint`` if it holds a run."""
    journal = None if checkpoint is None else Journal(checkpoint, question, method)
    if journal:
        seed, chunks = journal.stored_settings(seed, chunks)
    Scheduler().require_same_software()
    # A drawn seed stays below 2**53, so that every reader of JSON keeps it whole.
    run = Run(question, method.aim(goal), secrets.randbits(52) if seed is None else seed, chunks)
    loop = _Loop(run, method, journal, show)
    with (
        interruptible(run.token, journal.name if journal else None),
        run.scheduler.watched(),
        _thread_pools().limit(limits=1, user_api="blas"),  # as on Dask's workers: the same bits
    ):
        result = loop.finish()
    notes = (*run.advice, *(journal.notes if journal else ()))
    for message in (*result.warnings, *run.advice):
        warnings.warn(message, RareWarning, stacklevel=4)
    return dataclasses.replace(result, warnings=result.warnings + notes)


_thread_pools = cache(ThreadpoolController)


def _score_twice(task: Task) -> None:
    repeatable.check_scores(task.subject.models, task)


def _still_stands(old: Result, now: Result, goal: Goal) -> bool:
    """Whether the result of an earlier release meets the goal, and so is returned unchanged."""
    is_met = old.rel_error <= goal.rel_error if goal.rel_error else now.status != "running"
    return old.status == "complete" and is_met


class _Loop:
    def __init__(
        self, run: Run, method: Choice, journal: Journal | None, show: Callable[[Result], None]
    ) -> None:
        self.run, self.journal, self.show = run, journal, show
        self.name, self.method = type(method).__name__, method.resolve(run.question)
        self.checks_score = method.checks_score

    def finish(self) -> Result:
        for _ in range(_MOST_RECOVERIES):
            try:
                return self._run()
            except Damaged as damage:
                if not (self.journal and self.journal.can_fall_back(damage)):
                    raise
        return self._run()

    def _run(self) -> Result:
        run, journal = self.run, self.journal
        state = journal.restore(run) if journal else None
        if state is None:
            state = self.method.start(run)
        result = self._result(state)
        if journal and (old := journal.old_result) and _still_stands(old, result, run.goal):
            self.show(old)
            return old
        if journal and result.status == "running":
            journal.claim(run)
            if journal.status is None:
                state = journal.save(run, state, result)
        while result.status == "running":
            self.show(result)
            try:
                is_first = self.checks_score and not (run.ledger.steps or run.calls)
                if is_first and repeatable.is_worth_checking(run.subject, run.remaining):
                    run.collect(_score_twice, [1])
                run.begin_step()
                state = self.method.step(run, state)
            except OutOfBudget:
                result = self._result(state, "max_time" if run.scheduler.is_late else "max_calls")
            else:
                run.ledger.steps += 1
                result = self._result(state)
            if journal:
                state = journal.save(run, state, result)
        if journal and journal.status != result.status:  # a looser goal ended an unfinished run
            journal.claim(run)
            journal.save(run, state, result)
        self.show(result)
        return result

    def _result(self, state: Any, spent: str = "") -> Result:
        run, summary = self.run, self.method.summarise(self.run, state)
        status, why = stopping.verdict(summary, run.goal, spent)
        ledger, kind = run.ledger, run.question.kind
        ledger.history = extended(ledger.history, ledger.steps, run.calls, summary.estimate, kind)
        return Result(
            kind=kind,
            status=status,
            method=self.name,
            calls=run.calls,
            failures=run.ledger.failures,
            seed=run.seed,
            _estimate=summary.estimate,
            _sample=summary.sample,
            _width=run.subject.width,
            levels=summary.levels,
            warnings=self._warnings(summary, status, why),
            details=summary.details | summary.estimate.details() | ({"ended": why} if why else {}),
            names=run.subject.names,
            curve=summary.curve,
            paths=summary.paths,
            _asked=self._asked,
            _history=ledger.history,
            _margins=self._margins if summary.sample else None,
        )

    @cached_property
    def _asked(self) -> Asked:
        return Asked.of(self.run.question)

    @cached_property
    def _margins(self) -> Margins | None:
        return margins_of(self.run.subject)

    def _warnings(self, summary: Summary, status: Status, why: str) -> tuple[str, ...]:
        estimate, ledger = summary.estimate, self.run.ledger
        messages = [*map(str, summary.warnings), *ledger.warnings]
        if status == "not_reached" and estimate.seen():
            messages.append(why)
        if ledger.failures:
            messages.append(
                f"The score failed at {ledger.failures:,} of {ledger.calls:,} calls, "
                "and on_failure decided those points."
            )
        if status == "budget" and not estimate.seen():
            messages.append(
                "The budget ended before the event was reached: the interval is only a bound. "
                "Raise max_calls or max_time."
            )
        if estimate.point() == 0 and estimate.log_point() > -float("inf"):
            messages.append("The value is too small for a float: read log_value and rel_error.")
        return tuple(messages)
