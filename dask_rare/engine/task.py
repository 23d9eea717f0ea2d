"""What a block function sees and returns, and the wrapper that runs it on a worker."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine import blas, clock, site
from dask_rare.engine.calls import Answer, Caller, simulate
from dask_rare.engine.marks import Marks
from dask_rare.engine.payload import Payload, travels
from dask_rare.errors import ModelError
from dask_rare.models.failures import Failures
from dask_rare.models.scoring import Request
from dask_rare.models.subject import Fingerprint
from dask_rare.results.sample import Sample, capacity
from dask_rare.stats.genealogy import MOST_FAMILIES

_TILE_VALUES = 2**16  # few enough numbers to stay in the processor's cache
_LEAST_TILE = 1024  # rows; with fewer, Python's cost for each call outweighs the cache


class OutOfBudget(BaseException):
    """``max_calls`` or ``max_time`` forbids going on. Only the engine catches it."""


class _Deferral(BaseException):
    """A task stops at calls that are better made by tasks of their own."""


def stream(seed: int, *position: int) -> np.random.Generator:
    """The random numbers that belong to a position, independent of all others."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=position)))


@dataclass
class Usage:
    """What one task spent and noticed."""

    calls: int = 0
    reused: int = 0
    failures: Failures = field(default_factory=Failures)
    seconds: float = 0.0
    warnings: set[str] = field(default_factory=set)
    fingerprint: Fingerprint | None = None
    exhausted: bool = False
    #: The calls of a scalar score that were really made, and the seconds that they took.
    made: int = 0
    call_seconds: float = 0.0
    #: What its requests gave so far, and the one at which it stopped: see `engine.waves`.
    answers: tuple[Answer, ...] = ()
    deferred: Request | None = None


class Block:
    """One shard of a population: named arrays with a row per particle, and a small ``report``."""

    def __init__(self, report: Any = None, /, **fields: Array) -> None:
        self.report, self.fields, self.usage = report, fields, Usage()

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    def __len__(self) -> int:
        return len(next(iter(self.fields.values()), ()))

    def __sizeof__(self) -> int:
        return 200 + sum(values.nbytes for values in self.fields.values())

    def take(self, rows: Array) -> "Block":
        """The rows with these indices."""
        return Block(**{name: x.take(rows, axis=0) for name, x in self.fields.items()})


@dataclass
class Calling:
    """How tasks call a model."""

    #: Holds the `Place` of each solver's log, by the solver's number.
    logs: Payload | None = None
    #: The most scalar calls that a task makes one after another, where it could defer them.
    most_in_a_row: float = math.inf
    #: Those of a `Meter`.
    negligible: float = -math.inf
    confirms: bool = False


@dataclass(frozen=True, eq=False)
class Launch:
    """One call of a block function on every block: all that its tasks need."""

    #: The function, its arguments, and the view of the subject.
    call: Payload
    run: str
    #: The seed, the step, and the launch's number within the step. They fix the random numbers.
    position: tuple[int, ...]
    #: The row at which each block ends.
    ends: Array
    #: The model calls that all blocks together may make.
    allowance: float
    #: On the driver's monotonic clock.
    deadline: float
    calling: Calling = field(default_factory=Calling)
    #: For one block that is run again: what its first requests gave.
    answers: tuple[Answer, ...] = ()
    #: When the launch was made, if tasks on other machines need that for the deadline.
    sent: float | None = None


