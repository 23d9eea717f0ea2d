"""Pass each result so far to whoever watches: a function, the screen, and the cluster."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, replace
from typing import Any

from dask_rare.display import dashboard, live
from dask_rare.display.forecast import Forecast
from dask_rare.display.snapshot import Snapshot
from dask_rare.engine import telemetry
from dask_rare.engine.method import Choice
from dask_rare.engine.run import Goal
from dask_rare.engine.scheduler import Scheduler, is_in_a_task
from dask_rare.engine.site import Activity
from dask_rare.errors import RareError
from dask_rare.models.subject import Question
from dask_rare.records import plain
from dask_rare.results.result import Result

Show = Callable[[Result], Any]


@contextmanager
def watched(progress: Any, question: Question, method: Choice, goal: Goal) -> Iterator["Watch"]:
    """What to tell of the run as it goes, for a user's ``progress`` argument."""
    if not callable(progress) and progress not in (None, True, False):
        raise TypeError(f"progress must be True, False, None or a function, not {progress!r}")
    if progress is None and is_in_a_task():  # many may run at once, on the workers' terminal
        progress = False
    watch = Watch(question, method, goal)
    with ExitStack() as stack:
        link = None
        if client := Scheduler().client:
            if live.in_notebook():
                live.shield_workers(client)
            link = dashboard.link(client)
            log = stack.enter_context(telemetry.telemetry(client, watch.label))
            watch.log_to(log, client.id if link else None)
        if callable(progress):
            watch.functions.append(progress)
        elif live.in_notebook() and progress in (None, True):
            watch.screens.append(live.Cell(link).update)
        elif progress or (progress is None and live.on_terminal()):
            watch.screens.append(live.Line().update)
        try:
            yield watch
        except BaseException as error:
            watch.end(error)
            if lines := _in_short(error):  # spare a notebook's cell our frames and Dask's
                error._render_traceback_ = lines.copy  # type: ignore[attr-defined]
            raise


def _in_short(error: BaseException) -> list[str]:
    """The user's own frames and the message, unless the error may be a fault of ours."""
    if isinstance(error, KeyboardInterrupt):
        return ["KeyboardInterrupt"]
    if not isinstance(error, RareError):
        return []
    return [*getattr(error, "frames", "").splitlines(), f"{type(error).__name__}: {error}"]


class Watch:
    def __init__(self, question: Question, method: Choice, goal: Goal) -> None:
        self.functions: list[Show] = []
        self.screens: list[Callable[[Snapshot], None]] = []
        self._shot = Snapshot(question.title(), type(method).__name__)
        self._forecast = Forecast(question, method.aim(goal), getattr(method, "n", None))
        self._started: float | None = None
        self._lock = threading.RLock()  # `tick` comes from another thread
        self._logged: int | None = None
        self.label = f"{self._shot.method}-{uuid.uuid4().hex[:8]}"

    def log_to(self, log: Callable[[str, dict[str, Any]], None], client: str | None) -> None:
        """Log new levels as events; and snapshots too, given the id of a client with a page."""

        def log_levels(result: Result) -> None:
            for entry in () if self._logged is None else result.levels[self._logged :]:
                log(telemetry.TOPIC, plain({"run": self.label, "calls": result.calls, **entry}))
            self._logged = len(result.levels)

        def log_snapshot(shot: Snapshot) -> None:
            log(dashboard.TOPIC, {"run": self.label, "client": client, "snapshot": asdict(shot)})

        self.functions.append(log_levels)
        if client:
            self.screens.append(log_snapshot)

    def show(self, result: Result) -> None:
        if self.screens:
            self._started = self._started or time.monotonic()
            elapsed = time.monotonic() - self._started
            self._put(self._shot.after(result, elapsed, *self._forecast.left(result, elapsed)))
        for function in self.functions:
            function(result)

    def tick(self, activity: Activity) -> None:
        """Between two results, show the calls that have ended, failed, or are under way."""
        with self._lock:
            if self._started and (shot := self._shot).status == "running":
                shot = shot.aged(time.monotonic() - self._started - shot.elapsed)
                calls, failed = max(shot.calls, activity.ended), max(shot.failed, activity.failed)
                self._put(replace(shot, calls=calls, failed=failed, longest=activity.longest))

    def end(self, error: BaseException) -> None:
        if self._started is None or self._shot.status != "running":
            return
        failed = isinstance(error, Exception)
        status, notes = ("failed", (str(error),)) if failed else ("stopped", ())
        elapsed = time.monotonic() - self._started
        self._put(replace(self._shot, status=status, notes=notes, elapsed=elapsed))

    def _put(self, shot: Snapshot) -> None:
        with self._lock:
            self._shot = shot
            for screen in self.screens:
                screen(shot)
