"""The one loop that every method runs in: stopping, budgets, checkpoints and progress."""

import dataclasses
import secrets
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

from dask_rare import checks
from dask_rare.engine import blas, failing, given, last_calls, site, sources, stopping
from dask_rare.engine.interrupts import interruptible
from dask_rare.engine.journal import Journal
from dask_rare.engine.logs import Logs
from dask_rare.engine.method import Choice, Summary
from dask_rare.engine.run import Goal, Run
from dask_rare.engine.scheduler import Scheduler
from dask_rare.engine.site import Activity
from dask_rare.engine.task import OutOfBudget, Task
from dask_rare.errors import RareError, RareWarning
from dask_rare.models import repeatable
from dask_rare.models.static import Static
from dask_rare.models.subject import Question
from dask_rare.results.answers import Answers
from dask_rare.results.context import Asked, extended
from dask_rare.results.margins import Margins, margins_of
from dask_rare.results.result import Result, Status
from dask_rare.storage.arrays import Damaged

Explain = Callable[[Question, Summary], Answers | None]

_REPORT_SECONDS = 1.0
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
    tick: Callable[[Activity], None] | None = None,
    explain: Explain | None = None,
) -> Result:
    """Run ``method`` until ``goal``, resuming from ``checkpoint`` if it holds a run.

    ``show`` gets the result after every step, and ``tick`` the calls of a costly model between.
    ``explain`` gives the answers of a run that has ended.
    """
    if sources.is_importing():
        raise RareError(
            "The model's file starts a run as it is loaded. Put that under "
            '`if __name__ == "__main__":`, since each worker runs the file'
        )
    journal = None if checkpoint is None else Journal(checkpoint, question, method)
    if journal:
        seed, chunks = journal.stored_settings(seed, chunks)
    Scheduler().require_same_software()
    # A drawn seed stays below 2**53, so that every reader of JSON keeps it whole.
    run = Run(question, method.aim(goal), secrets.randbits(52) if seed is None else seed, chunks)
    loop = _Loop(run, method, journal, show, explain)
    with (
        _with_solvers(run, partial(loop.report, tick) if tick else None),
        interruptible(run.token, journal.name if journal else None),
        run.scheduler.seceded(),
        run.scheduler.watched(run.token),
        blas.one_thread(),
        _memory_explained(),
    ):
        try:
            result = loop.finish()
        finally:
            if journal:
                journal.wait()
    loop.logs.compact(finished=True)
    for message in result.warnings:
        if message not in loop.announced:
            warnings.warn(message, RareWarning, stacklevel=4)
    notes = (*run.advice, *(journal.notes if journal else ()))
    return dataclasses.replace(result, warnings=result.warnings + notes)


@contextmanager
def _with_solvers(run: Run, report: Callable[[], None] | None) -> Iterator[None]:
    """For a costly model: ``report`` every second, and at the end leave no child behind."""
    if not run.subject.is_costly:
        yield
        return

    def keep_reporting() -> None:
        while report and not here.closed.wait(_REPORT_SECONDS):
            report()

    try:
        with site.visit(run.token) as here, run.scheduler.with_own_threads():
            threading.Thread(target=keep_reporting, daemon=True).start()
            yield
    finally:
        site.end(run.token)
        run.scheduler.on_workers(_end_on_a_worker, run.token)


def _end_on_a_worker(run: str) -> None:
    site.end(run)
    last_calls.sweep(run)


@contextmanager
def _memory_explained() -> Iterator[None]:
    try:
        yield
    except MemoryError as error:
        raise RareError(
            f"The run is out of memory: {str(error) or 'no more could be had'}. Use smaller "
            "chunks, or a smaller size for the method with rel_error, which adds rounds."
        ) from error


def _score_twice(task: Task) -> None:
    repeatable.check_scores(task.subject, task)


def _still_stands(old: Result, now: Result, goal: Goal) -> bool:
    """Whether the result of an earlier release meets the goal, and so is returned unchanged."""
    is_met = old.rel_error <= goal.rel_error if goal.rel_error else now.status != "running"
    return old.status == "complete" and is_met


