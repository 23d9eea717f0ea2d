"""The driver's part in the logs of calls: find them, make sure of the model, and keep them tidy."""

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine import identity
from dask_rare.engine.memory import Place, successes
from dask_rare.engine.payload import Payload
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.errors import CheckpointError
from dask_rare.models.scoring import Request, Solver
from dask_rare.models.static import rechecked
from dask_rare.storage.files import Files, open_files
from dask_rare.storage.log import Log, log_inside
from dask_rare.storage.segments import Tables


class Logs:
    """The log of each of a run's solvers that has one. Making this only reads."""

    def __init__(self, run: Run, checkpoint: Files | None) -> None:
        self._run, self._checkpoint = run, checkpoint
        self._solvers: list[Solver] = run.subject.solvers if run.subject.is_costly else []
        self._logs: dict[int, Log] = {}
        self._places: dict[int, Place] = {}
        for index, solver in enumerate(self._solvers):
            if solver.model.names_a_log:
                self._logs[index] = Log(open_files(solver.model.log, "log"))
            elif checkpoint and solver.model.log is None and not solver.model.vectorized:
                self._logs[index] = log_inside(checkpoint, index)
        taken = [checkpoint.address] if checkpoint else []
        for log in self._logs.values():
            if log.files.address in taken:
                raise ValueError(
                    f"The log {log.name} is also the checkpoint, or the log of another score. "
                    "Give each a folder of its own."
                )
            taken.append(log.files.address)
            log.require_ours()

    def recognise(self) -> None:
        """Refuse a log that another model wrote. The calls that this takes are not counted."""
        for index, log in self._logs.items():
            solver, tables = self._solvers[index], log.read()
            if others := [x.inputs for x in tables if {*x.inputs} != {*solver.labels}]:
                raise _refusal(log, f"its inputs are {[*others[0]]}, not {[*solver.labels]}")
            # A checkpoint's own log is of the model that its fingerprints have just recognised.
            if solver.model.names_a_log or not self._run.ledger.fingerprints:
                self._recheck(index, log, *_telling(tables, solver))
            self._places[index] = Place(log.files, frozenset(header.run for header in tables))

    def _recheck(self, index: int, log: Log, x: Floats, logged: Floats) -> None:
        if not len(x):
            return
        (now,) = self._run.aside().collect(_call_again, [1], index, x)
        differs = identity.apart(logged.T, now.T).T & ~np.isnan(now)
        for row, column in np.argwhere(differs):
            point, was = self._solvers[index].spell(x[row]), logged[row, column].item()
            raise _refusal(
                log,
                f"the model has changed, or is not deterministic: at {point} it gave {was!r}, "
                f"and now gives {now[row, column].item()!r}",
            )

    def open(self) -> None:
        """Let the run's tasks read and write."""
        for index, log in self._logs.items():
            log.create()
            if self._checkpoint and self._solvers[index].model.names_a_log:
                log_inside(self._checkpoint, index).create(elsewhere=log.files.address)
        self._run.calling.logs = Payload(self._places, lasting=True) if self._places else None

    def compact(self, *, finished: bool) -> None:
        for index in self._places:
            self._logs[index].compact(self._run.token, finished=finished)


def _telling(tables: Tables, solver: Solver) -> tuple[Floats, Floats]:
    """A few logged points that succeeded, and their outputs.

    The lowest and the highest show an edit to either tail. One from each of the first run and the
    last two shows a log into which two models have got, by starting on it at the same time.
    """
    by_time = sorted(tables.items(), key=lambda item: item[1][0, -1])
    found = [(header.run, np.hstack(successes(header, rows, solver))) for header, rows in by_time]
    found, size = [(run, rows) for run, rows in found if len(rows)], len(solver.labels)
    if not found:
        return np.empty(0), np.empty(0)
    every, each = (
        np.vstack([rows for _, rows in found]),
        [*{run: x[0] for run, x in found}.values()],
    )
    extremes = every[[every[:, size].argmin(), every[:, size].argmax()]]
    chosen = np.unique(np.vstack([extremes, each[0], *each[-2:]]), axis=0)
    return chosen[:, :size], chosen[:, size:]


def _call_again(task: Task, index: int, x: Floats) -> Floats:
    request = Request(index, lambda rows: x[rows].copy(), len(x), recalls=False, records=False)
    return rechecked(lambda: task.evaluate(request), task)


def _refusal(log: Log, difference: str) -> CheckpointError:
    return CheckpointError(
        f"The log {log.name} is of another model: {difference}. "
        "Undo the change, or give another log or checkpoint. Nothing was changed."
    )
