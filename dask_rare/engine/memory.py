"""One process's use of a log of calls: look a point up, and write a call down."""

import socket
import struct
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.errors import CheckpointError, ModelError
from dask_rare.models import outputs
from dask_rare.models.scoring import Solver
from dask_rare.storage import segments
from dask_rare.storage.files import Files
from dask_rare.storage.log import Log
from dask_rare.storage.segments import Header, Tables

_DURABLE_SECONDS = 0.25  # a call that took longer is worth waiting for the disk or the store
_REST = 50  # times as long as the last reading of the log, before the next
_LEAST_REST_SECONDS = 1.0


@dataclass(frozen=True)
class Place:
    """Where a solver's calls are logged, and the earlier ``runs`` found to be of the same model."""

    files: Files
    runs: frozenset[str]


def successes(header: Header, rows: Floats, solver: Solver) -> tuple[Floats, Floats]:
    """The inputs, in the solver's order, and the outputs that it needs, where all are known."""
    try:
        wanted = outputs.positions(header.outputs, solver.keys)
    except ModelError:  # made before the score had that output
        return np.empty((0, len(header.inputs))), np.empty((0, len(solver.keys)))
    values = rows[:, len(header.inputs) + np.array(wanted)]
    known = ~np.isnan(values).any(axis=1)
    return rows[:, [*map(header.inputs.index, solver.labels)]][known], values[known]


def as_keys(rows: Floats) -> list[bytes]:
    """Each row's bytes. Only the very same floats are the same point."""
    return np.ascontiguousarray(rows, float).view(f"V{8 * rows.shape[1]}")[:, 0].tolist()


class Memory:
    """The log is read only by a process that looks a point up, and then again now and then."""

    def __init__(self, place: Place, solver: Solver, run: str) -> None:
        self._log, self._solver, self._run = Log(place.files), solver, run
        if self._log.label() is None:
            raise CheckpointError(
                f"A task on {socket.gethostname()} does not see the log {self._log.name}. Workers "
                "write their own calls, so use a folder that all of them share, or a URL."
            )
        self._runs, self.writer = place.runs | {run}, self._log.writer(run)
        self._known: dict[bytes, bytes] = {}
        self._lock, self._next_reading = threading.Lock(), 0.0

    def refresh(self) -> None:
        """Take in what other processes have written, such as a worker that has since died."""
        with self._lock:
            if (started := time.monotonic()) >= self._next_reading:
                self._learn(self._log.read())
                rest = max(_REST * (time.monotonic() - started), _LEAST_REST_SECONDS)
                self._next_reading = time.monotonic() + rest

    def _learn(self, tables: Tables) -> None:
        for header, rows in tables.items():
            if header.run in self._runs:
                x, values = successes(header, rows, self._solver)
                self._known.update(zip(as_keys(x), as_keys(values), strict=True))

    def recall_point(self, point: Floats) -> Floats | None:
        known = self._known.get(point.tobytes())
        return None if known is None else np.frombuffer(known)

    def recall(self, x: Floats) -> Floats:
        """The logged outputs at each row, or NaN."""
        unknown = np.full(len(self._solver.keys), np.nan).tobytes()
        found = bytearray().join(self._known.get(key, unknown) for key in as_keys(x))
        return np.frombuffer(found).reshape(len(x), -1)

    def record_point(
        self, point: Floats, names: outputs.Names, values: Sequence[float], took: float, error: str
    ) -> None:
        header = Header(self._run, self._solver.labels, names, error)
        row = struct.pack(f"<{header.width}d", *point.tolist(), *values, took, time.time())
        self.writer.add(segments.frame(header, row), durable=took > _DURABLE_SECONDS)

    def remember_point(self, point: Floats, values: Sequence[float]) -> None:
        if self._next_reading:
            self._known[point.tobytes()] = struct.pack(f"{len(values)}d", *values)

    def record(
        self, x: Floats, names: outputs.Names, values: Floats, took: float, error: str
    ) -> None:
        """The rows of one vectorised call, which share its seconds."""
        if len(x):
            rows = np.column_stack([x, values, np.tile([took, time.time()], (len(x), 1))])
            tables = {Header(self._run, self._solver.labels, names, error): rows}
            self.writer.add(segments.encode(tables), durable=took * len(x) > _DURABLE_SECONDS)
            self._learn(tables)
