"""The engine as a method sees it: launch block functions, select, resample, and count calls."""

import copy
import itertools
import math
import time
import uuid
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask
import numpy as np

from dask_rare import checks
from dask_rare.arrays import Array
from dask_rare.engine import receipts, resampling, selection
from dask_rare.engine.calls import Answer
from dask_rare.engine.payload import Payload
from dask_rare.engine.population import Population, from_nodes, per_block, split, unique
from dask_rare.engine.scheduler import Scheduler, boxed
from dask_rare.engine.task import Block, Calling, Launch, OutOfBudget, Task, Usage, execute, stream
from dask_rare.engine.waves import Unfinished, Waves
from dask_rare.errors import RareWarning
from dask_rare.models.failures import Failures
from dask_rare.models.subject import Fingerprint, Question
from dask_rare.records import record

_BLOCK_BYTES = 2**25  # the most in a block, so that a worker can hold several at once
_LARGE_PAYLOAD = 2**16  # a model of more bytes is sent to each worker once, not with every task
_SLOW_TASK_SECONDS = 1.0  # with quicker tasks, idle threads are not worth a warning
# A vectorised model is quick, so blocks are large enough to outweigh Dask's cost for each task.
_BLOCKS, _LEAST_VECTORIZED = 16, 2500
# Scalar code is slow, so its blocks are many and small: the usual size, the least and the most.
_SCALAR_BLOCKS, _USUAL_SCALAR, _LEAST_SCALAR, _MOST_SCALAR = 128, 40, 10, 2000
_EVEN_BLOCKS = 8  # small clusters share a multiple of this many blocks evenly


@dataclass(frozen=True)
class Goal:
    """When to stop."""

    rel_error: float | None = None
    max_calls: int | None = None
    max_time: float | None = None
    #: Whether ``rel_error`` is a method's own choice, which it may give up if it costs too much.
    is_default: bool = False

    def with_default(self, rel_error: float) -> "Goal":
        if self.rel_error or self.max_calls:
            return self
        return replace(self, rel_error=rel_error, is_default=True)

    @property
    def has_budget(self) -> bool:
        return bool(self.max_calls or self.max_time)


@record("ledger")
@dataclass
class Ledger:
    """What a run has spent and noticed, including before it was resumed from a checkpoint."""

    steps: int = 0
    calls: int = 0
    reused: int = 0
    failures: Failures = field(default_factory=Failures)
    warnings: tuple[str, ...] = ()
    fingerprints: tuple[Fingerprint, ...] = ()
    history: Array | None = None

    def enter(self, usages: Sequence[Usage]) -> None:
        self.calls += sum(usage.calls for usage in usages)
        self.reused += sum(usage.reused for usage in usages)
        for usage in usages:
            self.failures.add(usage.failures)
        noticed = set().union(*(usage.warnings for usage in usages))
        self.warnings += tuple(sorted(noticed.difference(self.warnings)))
        if (fingerprint := usages[0].fingerprint) is not None:
            self.fingerprints = (*self.fingerprints[:1], fingerprint)


@dataclass
class _Counter:
    """The launches so far in the step under way. All views of a run share one."""

    launches: int = 0


