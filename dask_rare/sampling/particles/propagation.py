"""The inner loop: step a block's live particles until each passes a level or is lost."""

import math
from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.models.process_events import ProcessEvent, evaluate
from dask_rare.models.process_simulator import SimulatorEvent
from dask_rare.models.subject import Fingerprint
from dask_rare.records import record
from dask_rare.sampling.particles import tuning

RUNNING, PASSED, LOST = np.arange(3, dtype=np.int8)


@record("path_level")
@dataclass(frozen=True)
class PathLevel:
    """What a particle must reach next: a signed ``score``, an ``importance`` or a ``time``.

    Any one of them will do, and so will the event, so every path to the event passes every level.
    With none of them, the level is the event itself.
    """

    score: float = math.inf
    importance: float = math.inf
    time: int | None = None

    @property
    def last(self) -> bool:
        return self == PathLevel()


def segment_steps(event: ProcessEvent) -> int:
    """The most steps between two checkpoints."""
    return tuning.SEGMENT if event.vectorized else tuning.COSTLY_SEGMENT


def append_columns(fields: dict[str, Array], name: str, new: Array) -> None:
    """Extend a field that keeps each particle's history, or begin it."""
    fields[name] = np.column_stack([fields[name], new] if name in fields else [new])


class _Live:
    """The particles still moving. Those that leave are written back to where they came from."""

    def __init__(self, event: ProcessEvent, x: Floats, t: Array, rows: Array) -> None:
        self.all_x, self.all_t = x, t
        self.x, self.t, self.rows = event.typed(x.take(rows, axis=0)), t[rows], rows.copy()
        self._left: list[tuple[Array, Array, Array]] = []

    def keep(self, going: Array) -> bool:
        """Keep only those ``going``, at a cost in proportion to the rest. Whether any are left."""
        (gone,) = (~going).nonzero()
        if len(gone):
            x, t, rows, count = self.x, self.t, self.rows, len(going) - len(gone)
            self._left.append((rows[gone], x.take(gone, axis=0), t[gone]))
            fillers = going[count:].nonzero()[0] + count
            holes = gone[: len(fillers)]
            x[holes], t[holes], rows[holes] = x.take(fillers, axis=0), t[fillers], rows[fillers]
            self.x, self.t, self.rows = x[:count], t[:count], rows[:count]
        return len(self.rows) > 0

    def write_back(self) -> None:
        parts = zip(*self._left, (self.rows, self.x, self.t), strict=True)
        rows, x, t = map(np.concatenate, parts)
        self.all_x[rows], self.all_t[rows] = x, t


class Walk:
    """One segment of a block's paths towards a level. It changes the ``fields`` in place.

    Attributes
    ----------
    peaks : (n, 2) array or None
        In a pilot, each particle's highest score and importance so far, or infinity in the event.
    watched : (n,) array of bool or None
        If set, every new state of these particles is added to ``seen``, after its row and step.
    """

    def __init__(self, task: Task, level: PathLevel, fields: dict[str, Array]) -> None:
        self.task, self.level, self.peaks = task, level, fields.get("peaks")
        self.x, self.t, self.fate = fields["x"], fields["t"], fields["fate"]
        self.event: ProcessEvent = task.subject
        self.process = self.event.process
        self.fields = fields
        self.watched: Array | None = None
        self.seen: list[Floats] = []

    def go(self, rng: np.random.Generator) -> None:
        (rows,) = (self.fate == RUNNING).nonzero()
        if not len(rows):
            return
        event, live = self.event, _Live(self.event, self.x, self.t, rows)
        evidence: Fingerprint = {}
        taken = 0
        while self._drop_finished(live) and taken < segment_steps(event):
            if isinstance(event, SimulatorEvent):
                live.x = event.advance(self.fields, live.rows, live.t, rng, self.task)
            elif self.task.wants_fingerprint and not taken:
                live.x, evidence = event.fingerprinted_step(live.x, live.t, rng, self.task)
            else:
                live.x = event.step(live.x, live.t, rng, self.task)
            live.t += 1
            taken += 1
            if self.watched is not None:
                self.note(live.rows, live.x, live.t)
        live.write_back()
        self._set_fates(rows, evidence)
        self.fate[live.rows] = RUNNING

    def note(self, rows: Array, x: Array, t: Array) -> None:
        assert self.watched is not None
        if len(at := self.watched[rows].nonzero()[0]):
            self.seen.append(np.column_stack([rows[at] + self.task.start, t[at], x[at]]))

    def _drop_finished(self, live: _Live) -> bool:
        """Drop the particles that need no further step. Whether any are left."""
        event, level, x, t = self.event, self.level, live.x, live.t
        until = level.time or self.process.horizon
        going = t < until if event.final else event.below(min(level.score, event.target), x, t)
        if until and not event.final:
            going &= t < until
        if self.process.stop:
            going &= ~event.stopped(x, t)
        if not live.keep(going):
            return False
        if self.peaks is not None:
            now = self.peaks.take(live.rows, axis=0)
            np.maximum(now[:, 0], event.score(live.x, live.t), out=now[:, 0])
            if self.process.importance:
                np.maximum(now[:, 1], event.importance(live.x, live.t), out=now[:, 1])
            self.peaks[live.rows] = now
        if level.importance == math.inf:
            return True
        values = evaluate("importance", self.process.importance, live.x, live.t)
        return live.keep(values < level.importance)

    def _set_fates(self, rows: Array, evidence: Fingerprint) -> None:
        """Mark each of ``rows`` as passed or lost.

        The event wins over a stop at the same step. A particle that reaches an intermediate level
        just as time runs out is lost.
        """
        event, horizon = self.event, self.process.horizon or math.inf
        x, t = event.typed(self.x.take(rows, axis=0)), self.t[rows]
        hit = event.score(x, t) >= event.target
        if event.final:
            hit &= t == horizon
        going = ~(hit | event.stopped(x, t) | (t >= horizon))
        if self.level.importance < math.inf:
            event.importance(x[going], t[going])  # NaN ended its walk, and is refused here
        self.fate[rows] = np.where(hit if self.level.last else hit | going, PASSED, LOST)
        if self.peaks is not None:
            self.peaks[rows[hit]] = np.inf
        if self.task.wants_fingerprint and event.vectorized:
            self.task.keep_fingerprint(evidence | event.fingerprinted_ends(x, t))
