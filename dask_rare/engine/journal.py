"""Keep a run's state in a checkpoint, and bring it back.

Workers write and read their own blocks. A saved population is replaced by one that reads from the
store, which drops the task graph behind it: after a lost worker only the step under way is
computed again. A large generation is flushed to disk and committed while the next step runs.
"""

import socket
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from dask_rare import records
from dask_rare.arrays import Array
from dask_rare.engine import identity
from dask_rare.engine.method import Choice
from dask_rare.engine.payload import Payload
from dask_rare.engine.population import Population, from_nodes, split
from dask_rare.engine.run import Run
from dask_rare.engine.scheduler import boxed
from dask_rare.engine.task import Block
from dask_rare.errors import CheckpointError, RareWarning
from dask_rare.models.subject import Question
from dask_rare.results.result import Result
from dask_rare.storage.arrays import Damaged, StoredArray
from dask_rare.storage.checkpoint import Checkpoint, Generation, read_owner
from dask_rare.storage.files import Files
from dask_rare.storage.upgrade import FORMAT

_LARGE_BYTES = 2**23  # a smaller population is on disk in milliseconds, so its step waits for that


class Journal:
    """The checkpoint of one question and one method."""

    def __init__(self, location: Any, question: Question, method: Choice) -> None:
        self._checkpoint = Checkpoint(location)
        self._files = Payload(self._checkpoint.files, lasting=True)
        self._unflushed = Payload(self._checkpoint.files.unflushed(), lasting=True)
        self.files = self._checkpoint.files
        self._identity = identity.of(question, method)
        self._notes_warned = 0
        #: The checkpoint's name, and its growing list of the damage found and passed over.
        self.name, self.notes = self._checkpoint.name, self._checkpoint.notes
        #: The status in the newest whole generation, once one is known.
        self.status: str | None = None
        #: The stored result, if it is of an older format.
        self.old_result: Result | None = None

    def stored_settings(
        self, seed: int | None, chunks: int | None
    ) -> tuple[int | None, int | None]:
        """The stored seed and chunks, once it is sure that the stored run is this one."""

        def read(found: Generation) -> tuple[Any, Any]:
            return found.decode("identity"), found.decode("ledger")

        if (found := self._checkpoint.newest(read)) is None:
            return seed, chunks
        stored, ledger = found
        given = {"seed": seed, "chunks": chunks}
        current = self._identity | {k: stored[k] if v is None else v for k, v in given.items()}
        identity.require_same(self.name, stored, current, failed=ledger.failures.decided > 0)
        return stored["seed"], stored["chunks"]

    def restore(self, run: Run) -> Any:
        """The newest whole state, with ``run``'s ledger set to match; None for a new run."""

        def read(found: Generation) -> tuple[Any, Any, Result]:
            def load(leaf: dict[str, Any]) -> Any:
                if "population" not in leaf:
                    return found.read_array(leaf)
                population = self._reading(leaf)
                run.scheduler.gather(
                    population.each("restore", [(_count,)] * len(population.sizes))
                )
                return population

            result = found.decode("result")
            self.old_result = result if found.format < FORMAT else None
            return found.decode("state", load), found.decode("ledger"), result

        self._require_shared(run)
        if (found := self._checkpoint.newest(read)) is None:
            return None
        state, ledger, result = found
        for note in self.notes[self._notes_warned :]:
            warnings.warn(note, RareWarning, stacklevel=7)
        self._notes_warned = len(self.notes)
        identity.require_same_behaviour(self.name, run, ledger.fingerprints)
        run.ledger, self.status = ledger, result.status
        return state

    def can_fall_back(self, damage: Damaged) -> bool:
        """Whether to try `restore` again after a task met damage in mid-run."""
        self.wait()
        self._checkpoint.require_ownership()
        return self._checkpoint.claimed and not damage.final

    def wait(self) -> None:
        """Until all that was saved is on disk."""
        self._checkpoint.wait()

    def claim(self, run: Run) -> None:
        """Become the store's one writer."""
        self._checkpoint.claim()
        self._require_shared(run)

    def _require_shared(self, run: Run) -> None:
        client, owner = run.scheduler.client, read_owner(self._checkpoint.files)
        if client is None or owner is None:
            return
        seen = client.run(_owner_seen, self._files, on_error="ignore")
        if unable := [worker for worker, token in seen.items() if token is None]:
            raise _not_shared(f"The worker at {unable[0]}", self.name)

    def save(self, run: Run, state: Any, result: Result) -> Any:
        """Commit a generation, and return the state as it is read back from it."""
        with self._checkpoint.writing() as generation:
            kept: dict[int, Any] = {}

            def store(leaf: Any) -> Any:
                if id(leaf) not in kept:
                    is_array = isinstance(leaf, np.ndarray)
                    write = generation.write_array if is_array else self._writer(run, generation)
                    kept[id(leaf)] = leaf, write(leaf)
                return kept[id(leaf)][1]

            stored = self._identity | {"seed": run.seed, "chunks": run.chunks}
            parts = {"identity": stored, "ledger": run.ledger, "state": state, "result": result}
            generation.manifest = records.encode(parts, store)
        self.status = result.status
        originals = {id(reference): leaf for leaf, reference in kept.values()}
        return generation.decode(
            "state",
            lambda leaf: self._reading(leaf) if "population" in leaf else originals[id(leaf)],
        )

    def _writer(self, run: Run, generation: Generation) -> Callable[[Population], Any]:
        def write(population: Population) -> dict[str, Any]:
            sizes = population.sizes
            if sizes != split(len(population), sizes[0]):
                raise ValueError(f"A population in a state needs equal blocks, not {sizes}")
            if population.nbytes >= _LARGE_BYTES and not run.subject.is_costly:
                generation.defer()
            arrays = generation.create_population(population.schema, len(population), sizes[0])
            sent = self._unflushed if generation.is_deferred else self._files, Payload(arrays)
            calls = [(_write, *sent, index) for index in range(len(sizes))]
            digests, _ = run.scheduler.gather(population.each("checkpoint", calls))
            for array in arrays.values():
                generation.files.flush(array.path)
            fields = {name: x.reference([d[name] for d in digests]) for name, x in arrays.items()}
            return {"population": fields}

        return write

    def _reading(self, leaf: dict[str, Any]) -> Population:
        references = leaf["population"]
        arrays = {name: StoredArray.of(reference) for name, reference in references.items()}
        first, source = next(iter(arrays.values())), Payload(arrays)
        sizes = split(first.shape[0], first.rows)
        digests = zip(*(reference["digests"] for reference in references.values()), strict=True)
        calls = [(_read, self._files, source, *block) for block in enumerate(digests)]
        schema = {name: (array.dtype, array.shape[1:]) for name, array in arrays.items()}
        return Population(from_nodes("restore", calls, sizes), schema, lazy=True)


