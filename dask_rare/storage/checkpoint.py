"""Generations of a checkpoint: which is the newest whole one, who may write, and what is kept.

A generation is a zarr group whose own metadata is its manifest. That file is written last, so a
generation exists either whole or not at all. No file that a manifest names is ever changed.
"""

import json
import re
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from dask_rare.arrays import Array
from dask_rare.errors import CheckpointError
from dask_rare.storage import upgrade
from dask_rare.storage.arrays import Damaged, StoredArray, digest
from dask_rare.storage.files import CLUTTER, Files, open_files
from dask_rare.storage.upgrade import FORMAT

T = TypeVar("T")

_GENERATION = re.compile(r"generation-(\d{6,})-[0-9a-f]{8}")
_MOST_INLINE = 256  # an array of so few values goes in the manifest, which saves it two files


def _group(attributes: dict[str, Any]) -> bytes:
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(metadata, allow_nan=False).encode()


def _attributes(data: bytes | bytearray | None) -> dict[str, Any]:
    """Our attributes in a group's metadata; empty if it is torn, absent or someone else's."""
    with suppress(ValueError, KeyError, TypeError):
        return dict(json.loads(data or b"")["attributes"]["dask_rare"])
    return {}


def read_owner(files: Files) -> str | None:
    """The token of the run that last claimed the store."""
    return _attributes(files.read("zarr.json")).get("owner")


def _number(name: str) -> int:
    return int(name.split("-")[1])


class Generation:
    """One saved state: a manifest, and the arrays that it names."""

    def __init__(self, files: Files, name: str) -> None:
        self.files, self.name, self._flushed = files, name, files
        self.is_deferred = False
        self.manifest: dict[str, Any] = {}
        self._counts = {"array": 0, "population": 0}

    def open(self) -> bool:
        """Read the manifest. False if there is none."""
        key = f"{self.name}/zarr.json"
        if (data := self.files.read(key)) is None:
            return False
        attributes = _attributes(data)
        self.manifest = attributes.get("manifest", {})
        if attributes.get("digest") != self._digest():
            raise Damaged(f"{self.files.name}/{key} is torn or altered")
        _require_known(self.format, self.files.name)
        return True

    @property
    def format(self) -> int:
        """Each generation has its own, so that a run can fall back across an upgrade."""
        return self.manifest.get("format", 1)

    def decode(self, part: str, load: Callable[[dict[str, Any]], Any] | None = None) -> Any:
        """A part of the manifest as today's records."""
        return upgrade.decode(self.manifest[part], self.format, load or self.read_array)

    def defer(self) -> None:
        """From now on, leave the wait for the disk to `commit`."""
        self.files, self.is_deferred = self._flushed.unflushed(), True

    def commit(self) -> None:
        if self.is_deferred:
            self._flushed.settle(self.name)
        attributes = {"digest": self._digest(), "manifest": self.manifest}
        self._flushed.flush(self.name)
        self._flushed.write(f"{self.name}/zarr.json", _group({"dask_rare": attributes}))
        self._flushed.flush(self.name)
        self._flushed.flush("")

    def write_array(self, values: Array) -> dict[str, Any]:
        """Store one of the driver's arrays, and return its entry for the manifest."""
        if values.size <= _MOST_INLINE:
            data = values.tobytes().hex()
            return {"dtype": values.dtype.str, "shape": list(values.shape), "hex": data}
        path = self._next("array")
        array = StoredArray(path, values.dtype.str, values.shape, len(values))
        array.create(self.files, f"{path.rpartition('/')[2]}_0")
        reference = array.reference([array.write(self.files, 0, values)])
        self.files.flush(path)
        return reference

    def read_array(self, reference: dict[str, Any]) -> Array:
        if "hex" in reference:
            data = bytearray.fromhex(reference["hex"])
            return np.frombuffer(data, reference["dtype"]).reshape(reference["shape"])
        return StoredArray.of(reference).read(self.files, 0, reference["digests"][0])

    def create_population(
        self, schema: dict[str, tuple[str, tuple[int, ...]]], n: int, rows: int
    ) -> dict[str, StoredArray]:
        """A group with an empty array per field, for workers to fill."""
        group = self._next("population")
        self.files.make(group)
        self.files.write(f"{group}/zarr.json", _group({}))
        arrays = {
            name: StoredArray(f"{group}/{name}", dtype, (n, *shape), rows)
            for name, (dtype, shape) in schema.items()
        }
        for array in arrays.values():
            array.create(self.files, "particle")
        self.files.flush(group)
        return arrays

    def _next(self, kind: str) -> str:
        self._counts[kind] += 1
        return f"{self.name}/{kind}-{self._counts[kind] - 1}"

    def _digest(self) -> str:
        return digest(json.dumps(self.manifest).encode())


