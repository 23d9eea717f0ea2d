"""A log of calls: a folder of segments that many processes write at once, with no lock.

On a disk each process appends to a file of its own. An object store cannot append, so there each
writes small segments. Either kind is merged by writing the merged segment first and deleting its
parts after, so a kill or a second merger can at worst leave a call in two files.
"""

import json
import os
import re
import threading
import uuid
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from dask_rare.errors import CheckpointError
from dask_rare.storage import segments
from dask_rare.storage.files import CLUTTER, Files, Folder, open_files
from dask_rare.storage.segments import Tables

FORMAT = 1
_KEY = "dask_rare_calls"
_SEGMENT = re.compile(r"[0-9a-f]{8}-[0-9a-f]{16}\.(open|calls)")
_FAN_IN = 8  # segments of one size that a writer merges into one of the next
_FEW_FILES = 16  # up to this many, merging gains nothing
_MANY_FILES = 64  # beyond this, files that another run may still append to are merged too
_MOST_UNSETTLED = 1000  # frames that an appender holds, in case its file has been merged away
_READERS = 16  # threads, since an object store takes some 20 ms to answer
_PROCESS = uuid.uuid4().hex[:8]


def _new_name(run: str) -> str:
    return f"{run[:8]}-{uuid.uuid4().hex[:16]}.calls"


class Log:
    """The segments in ``files``. Making one touches nothing."""

    def __init__(self, files: Files) -> None:
        self.files, self.name, files.noun = files, files.name, "log"
        self._read: dict[str, int] = {}

    def label(self) -> dict[str, Any] | None:
        """What marks the folder as a log; None if nothing does."""
        try:
            label = dict(json.loads(self.files.read("zarr.json") or b"")["attributes"][_KEY])
        except (ValueError, KeyError, TypeError):
            return {"format": FORMAT} if self._segments() else None
        if label.get("format") != FORMAT:
            raise CheckpointError(
                f"The log {self.name} has the newer format {label.get('format')}. "
                "Upgrade dask_rare. Nothing was changed."
            )
        return label

    def require_ours(self) -> None:
        names = [name for name in self.files.names() if not name.endswith(CLUTTER)]
        if names and self.label() is None:
            raise CheckpointError(
                f"{self.name} is not a log of calls, and is not empty: it holds {min(names)!r}. "
                "Give a new or an empty folder. Nothing was changed."
            )

    def create(self, **label: Any) -> None:
        group = {"zarr_format": 3, "node_type": "group"}
        metadata = group | {"attributes": {_KEY: {"format": FORMAT, **label}}}
        self.files.make("")
        self.files.write("zarr.json", json.dumps(metadata).encode())

    def _segments(self) -> list[str]:
        return sorted(filter(_SEGMENT.fullmatch, self.files.names()))

    def read(self) -> Tables:
        """The calls that this object has not read before, and perhaps some that it has."""
        parts, is_whole = [], False
        while not is_whole:  # a segment that vanishes has been merged into a newer one
            names = [x for x in self._segments() if x not in self._read or x.endswith(".open")]
            found = self._fetch(names, self._read)
            for name, (tables, end) in found.items():
                parts.append(tables)
                self._read[name] = self._read.get(name, 0) + end
            is_whole = len(found) == len(names) or {*names} - {*found} <= {*self._segments()}
        return segments.joined(parts)

    def _fetch(self, names: Sequence[str], starts: dict[str, int]) -> dict[str, tuple[Tables, int]]:
        def fetch(name: str) -> bytes | bytearray | None:
            return self.files.read(name, starts.get(name, 0))

        if isinstance(self.files, Folder):
            data = [*map(fetch, names)]
        else:
            with ThreadPoolExecutor(_READERS) as pool:
                data = [*pool.map(fetch, names)]
        pairs = zip(names, data, strict=True)
        return {name: segments.decode(bytes(one)) for name, one in pairs if one is not None}

    def merge(self, run: str, names: Sequence[str]) -> str:
        """Replace closed segments by one, and return its name."""
        found, merged = self._fetch(names, {}), _new_name(run)
        self.files.write(merged, segments.encode(segments.joined(x for x, _ in found.values())))
        self.files.flush("")
        self.files.delete(list(found))
        return merged

    def compact(self, run: str, *, finished: bool) -> None:
        """Keep the files few. ``finished`` says that ``run`` will write no more."""
        if not finished and isinstance(self.files, Folder):
            return
        is_crowded = len(names := self._segments()) > _MANY_FILES
        if not (is_crowded or (finished and len(names) > _FEW_FILES)):
            return
        closed = [name for name in names if name.endswith(".calls")]
        for name in {*names} - {*closed}:
            if isinstance(self.files, Folder) and (is_crowded or name.startswith(run[:8])):
                with suppress(OSError):  # its writer, if it lives, notices and starts another
                    os.rename(self.files.root / name, self.files.root / (new := _new_name(run)))
                    closed.append(new)
        if len(closed) > 1:
            self.merge(run, closed)

    def writer(self, run: str) -> "Appender | Uploader":
        return Appender(self.files, run) if isinstance(self.files, Folder) else Uploader(self, run)