class Run:
    """One estimation under way.

    Random numbers come from position: the seed, the step, the count of earlier launches within the
    step, and the block. So a step that is done again, anywhere, gives the same bits.
    """

    def __init__(self, question: Question, goal: Goal, seed: int, chunks: int | None) -> None:
        self.question, self.goal, self.seed, self.chunks = question, goal, seed, chunks
        self.subject: Any = question.subject
        self.scheduler = Scheduler(time.monotonic() + (goal.max_time or math.inf))
        self._deadline = self.scheduler.deadline
        self.ledger, self.token, self._counter = Ledger(), uuid.uuid4().hex, _Counter()
        #: Warnings about how this call uses the cluster, which no checkpoint keeps.
        self.advice: list[str] = []
        # Held here, so that tasks in this process get the subject itself and not a copy.
        self._payload = payload = Payload(question.subject, lasting=True)
        self._sent: Any = payload
        self._view: Any = None
        if self.scheduler.client and len(payload.packed()) > _LARGE_PAYLOAD:
            # One key that each worker fetches once, and that can be recomputed if it is lost.
            large = dask.delayed(copy.copy)(payload, dask_key_name=unique("model"))
            self._sent = self.scheduler.client.persist(large)
        self.calling, self._waves = Calling(), Waves(self.scheduler, self.subject, self._sent)

    @property
    def calls(self) -> int:
        """Model calls so far."""
        return self.ledger.calls

    @property
    def remaining(self) -> float:
        """The calls that ``max_calls`` still allows; infinite without it."""
        return max((self.goal.max_calls or math.inf) - self.calls, 0)

    def begin_step(self) -> None:
        self._counter.launches = 0
        if self.scheduler.is_late:
            raise OutOfBudget

    def viewing(self, view: Any) -> "Run":
        """The same run, sharing its ledger, on ``subject.view(view)``."""
        other = copy.copy(self)
        other._view, other.subject = view, self.question.subject.view(view)
        return other

    def aside(self) -> "Run":
        """For calls that check the model. They are in no account, and under no budget."""
        other = copy.copy(self)
        other.goal, other.ledger, other._counter = Goal(), Ledger(), _Counter()
        other.calling, other._deadline = Calling(), math.inf
        return other

    def rng(self) -> np.random.Generator:
        """Fresh random numbers for the driver. Use them inside ``step`` only."""
        return stream(*self._next_position())

    def reserve(self, calls: float) -> None:
        """End the run here, with status "budget", unless this many more calls are allowed."""
        if calls > self.remaining:
            raise OutOfBudget

    def block_size(self, n: int, width: int) -> int:
        """Particles per block, for ``n`` of ``width`` numbers each. The cluster plays no part."""
        if self.chunks:
            return min(self.chunks, n)
        if self.subject.vectorized:
            blocks = min(_BLOCKS, 2 ** max(0, (n // _LEAST_VECTORIZED).bit_length() - 1))
        else:
            usual = min(_SCALAR_BLOCKS, n // _USUAL_SCALAR)
            blocks = max(usual, min(_BLOCKS, n // _LEAST_SCALAR), n // _MOST_SCALAR, 1)
        if (least := -(-8 * (width + 2) * n // _BLOCK_BYTES)) > blocks:
            blocks = -(-least // _EVEN_BLOCKS) * _EVEN_BLOCKS
        return -(-n // blocks)

    def sizes(self, n: int, width: int) -> tuple[int, ...]:
        """``n`` particles in blocks of `block_size`."""
        return split(n, self.block_size(n, width))

    def require_memory(self, n: int, width: int, argument: str = "n") -> None:
        """Refuse, naming ``argument``, a population that the cluster cannot hold."""
        doubt = self.scheduler.require_memory(f"{argument}={n:,}", 8.0 * n * (width + 2))
        self.require_few_blocks(n, self.block_size(n, width), argument)
        if doubt:
            warnings.warn(doubt, RareWarning, stacklevel=2)

    def require_few_blocks(self, n: int, block: int, argument: str) -> None:
        """Refuse more blocks than a scheduler gets through in some minutes."""
        if (blocks := -(-n // block)) > checks.MOST_BLOCKS:
            least = -(-n // checks.MOST_BLOCKS)
            remedy = f"chunks={least} or more, or " * bool(self.chunks)
            raise ValueError(
                f"{argument} makes {blocks:,} blocks of {block:,}, and the limit is "
                f"{checks.MOST_BLOCKS:,}. Give {remedy}a smaller {argument} with rel_error."
            )

    def map(
        self,
        function: Callable[..., Block],
        source: Population | Sequence[int],
        *arguments: Any,
        sizes: Sequence[int] | None = None,
    ) -> tuple[Population, list[Any]]:
        """A new population, and its blocks' reports.

        Each block is ``function(task, block, *arguments)``, or ``function(task, *arguments)`` where
        ``source`` is only the blocks' sizes. ``sizes`` are the new blocks' sizes, if they change.
        """
        name = "mutate" if isinstance(source, Population) else "draw"
        found, blocks = self._launch(name, function, source, arguments, sizes, keep=True)
        return Population(blocks, found[0].schema), [receipt.report for receipt in found]

    def collect(
        self, function: Callable[..., Any], source: Population | Sequence[int], *arguments: Any
    ) -> list[Any]:
        """Like `map`, but the function returns just its small report, and nothing is kept."""
        name = "summarise" if isinstance(source, Population) else "weigh"
        name = "select" if function is _bracket else name
        found, _ = self._launch(name, function, source, arguments, None, keep=False)
        return [receipt.report for receipt in found]

    def select(
        self,
        population: Population,
        name: str,
        rank: int,
        sketches: Sequence[selection.Sketch] | None = None,
    ) -> selection.Cut:
        """The exact ``rank``-th largest value of a field, counting from 1.

        ``sketches`` saves a pass: each block's ``selection.sketch(values)``, from its report.
        """
        if not 1 <= rank <= len(population):
            raise ValueError(f"rank {rank} is outside a population of {len(population)}")

        def resketch(low: float, high: float) -> list[selection.Sketch]:
            return self.collect(_bracket, population, name, low, high)

        # However many passes it takes, a selection leaves later random numbers as they were.
        launches = self._counter.launches
        cut = selection.select(rank, sketches or resketch(-np.inf, np.inf), resketch)
        self._counter.launches = launches
        return cut

    def resample(
        self,
        population: Population,
        sizes: Sequence[int],
        weigh: resampling.Weigh,
        log_totals: Sequence[float] | Array,
        offset: float | None = None,
    ) -> Population:
        """Equally weighted particles in blocks of ``sizes``, by global systematic resampling.

        ``weigh(block)`` gives a boolean mask or log-weights, of which some must be above zero.
        ``log_totals`` holds each block's ``resampling.log_total`` of them.
        ``offset`` is the one uniform number that it draws, for a caller that must repeat it.
        """
        totals = np.asarray(log_totals, dtype=float)
        if not np.isfinite(totals.max()):
            raise ValueError(f"Cannot resample weights whose logarithms add up to {totals.max()}")
        offset = self.rng().random() if offset is None else offset
        # A pick that waited behind its worker's long tasks would hold up another worker.
        persist = partial(self.scheduler.persist, priority=1)
        return resampling.resample(population, weigh, totals, sizes, offset, persist)

    def subsample(self, population: Population, most: int, names: Sequence[str] = ()) -> Block:
        """At most ``most`` particles, evenly spread over the population, on the driver.

        They have only the fields ``names``, if any are given.
        """
        parts = self.collect(_subsample, population, min(most, len(population)), names)
        return Block(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})

    def _next_position(self) -> tuple[int, ...]:
        self._counter.launches += 1
        return self.seed, self.ledger.steps, self._counter.launches

    def _launch(
        self,
        name: str,
        function: Callable[..., Any],
        source: Population | Sequence[int],
        arguments: tuple[Any, ...],
        sizes: Sequence[int] | None,
        *,
        keep: bool,
    ) -> tuple[list[receipts.Receipt], Any]:
        """Each block's receipt; and with ``keep``, the array of the blocks."""
        sizes = tuple(sizes or (source.sizes if isinstance(source, Population) else source))
        call, position = Payload((function, arguments, self._view)), self._next_position()
        if self.scheduler.client:
            call.packed()  # here, where a failure gets our own message
        ends, sent = np.cumsum(sizes), self.scheduler.time_to_send()
        launch = Launch(call, self.token, position, ends, self.remaining, self._deadline, sent=sent)
        each = source.per_block if isinstance(source, Population) else per_block
        ones, answers, blocks = [1] * len(sizes), None, None
        for passes in itertools.count():
            most = self._waves.most_in_a_row(len(sizes), passes)
            launch = replace(launch, calling=replace(self.calling, most_in_a_row=most))
            given: Any = Payload(launch)  # opaque, so that Dask neither searches nor repickles it
            posted_as = None
            if answers:
                calls = [(partial(_answered, given, x),) for x in answers]
                given = from_nodes("answers", calls, ones)
            elif keep and self.scheduler.client and len(sizes) >= receipts.LEAST_POSTED:
                posted_as = given.token
            if keep:
                blocks = each(
                    name, _execute_and_post if posted_as else _execute, sizes, given, self._sent
                )
                found, blocks = receipts.persist(self.scheduler, blocks, posted_as)
            else:
                found, _ = self.scheduler.gather(
                    each(name, _execute_and_report, ones, given, self._sent)
                )
            usages = [receipt.usage for receipt in found]
            self._waves.note(usages)
            if not any(usage.deferred for usage in usages):
                break
            try:
                answers = self._waves.answer(launch, usages)
            except Unfinished as wave:
                usages.append(Usage(wave.calls, exhausted=True))
                break
        self._account(usages, sum(sizes))
        return found, blocks

    def _account(self, usages: list[Usage], rows: int) -> None:
        self.ledger.enter(usages)
        if any(usage.exhausted for usage in usages):
            raise OutOfBudget
        slow = any(usage.calls and usage.seconds > _SLOW_TASK_SECONDS for usage in usages)
        if not slow or self.advice or self._waves.are_possible:
            return
        if (blocks := len(usages)) < min(rows, threads := self.scheduler.threads()):
            self.advice.append(
                f"The model is slow, and {blocks} blocks leave some of {threads} threads idle. "
                f"Pass chunks={max(1, rows // (2 * threads))} to a new run to use them all."
            )
            warnings.warn(self.advice[-1], RareWarning, stacklevel=2)


def _answered(launch: Payload, answers: tuple[Answer, ...]) -> Payload:
    return Payload(replace(launch.open(), answers=answers))


def _execute(launch: Payload, *arguments: Any, block_id: tuple[int, ...]) -> Block:
    return execute(launch.open(), *arguments, block_id=block_id)


def _execute_and_post(launch: Payload, *arguments: Any, block_id: tuple[int, ...]) -> Block:
    block = _execute(launch, *arguments, block_id=block_id)
    receipts.post(launch.token, block_id[0], block)
    return block


def _execute_and_report(*arguments: Any, block_id: tuple[int, ...]) -> Array:
    return boxed(receipts.of(_execute(*arguments, block_id=block_id)))


def _bracket(task: Task, block: Block, name: str, low: float, high: float) -> selection.Sketch:
    return selection.sketch(block[name], low, high, selection.MOST_GATHERED)


def _subsample(task: Task, block: Block, most: int, names: Sequence[str]) -> dict[str, Array]:
    rows = task.rng.choice(len(block), task.share(most), replace=False, shuffle=False)
    return {name: block[name].take(np.sort(rows), axis=0) for name in names or block.fields}