class Checkpoint:
    """A store of generations. Making one only reads.

    There is no lock that a killed run could leave behind. The run that claimed the store last owns
    it, and any other stops at its next save. Each writes generations under names of its own.
    """

    def __init__(self, location: Any) -> None:
        self.files = open_files(location)
        self.name = self.files.name
        self.claimed = False
        self.notes: list[str] = []
        self._token = uuid.uuid4().hex[:8]
        self._current: str | None = None
        self._committing: Future[None] | None = None
        self._require_ours()

    def newest(self, read: Callable[[Generation], T]) -> T | None:
        """``read`` of the newest generation in which it meets no damage; None if there is none."""
        while True:
            names, faults = self._generations(), []
            for name in reversed(names):
                generation = Generation(self.files, name)
                try:
                    if not generation.open():
                        continue
                    found = read(generation)
                except Damaged as damage:
                    faults.append(str(damage))
                    continue
                self._current = name
                notes = (f"{fault}, so the previous generation is used." for fault in faults)
                self.notes += [note for note in notes if note not in self.notes]
                return found
            if names == self._generations():  # otherwise a live run pruned what we were reading
                self._require_unused(names, faults)
                return None

    def _require_unused(self, names: list[str], faults: list[str]) -> None:
        # Only a run killed in its very first save leaves no manifest at all.
        if not faults and any(_number(name) for name in names):
            faults = [f"{self.name}/{names[-1]}/zarr.json is missing"]
        if faults:
            error = Damaged(f"No generation of the checkpoint is whole: {'; '.join(faults)}.")
            error.final = True
            raise error

    def claim(self) -> None:
        """Become the owner, and clear away what killed runs left half written."""
        if self.claimed:
            return
        earlier = self._generations()  # first, so that a later owner's work is not among them
        self.files.make("")
        self.files.write(
            "zarr.json", _group({"dask_rare": {"format": FORMAT, "owner": self._token}})
        )
        self.claimed = True
        for name in earlier:
            if self.files.read(f"{name}/zarr.json") is None:
                self.files.remove(name)

    def require_ownership(self) -> None:
        if self.claimed and read_owner(self.files) not in (self._token, None):
            raise CheckpointError(
                f"Another run has taken over the checkpoint {self.name}, so this one stops. "
                "The checkpoint is intact."
            )

    @contextmanager
    def writing(self) -> Iterator[Generation]:
        """A new generation. On leaving, commit it and delete all before the previous one.

        If it was told to `Generation.defer`, a thread does that, and `wait` raises its error.
        """
        self.wait()
        self.require_ownership()
        before = self._generations()
        number = _number(before[-1]) + 1 if before else 0
        generation = Generation(self.files, f"generation-{number:06d}-{self._token}")
        with self._removed_on_error(generation):
            self.files.make(generation.name)
            yield generation
        generation.manifest["format"] = FORMAT
        if generation.is_deferred:
            thread = ThreadPoolExecutor(1)
            self._committing = thread.submit(self._commit, generation, before)
            thread.shutdown(wait=False)
        else:
            self._commit(generation, before)

    def wait(self) -> None:
        """Until the last generation is committed."""
        if committing := self._committing:
            wait([committing])
            self._committing = None
            committing.result()

    def _commit(self, generation: Generation, before: list[str]) -> None:
        with self._removed_on_error(generation):
            self.require_ownership()
            generation.commit()
        self.require_ownership()
        for name in before:
            if name != self._current:
                self.files.remove(name)
        self._current = generation.name

    @contextmanager
    def _removed_on_error(self, generation: Generation) -> Iterator[None]:
        try:
            yield
        except Exception:
            self.files.remove(generation.name)
            self.require_ownership()
            raise

    def _generations(self) -> list[str]:
        names = filter(_GENERATION.fullmatch, self.files.names())
        return sorted(names, key=lambda name: (_number(name), name))

    def _require_ours(self) -> None:
        names = [name for name in self.files.names() if not name.endswith(CLUTTER)]
        version = _attributes(self.files.read("zarr.json")).get("format")
        if version is None and names and not self._generations():
            raise CheckpointError(
                f"{self.name} is not a dask_rare checkpoint, and is not empty: it holds "
                f"{min(names)!r}. Give a new or an empty folder. Nothing was changed."
            )
        _require_known(version or FORMAT, self.name)


def _require_known(version: int, name: str) -> None:
    if version not in range(1, FORMAT + 1):
        raise CheckpointError(
            f"The checkpoint {name} has the newer format {version}; this version of dask_rare "
            f"reads up to format {FORMAT}. Upgrade dask_rare. Nothing was changed."
        )