class _Loop:
    def __init__(
        self,
        run: Run,
        method: Choice,
        journal: Journal | None,
        show: Callable[[Result], None],
        explain: Explain | None,
    ) -> None:
        self.run, self.journal, self.show, self.explain = run, journal, show, explain
        self.name, self.method = type(method).__name__, method.resolve(run.question)
        self.checks_score, self.searches = method.checks_score, method.searches
        self._sizes = {name: x for name in ("n", "pilot") if (x := getattr(method, name, None))}
        self.logs = Logs(run, journal.files if journal else None)
        #: The warnings that could not wait for the end of the run.
        self.announced: set[str] = set()
        self._step_under_way: tuple[int, int] | None = None

    def report(self, tick: Callable[[Activity], None]) -> None:
        if self._step_under_way:
            (step, calls), token = self._step_under_way, self.run.token
            found = [
                site.activity(token, step),
                *self.run.scheduler.on_workers(site.activity, token, step),
            ]
            tick(sum(dict(filter(None, found)).values(), Activity(calls)))

    def _announce(self) -> None:
        for message in self.run.ledger.warnings:
            if message.startswith(repeatable.UNREPEATABLE) and message not in self.announced:
                self.announced.add(message)
                warnings.warn(message, RareWarning, stacklevel=7)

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
            self._require_few_blocks()
        result = self._result(state)
        if journal and (old := journal.old_result) and _still_stands(old, result, run.goal):
            self.show(old)
            return old
        if result.status == "running":
            self.logs.recognise()
            if journal:
                journal.claim(run)
            self.logs.open()
            if journal and journal.status is None:
                state = journal.save(run, state, result)
        while result.status == "running":
            self.show(result)
            try:
                is_first = self.checks_score and not (run.ledger.steps or run.calls)
                if is_first and repeatable.is_worth_checking(run.subject, run.remaining):
                    run.collect(_score_twice, [1])
                self._announce()
                self._step_under_way = run.ledger.steps, run.calls
                run.begin_step()
                state = self.method.step(run, state)
            except OutOfBudget:
                result = self._result(state, "max_time" if run.scheduler.is_late else "max_calls")
            else:
                run.ledger.steps += 1
                result = self._result(state)
            if journal:
                state = journal.save(run, state, result)
            self.logs.compact(finished=False)
        if journal and journal.status != result.status:  # a looser goal ended an unfinished run
            journal.claim(run)
            journal.save(run, state, result)
        self.show(result)
        return result

    def _require_few_blocks(self) -> None:
        """Under ``max_time`` the first batches are small, and the size may never be reached."""
        run = self.run
        for name, size in self._sizes.items() if run.chunks and not run.goal.max_time else ():
            at_once = min(size, run.remaining, checks.MOST_DRAWS_AT_ONCE)
            run.require_few_blocks(int(at_once), run.chunks or 1, name)

    def _result(self, state: Any, spent: str = "") -> Result:
        run, summary = self.run, self.method.summarise(self.run, state)
        of_method, kind = summary, run.question.kind
        if run.question.is_conditional:
            summary, kind = given.mean_given(summary, run.subject.width), "expectation"
        if isinstance(run.subject, Static):  # a process's or a chain's calls are far cheaper steps
            summary, forecast = stopping.with_cost(
                summary, run.goal, run.calls, run.subject.vectorized
            )
            if forecast and stopping.COSTLY not in self.announced:  # once, and not in the result
                self.announced.add(stopping.COSTLY)
                warnings.warn(forecast, RareWarning, stacklevel=7)
        status, why = stopping.verdict(summary, run.goal, spent)
        ledger, explain = run.ledger, None if status == "running" else self.explain
        ledger.history = extended(ledger.history, ledger.steps, run.calls, summary.estimate, kind)
        failures = ledger.failures
        run.calling.negligible = failing.negligible(run.question, of_method, run.calling.negligible)
        run.calling.confirms = self.searches and failing.may_be_passing(failures)
        estimate = failing.allowing_for(failures, summary.estimate, kind)
        details = summary.details | estimate.details() | failing.details(failures, summary)
        return Result(
            kind=kind,
            status=status,
            method=self.name,
            calls=run.calls,
            failures=failures.count,
            reused=ledger.reused,
            seed=run.seed,
            _estimate=estimate,
            _sample=summary.sample,
            _width=run.subject.width,
            levels=summary.levels,
            warnings=self._warnings(summary, status, why),
            details=details | ({"ended": why} if why else {}),
            names=run.subject.names,
            curve=summary.curve,
            paths=summary.paths,
            _asked=self._asked,
            _history=ledger.history,
            _margins=self._margins if summary.sample else None,
            _answers=explain(run.question, of_method) if explain else None,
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
        messages += failing.warnings(ledger.failures, ledger.calls, summary, self.run.question.kind)
        if status == "budget" and not estimate.seen():
            messages.append(
                "The budget ended before the event was reached: the interval is only a bound. "
                "Raise max_calls or max_time."
            )
        if estimate.point() == 0 and estimate.log_point() > -float("inf"):
            messages.append("The value is too small for a float: read log_value and rel_error.")
        return tuple(messages)
