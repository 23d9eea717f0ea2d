"""Carry the user's code to workers that cannot import it."""

import threading
import time
import uuid
import weakref
from collections import deque
from typing import Any

import cloudpickle

from dask_rare.engine.packing import pack
from dask_rare.errors import ModelError

_MOST_KEPT = 8  # payloads cached on a worker: a few runs at once, without growing for ever
_IDLE_SECONDS = 600.0  # after which a payload no longer counts as in use

_made_here: "weakref.WeakValueDictionary[str, Payload]" = weakref.WeakValueDictionary()
#: Each content, and when it was last used.
_kept: dict[str, tuple[Any, float]] = {}
_dropped: deque[str] = deque(maxlen=10_000)
_lock = threading.RLock()


class Payload:
    """An object that travels as cloudpickle bytes and is opened inside the task.

    A failure to load it is then an ordinary task error, where it would otherwise kill the worker.
    In the process that made it, it is the object itself. A worker caches a ``lasting`` payload.
    """

    def __init__(self, content: Any, *, lasting: bool = False) -> None:
        self.token, self.lasting = uuid.uuid4().hex, lasting
        self._content: tuple[Any, ...] = (content,)
        self._bytes: bytes | None = None
        _made_here[self.token] = self

    def packed(self) -> bytes:
        if self._bytes is None:
            self._bytes = pack(self._content[0])
        return self._bytes

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_content": (), "_bytes": self.packed()}

    def open(self) -> Any:
        if content := _made_here.get(self.token, self)._content:
            return content[0]
        if not self.lasting:
            return _unpack(self.packed())
        with _lock:
            if self.token in _kept:
                opened, _ = _kept.pop(self.token)
            else:
                _make_room()
                opened = _unpack(self.packed())
            _kept[self.token] = opened, time.monotonic()
            return opened


def _make_room() -> None:
    """Drop the least recently used. One that came back after that is of a run that goes on."""
    recent, came_back = time.monotonic() - _IDLE_SECONDS, set(_dropped)
    spare = [token for token, (_, used) in _kept.items() if used < recent or token not in came_back]
    for token in spare[: 1 - _MOST_KEPT]:
        del _kept[token]
        _dropped.append(token)


def travels(content: Any) -> bool:
    """Whether ``content`` survives being pickled and loaded."""
    try:
        cloudpickle.loads(cloudpickle.dumps(content))
    except Exception:
        return False
    return True


def _unpack(packed: bytes) -> Any:
    try:
        return cloudpickle.loads(packed)
    except (Exception, SystemExit) as error:
        raise ModelError(
            f"A worker cannot load the model: {type(error).__name__}: {error}. "
            "Every worker needs the same Python and the packages that the model imports."
        ) from error
