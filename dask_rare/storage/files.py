"""Bytes under keys: in a local folder, flushed to disk, or in any other zarr store."""

import asyncio
import copy
import glob
import os
import re
import shutil
import socket
import uuid
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, MemoryStore, ZipStore

from dask_rare.errors import CheckpointError
from dask_rare.storage.paths import local_path

PARTIAL = ".partial"
#: What a folder may hold and still count as empty.
CLUTTER = (PARTIAL, ".DS_Store", ".ipynb_checkpoints", "lost+found")
_NO_DELETES = "the store cannot delete, so old generations would pile up"


class Files(ABC):
    """A place for a checkpoint. ``name`` is safe to show: it holds no credentials."""

    name: str
    #: What messages call it.
    noun = "checkpoint"
    #: The same for any spelling of the same place.
    address: str

    @abstractmethod
    def read(self, key: str, start: int = 0) -> bytes | bytearray | None:
        """The bytes from ``start`` on, or None if there is no such key."""

    @abstractmethod
    def delete(self, keys: list[str]) -> None:
        """Delete those of these files that are there."""

    @abstractmethod
    def within(self, folder: str) -> "Files":
        """The files in one of its folders."""

    @abstractmethod
    def write(self, key: str, data: bytes | memoryview) -> None:
        """Replace the bytes all at once. The key's folder must have been made."""

    @abstractmethod
    def names(self) -> list[str]:
        """The names of the files and folders at the top level."""

    @abstractmethod
    def remove(self, folder: str) -> None:
        """Delete a folder and all in it."""

    def make(self, folder: str) -> None:  # noqa: B027
        """Make a folder, where there are such things."""

    def flush(self, folder: str) -> None:  # noqa: B027
        """Make the names in a folder survive a power cut."""

    def unflushed(self) -> "Files":
        """The same files, whose writes on this machine do not wait for the disk: see `settle`."""
        return self

    def settle(self, folder: str) -> None:  # noqa: B027
        """Make all that `unflushed` has written in a folder survive a power cut."""

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            reason = _redacted(f"{type(error).__name__}: {error}")
            raise CheckpointError(
                f"Cannot {action} the {self.noun} {self.name}: {reason}"
            ) from None