class Appender:
    """Appends each frame at once, so that it survives a kill of this process."""

    def __init__(self, folder: Folder, run: str) -> None:
        self._folder, self._lock, self._file = folder, threading.Lock(), -1
        self._path = folder.root / f"{run[:8]}-{_PROCESS}{os.getpid():08x}.open"
        self._unsettled: list[bytes] = []

    def add(self, frame: bytes, *, durable: bool) -> None:
        """A ``durable`` frame survives a power cut too."""
        with self._lock:
            self._append(frame)
            self._unsettled.append(frame)
        if durable or len(self._unsettled) > _MOST_UNSETTLED:
            self.settle()
        if durable:
            with suppress(OSError):  # outside the lock, so another thread may have closed it
                os.fsync(self._file)

    def _append(self, data: bytes) -> None:
        try:
            if self._file < 0:
                self._file = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
                self._folder.flush("")
            while data:
                data = data[os.write(self._file, data) :]
        except OSError as error:
            raise CheckpointError(f"Cannot write the log {self._folder.name}: {error}") from None

    def settle(self) -> None:
        """Make sure that all frames so far are in the log."""
        with self._lock:
            while self._unsettled and not self._path.exists():
                self._close()
                self._append(b"".join(self._unsettled))
            self._unsettled.clear()

    def close(self) -> None:
        self.settle()
        with self._lock:
            self._close()

    def _close(self) -> None:
        if self._file >= 0:
            with suppress(OSError):
                os.close(self._file)
        self._file = -1


class Uploader:
    """Writes from a thread of its own. Calls that end during one write share the next segment."""

    def __init__(self, log: Log, run: str) -> None:
        self._log, self._run, self._changed = log, run, threading.Condition()
        self._waiting: list[bytes] = []
        self._added = self._written = 0
        self._is_busy, self._error = False, ""
        self._tiers: dict[int, list[str]] = {}

    def add(self, frame: bytes, *, durable: bool) -> None:
        with self._changed:
            self._waiting.append(frame)
            self._added += 1
            if not self._is_busy:
                self._is_busy, self._error = True, ""
                threading.Thread(target=self._upload, daemon=True).start()
        if durable:
            self.settle()

    def _upload(self) -> None:
        try:
            while frames := self._next():
                self._log.files.write(name := _new_name(self._run), b"".join(frames))
                with self._changed:
                    del self._waiting[: len(frames)]
                    self._written += len(frames)
                    self._changed.notify_all()
                self._keep_few(name)
        except Exception as error:
            with self._changed:
                self._is_busy, self._error = False, str(error)
                self._changed.notify_all()

    def _next(self) -> list[bytes]:
        with self._changed:
            self._is_busy = bool(self._waiting)
            self._changed.notify_all()
            return self._waiting.copy()

    def _keep_few(self, name: str, tier: int = 0) -> None:
        self._tiers.setdefault(tier, []).append(name)
        if len(self._tiers[tier]) >= _FAN_IN:
            self._keep_few(self._log.merge(self._run, self._tiers.pop(tier)), tier + 1)

    def settle(self) -> None:
        with self._changed:
            wanted = self._added
            self._changed.wait_for(lambda: self._written >= wanted or self._error)
            if self._written < wanted:
                raise CheckpointError(self._error)

    def close(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: not self._is_busy)


def log_inside(checkpoint: Files, index: int) -> Log:
    """Where a checkpoint keeps the calls of its event's ``index``-th score function."""
    return Log(checkpoint.within(f"calls-{index}"))


def read_logs(location: Any) -> list[Tables]:
    """All the calls in a log, or in each log of a checkpoint."""
    files = open_files(location, "log")
    if (log := Log(files)).label() is not None:
        return [log.read()]
    indices = sorted(int(x[6:]) for x in files.names() if re.fullmatch(r"calls-\d+", x))
    if not indices:
        raise CheckpointError(
            f"There is no log of calls at {files.name}. A checkpoint has one if its model has "
            "vectorized=False or a log."
        )
    return [_with_named_log(log_inside(files, index)) for index in indices]


def _with_named_log(log: Log) -> Tables:
    if not (address := str((log.label() or {}).get("elsewhere", ""))):
        return log.read()
    # Only a path is followed: opening a store should not reach whatever URL it names.
    if not os.path.isabs(address) or (named := Log(Folder(Path(address)))).label() is None:
        raise CheckpointError(f"The calls of this run are in the log {address}. Load that instead.")
    return segments.joined([log.read(), named.read()])