class Task:
    """What a block function is given: its place in the population, random numbers and the model.

    Attributes
    ----------
    index, start, size : int
        The block's number, its first row, and how many rows it is to make.
    total, blocks : int
        The rows of all blocks together, and how many blocks there are.
    subject
        The event or the model.
    """

    def __init__(
        self, launch: Launch, subject: Any, index: int, here: site.Site | None = None
    ) -> None:
        self._launch, self.subject, self.index, self._site = launch, subject, index, here
        self.start = int(launch.ends[index - 1]) if index else 0
        self.size, self.total = int(launch.ends[index]) - self.start, int(launch.ends[-1])
        self.blocks, self.run = len(launch.ends), launch.run
        self.wants_fingerprint, self.usage, self.last_error = index == 0, Usage(), ""
        self.failures, self.negligible = self.usage.failures, launch.calling.negligible
        self.allowance = math.inf if launch.allowance == math.inf else self.share(launch.allowance)

    @cached_property
    def rng(self) -> np.random.Generator:
        """This block's own random numbers."""
        return stream(*self._launch.position, self.index)

    def share(self, amount: float) -> int:
        """This block's part of a whole ``amount``, in proportion to its size."""
        whole = int(amount)
        return whole * (self.start + self.size) // self.total - whole * self.start // self.total

    def tiles(self, n: int, width: int) -> list[slice]:
        """``n`` rows of ``width`` numbers, in runs that stay in the processor's cache."""
        count = -(-n // max(_LEAST_TILE, _TILE_VALUES // width))
        return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]

    def score(self, points: Floats) -> Floats:
        """The subject's score at points of the inputs' working space."""
        if self.marks is None:
            return self.subject.score(points, self)
        return self._marked(self.marks, points, self.outputs(points))

    def score_physical(self, x: Floats) -> Floats:
        """The subject's score at rows in physical units."""
        if self.marks is None:
            return self.subject.score_physical(x, self)
        return self._marked(self.marks, x, self.subject.outputs_physical(x, self))

    @cached_property
    def marks(self) -> Marks | None:
        """The marks of this task's hits, where they are more than the score says."""
        width = getattr(self.subject, "mark_width", 0)
        return Marks(width) if width > 1 else None

    def _marked(self, marks: Marks, points: Floats, outputs: Floats) -> Floats:
        scores = self.subject.combine(outputs)
        if (hits := scores >= self.subject.target).any():
            marks.keep(points[hits], self.subject.marks(outputs[hits]))
        return scores

    def outputs(self, points: Floats) -> Floats:
        """A column for each of ``subject.models``, of which ``subject.combine`` makes the score."""
        return self.subject.outputs(points, self)

    def physical(self, points: Floats) -> Floats:
        return self.subject.inputs.to_physical(points, self.warn)

    def sample(
        self,
        points: Floats,
        log_weights: Any = 0.0,
        *,
        physical: bool = False,
        scores: Floats | None = None,
        families: Array | None = None,
    ) -> Sample:
        """This block's share of a result's sample of the event, in physical units.

        Give ``scores`` to have it marked. Its points are then independent, unless in ``families``.
        """
        most = 2 + 2 * self.share(capacity(self.subject.width))
        kept = Sample(points, np.zeros(len(points)) + log_weights)
        if scores is not None and hasattr(self.subject, "marks"):
            if families is None:
                families = ((self.start + np.arange(len(points))) % MOST_FAMILIES).astype(np.int16)
            with np.errstate(over="ignore", invalid="ignore"):
                kept = replace(kept, families=families, marks=scores[:, None] - self.subject.target)
        kept = kept.thinned(most, self.rng)
        if self.marks and kept.marks is not None:
            kept = replace(kept, marks=self.marks.at(kept.points))
        return kept if physical else replace(kept, points=self.physical(kept.points))

    def charge(self, calls: int) -> None:
        over, run = self.usage.calls + calls > self.allowance, self._launch.run
        if over or clock.now(run) > self._launch.deadline or run in site.ended:
            raise OutOfBudget
        self.usage.calls += calls

    def pause(self) -> None:
        """Let ``max_time`` end a long computation that makes no calls."""
        self.charge(0)

    def may_confirm(self, points: int) -> bool:
        has_room = self.usage.calls + points + self.size <= self.allowance
        return self._launch.calling.confirms and has_room

    def evaluate(self, request: Request) -> Floats:
        launch, usage = self._launch, self.usage
        if len(usage.answers) < len(launch.answers):
            answer = launch.answers[len(usage.answers)]
            usage.calls += answer.calls
        else:
            answer = self.answer(request)
        usage.reused, self.last_error = usage.reused + answer.reused, answer.error
        if launch.calling.most_in_a_row < math.inf or launch.answers:
            usage.answers += (answer,)
            return answer.values.copy()
        return answer.values

    def answer(self, request: Request) -> Answer:
        """Make a request's calls here, unless they are too many for one task."""
        calling, solver = self._launch.calling, self.subject.solvers[request.solver]
        if self.usage.calls + request.size * request.counted > self.allowance:
            raise OutOfBudget
        if not solver.model.vectorized and request.size > calling.most_in_a_row:
            self.usage.deferred = request.part(np.arange(request.size))
            raise _Deferral
        place = calling.logs.open().get(request.solver) if calling.logs else None
        step = self._launch.position[1]
        answer = Caller(request, solver, self.charge, self._site, place, step).answer()
        if not solver.model.vectorized:
            self.usage.made += answer.made
            self.usage.call_seconds += answer.seconds
        return answer

    def simulate(self, process: Any, arguments: Callable[[], Any]) -> Any:
        """``process.step(*arguments())``, for one trajectory of a costly simulator."""
        assert self._site is not None
        return simulate(process, arguments, self.charge, self._site, self._launch.position[1])

    def warn(self, message: str) -> None:
        self.usage.warnings.add(message)

    def keep_fingerprint(self, evidence: Fingerprint) -> None:
        self.usage.fingerprint, self.wants_fingerprint = evidence, False


def execute(launch: Launch, subject: Payload, *source: Block, block_id: tuple[int, ...]) -> Block:
    """Run a block function. Whatever it returns that is no `Block` is its report."""
    if launch.sent is not None:
        clock.hear(launch.run, launch.sent)
    function, arguments, view = launch.call.open()
    seen = subject.open() if view is None else subject.open().view(view)
    started = time.perf_counter()
    with blas.one_thread(), site.visit(launch.run) if seen.is_costly else nullcontext() as here:
        task = Task(launch, seen, block_id[0], here)
        try:
            # A block lost with its worker and recomputed after the deadline comes back empty.
            if any(block.usage.exhausted for block in source):
                raise OutOfBudget
            made = function(task, *source, *arguments)
        except OutOfBudget:
            made, task.usage.exhausted = None, True
        except _Deferral:
            made = None
        except ModelError as error:
            if not travels(error.__cause__):  # Dask would turn the chain into a bare Exception
                error.__cause__ = error.__context__ = None
                error.add_note(error.frames)
            raise
        finally:
            if here:
                here.settle()
    block = Block(made.report, **made.fields) if isinstance(made, Block) else Block(made)
    block.usage, task.usage.seconds = task.usage, time.perf_counter() - started
    return block
