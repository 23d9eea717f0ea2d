"""What a block function sees and returns, and the wrapper that runs it on a worker."""

import math
import time
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.payload import Payload, travels
from dask_rare.errors import ModelError
from dask_rare.models.subject import Fingerprint
from dask_rare.results.sample import Sample, capacity

#: The runs in this process that were interrupted. Their tasks end at the next model call.
abandoned: set[str] = set()

_TILE_VALUES = 2**15  # few enough numbers to stay in the processor's cache
_LEAST_TILE = 1024  # rows; with fewer, Python's cost for each call outweighs the cache


class OutOfBudget(BaseException):
    """``max_calls`` or ``max_time`` forbids going on. Only the engine catches it."""


def stream(seed: int, *position: int) -> np.random.Generator:
    """The random numbers that belong to a position, independent of all others."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=position)))


@dataclass
class Usage:
    """What one task spent and noticed."""

    calls: int = 0
    failures: int = 0
    seconds: float = 0.0
    warnings: set[str] = field(default_factory=set)
    fingerprint: Fingerprint | None = None
    exhausted: bool = False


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
    deadline: float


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

    def __init__(self, launch: Launch, subject: Any, index: int) -> None:
        self._launch, self.subject, self.index = launch, subject, index
        self.start = int(launch.ends[index - 1]) if index else 0
        self.size, self.total = int(launch.ends[index]) - self.start, int(launch.ends[-1])
        self.blocks = len(launch.ends)
        self.failures, self.wants_fingerprint, self.usage = 0, index == 0, Usage()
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
        return self.subject.score(points, self)

    def score_physical(self, x: Floats) -> Floats:
        """The subject's score at rows in physical units."""
        return self.subject.score_physical(x, self)

    def physical(self, points: Floats) -> Floats:
        return self.subject.inputs.to_physical(points, self.warn)

    def sample(self, points: Floats, log_weights: Any = 0.0, *, physical: bool = False) -> Sample:
        """This block's share of a result's sample of the event, in physical units."""
        most = 2 + 2 * self.share(capacity(self.subject.width))
        kept = Sample(points, np.zeros(len(points)) + log_weights).thinned(most, self.rng)
        return kept if physical else Sample(self.physical(kept.points), kept.log_weights)

    def charge(self, calls: int) -> None:
        over = self.usage.calls + calls > self.allowance
        if over or time.time() > self._launch.deadline or self._launch.run in abandoned:
            raise OutOfBudget
        self.usage.calls += calls

    def warn(self, message: str) -> None:
        self.usage.warnings.add(message)

    def keep_fingerprint(self, evidence: Fingerprint) -> None:
        self.usage.fingerprint, self.wants_fingerprint = evidence, False


def execute(launch: Launch, subject: Payload, *source: Block, block_id: tuple[int, ...]) -> Block:
    """Run a block function. Whatever it returns that is no `Block` is its report."""
    function, arguments, view = launch.call.open()
    seen = subject.open() if view is None else subject.open().view(view)
    task, started = Task(launch, seen, block_id[0]), time.perf_counter()
    try:
        # A block lost with its worker and recomputed after the deadline comes back empty.
        if any(block.usage.exhausted for block in source):
            raise OutOfBudget
        made = function(task, *source, *arguments)
    except OutOfBudget:
        made, task.usage.exhausted = None, True
    except ModelError as error:
        if not travels(error.__cause__):  # Dask would turn the whole chain into a bare Exception
            error.__cause__ = error.__context__ = None
            error.add_note(error.frames)
        raise
    block = Block(made.report, **made.fields) if isinstance(made, Block) else Block(made)
    block.usage = task.usage
    block.usage.failures, block.usage.seconds = task.failures, time.perf_counter() - started
    return block
