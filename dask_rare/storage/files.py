"""Bytes under keys: in a local folder, flushed to disk, or in any other zarr store."""

import os
import re
import shutil
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore

from dask_rare.errors import CheckpointError

PARTIAL = ".partial"


class Files(ABC):
    """A place for a checkpoint. ``name`` is safe to show: it holds no credentials."""

    name: str

    @abstractmethod
    def read(self, key: str) -> bytes | bytearray | None:
        """The bytes, or None if there are none."""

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

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            reason = _redacted(f"{type(error).__name__}: {error}")
            raise CheckpointError(f"Cannot {action} the checkpoint {self.name}: {reason}") from None


class Folder(Files):
    def __init__(self, path: Path) -> None:
        self.name, self._root = str(path), path.expanduser().absolute()

    def read(self, key: str) -> bytearray | None:
        absent = suppress(FileNotFoundError, NotADirectoryError)
        with self._explained("read"), absent, open(self._root / key, "rb") as file:
            data = bytearray(os.fstat(file.fileno()).st_size)
            file.readinto(data)
            return data
        return None

    def write(self, key: str, data: bytes | memoryview) -> None:
        path = self._root / key
        partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}{PARTIAL}")
        with self._explained("write"):
            try:
                with open(partial, "wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                os.replace(partial, path)
            except BaseException:
                with suppress(OSError):
                    partial.unlink()
                raise

    def names(self) -> list[str]:
        with self._explained("use"), suppress(FileNotFoundError):
            return os.listdir(self._root)
        return []

    def remove(self, folder: str) -> None:
        shutil.rmtree(self._root / folder, ignore_errors=True)

    def make(self, folder: str) -> None:
        with self._explained("write"):
            (self._root / folder).mkdir(parents=True, exist_ok=True)

    def flush(self, folder: str) -> None:
        with suppress(OSError):  # Windows and some network file systems cannot flush a folder
            descriptor = os.open(self._root / folder, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)


class Remote(Files):
    def __init__(self, store: Store, name: str) -> None:
        self.name, self._store = _redacted(name), store

    def read(self, key: str) -> bytes | None:
        with self._explained("read"):
            found = sync(self._store.get(key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()

    def write(self, key: str, data: bytes | memoryview) -> None:
        with self._explained("write"):
            if not self._store.supports_deletes:
                raise ValueError("the store cannot delete, so old generations would pile up")
            sync(self._store.set(key, default_buffer_prototype().buffer.from_bytes(bytes(data))))

    def names(self) -> list[str]:
        async def listed() -> list[str]:
            return [name async for name in self._store.list_dir("")]

        with self._explained("use"):
            if isinstance(self._store, FsspecStore):
                self._store.fs.invalidate_cache()
            return sorted({name.strip("/") for name in sync(listed())} - {""})

    def remove(self, folder: str) -> None:
        with suppress(OSError):  # the next generation tries again
            sync(self._store.delete_dir(folder))


def open_files(location: Any) -> Files:
    """The files at a path, an fsspec URL or a zarr store."""
    if isinstance(location, LocalStore) and not location.read_only:
        return Folder(Path(location.root))
    if isinstance(location, Store):
        return Remote(location, str(location))
    if not isinstance(location, str | os.PathLike):
        kind = type(location).__name__
        raise TypeError(f"checkpoint must be a path, a URL or a zarr store, not {kind}")
    text = str(location) if hasattr(location, "protocol") else os.fspath(location)
    if not text:
        raise ValueError("checkpoint must not be an empty path")
    if "://" not in text or text.startswith("file://"):
        return Folder(Path(text.removeprefix("file://")))
    try:
        options = dict(getattr(location, "storage_options", {}))
        return Remote(FsspecStore.from_url(text.rstrip("/"), storage_options=options), text)
    except (ImportError, ValueError, OSError) as error:
        raise CheckpointError(_redacted(f"Cannot open the checkpoint {text}: {error}")) from None


def _redacted(text: str) -> str:
    """``text`` without the passwords and signed queries of the URLs in it."""
    return re.sub(r"(://[^\s?]*)\?\S+", r"\1", re.sub(r"://[^/@\s]*@", "://", text))