class Folder(Files):
    #: The machine that will `settle` what is written. Any other must flush its own writes.
    _settled_by: str | None = None

    def __init__(self, path: Path) -> None:
        self.name, self.root = str(path), path.expanduser().absolute()
        self.address = os.path.realpath(self.root)

    def read(self, key: str, start: int = 0) -> bytearray | None:
        absent = suppress(FileNotFoundError, NotADirectoryError)
        with self._explained("read"), absent, open(self.root / key, "rb") as file:
            data = bytearray(max(os.fstat(file.fileno()).st_size - file.seek(start), 0))
            file.readinto(data)
            return data
        return None

    def write(self, key: str, data: bytes | memoryview) -> None:
        path = self.root / key
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        with self._explained("write"):
            try:
                with open(partial, "wb") as file:
                    file.write(data)
                    if self._settled_by != socket.gethostname():
                        file.flush()
                        os.fsync(file.fileno())
                os.replace(partial, path)
            except BaseException:
                with suppress(OSError):
                    partial.unlink()
                raise

    def names(self) -> list[str]:
        with self._explained("use"), suppress(FileNotFoundError):
            return os.listdir(self.root)
        return []

    def remove(self, folder: str) -> None:
        shutil.rmtree(self.root / folder, ignore_errors=True)

    def delete(self, keys: list[str]) -> None:
        for key in keys:
            with suppress(OSError):
                (self.root / key).unlink()

    def within(self, folder: str) -> Files:
        inner = Folder(self.root / folder)
        inner.name = os.path.join(self.name, folder)
        return inner

    def make(self, folder: str) -> None:
        with self._explained("write"):
            (self.root / folder).mkdir(parents=True, exist_ok=True)

    def unflushed(self) -> Files:
        other = copy.copy(self)
        other._settled_by = socket.gethostname()
        return other

    def settle(self, folder: str) -> None:
        for place, _, names in os.walk(self.root / folder, topdown=False):
            for name in (name for name in names if not name.endswith(PARTIAL)):
                with self._explained("write"), open(Path(place, name), "r+b") as file:
                    os.fsync(file.fileno())
            self.flush(place)

    def flush(self, folder: str) -> None:
        if self._settled_by:
            return
        with suppress(OSError):  # Windows and some network file systems cannot flush a folder
            descriptor = os.open(self.root / folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


class Remote(Files):
    def __init__(self, store: Store, name: str, prefix: str = "") -> None:
        self.name, self._store, self._prefix = _redacted(name), store, prefix
        self.address = self.name.rstrip("/")

    def __getstate__(self) -> dict[str, Any]:
        """Another process does not see a store in memory. A copy would pass for the store."""
        if "memory" in _protocols(self._store) or re.search(r"memory://\d+$", str(self._store)):
            return vars(self) | {"_store": MemoryStore(read_only=True)}
        return vars(self)

    def read(self, key: str, start: int = 0) -> bytes | None:
        with self._explained("read"):
            found = sync(self._store.get(self._prefix + key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()[start:]

    def write(self, key: str, data: bytes | memoryview) -> None:
        with self._explained("write"):
            if not self._store.supports_deletes:
                raise ValueError(_NO_DELETES)
            buffer = default_buffer_prototype().buffer.from_bytes(bytes(data))
            sync(self._store.set(self._prefix + key, buffer))

    def names(self) -> list[str]:
        async def listed() -> list[str]:
            return [name async for name in self._store.list_dir(self._prefix.rstrip("/"))]

        with self._explained("use"):
            if isinstance(self._store, FsspecStore):
                self._store.fs.invalidate_cache()
            return sorted({name.strip("/") for name in sync(listed())} - {""})

    def remove(self, folder: str) -> None:
        with suppress(OSError):  # the next generation tries again
            if store := self._taken_for_a_pattern():
                sync(_remove_by_key(store.fs, f"{store.path}/{self._prefix}{folder}"))
            else:
                sync(self._store.delete_dir(self._prefix + folder))

    def delete(self, keys: list[str]) -> None:
        async def delete(key: str) -> None:
            if store := self._taken_for_a_pattern():
                await store.fs._rm_file(f"{store.path}/{key}")
            else:
                await self._store.delete(key)

        async def delete_all() -> None:
            deletions = (delete(self._prefix + key) for key in keys)
            await asyncio.gather(*deletions, return_exceptions=True)  # a later merge tries again

        sync(delete_all())

    def _taken_for_a_pattern(self) -> FsspecStore | None:
        """The store, if zarr cannot delete in it: fsspec's ``rm`` expands brackets and stars."""
        store = self._store
        is_pattern = isinstance(store, FsspecStore) and glob.escape(store.path) != store.path
        return store if is_pattern and not store.read_only else None  # type: ignore[return-value]

    def within(self, folder: str) -> Files:
        return Remote(self._store, f"{self.name.rstrip('/')}/{folder}", f"{self._prefix}{folder}/")


async def _remove_by_key(fs: Any, folder: str) -> None:
    await asyncio.gather(*map(fs._rm_file, await fs._find(folder)))
    if plain := getattr(fs, "sync_fs", None):  # unlike an object store, it may have real folders
        for empty in sorted(plain.find(folder, withdirs=True), reverse=True):
            plain.rmdir(empty)


def _protocols(store: Store) -> tuple[str, ...]:
    protocol = store.fs.protocol if isinstance(store, FsspecStore) else ()
    return (protocol,) if isinstance(protocol, str) else tuple(protocol)


def open_files(location: Any, noun: str = "checkpoint") -> Files:
    """The files at a path, an fsspec URL or a zarr store."""
    if isinstance(location, Store):
        return _in_store(location, noun)
    if not isinstance(location, str | os.PathLike):
        kind = type(location).__name__
        raise TypeError(f"{noun} must be a path, a URL or a zarr store, not {kind}")
    text = str(location) if hasattr(location, "protocol") else os.fspath(location)
    if not text:
        raise ValueError(f"{noun} must not be an empty path")
    if path := local_path(text, noun, is_path=not isinstance(location, str)):
        return Folder(path)
    try:
        options = dict(getattr(location, "storage_options", {}))
        return Remote(FsspecStore.from_url(text.rstrip("/"), storage_options=options), text)
    except (ImportError, ValueError, OSError) as error:
        raise CheckpointError(_redacted(f"Cannot open the {noun} {text}: {error}")) from None


def _in_store(store: Store, noun: str) -> Files:
    if isinstance(store, LocalStore) and not store.read_only:
        return Folder(Path(store.root))
    if isinstance(store, FsspecStore) and "local" in _protocols(store) and not store.read_only:
        return Folder(Path(store.path))
    if isinstance(store, ZipStore):  # opened anew, since its own mode might empty the file
        if not zipfile.is_zipfile(store.path):
            raise CheckpointError(
                f"Cannot use the {noun} {store}: there is no zip file to read, and {_NO_DELETES}. "
                "Give a folder, and zip it afterwards."
            )
        store = sync(ZipStore.open(store.path, mode="r"))
    return Remote(store, str(store))


def _redacted(text: str) -> str:
    """``text`` without the passwords and signed queries of the URLs in it."""
    return re.sub(r"(://[^\s?]*)\?\S+", r"\1", re.sub(r"://[^/@\s]*@", "://", text))