def _not_shared(worker: str, name: str) -> CheckpointError:
    return CheckpointError(
        f"{worker} does not see the checkpoint {name}. Workers write their own blocks, so use a "
        "folder that all of them share, or a URL such as s3://. A store in memory is one process's."
    )


@contextmanager
def _opened(payload: Payload) -> Iterator[Files]:
    """The files, in a task. A worker that joined late may not see them, which is no damage."""
    files = payload.open()
    try:
        yield files
    except CheckpointError:
        if not files.names():
            raise _not_shared(f"A task on {socket.gethostname()}", files.name) from None
        raise


def _owner_seen(files: Payload) -> str | None:
    return read_owner(files.open())


def _write(files: Payload, arrays: Payload, index: int, block: Block) -> Array:
    if block.usage.exhausted:
        raise CheckpointError("max_time passed while a lost block was being computed again.")
    targets = arrays.open().items()
    with _opened(files) as store:
        return boxed({name: x.write(store, index, block[name]) for name, x in targets})


def _read(files: Payload, arrays: Payload, index: int, digests: tuple[str, ...]) -> Block:
    sources = zip(arrays.open().items(), digests, strict=True)
    with _opened(files) as store:
        return Block(**{name: x.read(store, index, digest) for (name, x), digest in sources})


def _count(block: Block) -> Array:
    return boxed(len(block))
