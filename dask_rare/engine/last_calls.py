"""Find out at which point a worker crashed.

Dask blames every task that a dead worker held, whether it had begun or not. So a call leaves a note
on its machine while it runs, and a crash leaves that note behind.
"""

import os
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil


@contextmanager
def noted(run: str, point: str) -> Iterator[None]:
    """Without a writable temporary folder, the point just stays unknown."""
    note = None
    with suppress(OSError):
        name = f"dask-rare-{run}-{os.getpid()}-{threading.get_ident()}"
        with open(note := Path(tempfile.gettempdir(), name), "x", opener=_private) as file:
            file.write(point)
    try:
        yield
    finally:
        if note:
            with suppress(OSError):
                note.unlink()


def left_by(run: str, pid: int) -> list[str]:
    """The points at which a process of this machine was calling the score when it died."""
    notes = () if psutil.pid_exists(pid) else _notes(f"{run}-{pid}")
    return [note.read_text() for note in notes]


def sweep(run: str) -> None:
    for note in _notes(run):
        note.unlink(missing_ok=True)


def _notes(prefix: str) -> list[Path]:
    return sorted(Path(tempfile.gettempdir()).glob(f"dask-rare-{prefix}-*"))


def _private(path: str, flags: int) -> int:
    return os.open(path, flags, 0o600)
