"""Carry the user's code to workers that cannot import it."""

import io
import marshal
import sys
import sysconfig
import threading
import types
import uuid
import weakref
from contextlib import suppress
from functools import cache
from typing import Any

import cloudpickle

from dask_rare.errors import ModelError

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
_MOST_KEPT = 8  # payloads cached on a worker: a few runs at once, without growing for ever

_made_here: "weakref.WeakValueDictionary[str, Payload]" = weakref.WeakValueDictionary()
_kept: dict[str, Any] = {}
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
            self._bytes = _pack(self._content[0])
        return self._bytes

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_content": (), "_bytes": self.packed()}

    def open(self) -> Any:
        if content := _made_here.get(self.token, self)._content:
            return content[0]
        if not self.lasting:
            return _unpack(self.packed())
        with _lock:
            if self.token not in _kept:
                if len(_kept) >= _MOST_KEPT:
                    del _kept[next(iter(_kept))]
                _kept[self.token] = _unpack(self.packed())
            return _kept[self.token]


def travels(content: Any) -> bool:
    """Whether ``content`` survives being pickled and loaded."""
    try:
        cloudpickle.loads(cloudpickle.dumps(content))
    except Exception:
        return False
    return True


@cache
def _is_installed(path: str) -> bool:
    return not path.endswith(".py") or "-packages" in path or path.startswith(_INSTALLED)


class _ByValue(cloudpickle.Pickler):
    """Pickles the user's own modules by value, as it meets them. Installed ones go by name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[types.ModuleType] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, types.CodeType):  # cloudpickle would drop the file name from tracebacks
            return marshal.loads, (marshal.dumps(obj),)
        if isinstance(obj, types.ModuleType):
            self._consider(obj.__name__)
        elif isinstance(obj, types.FunctionType | type):
            self._consider(str(obj.__module__))
        return super().reducer_override(obj)

    def _consider(self, name: str) -> None:
        module = sys.modules.get(name)
        if module is None or name.partition(".")[0] in ("dask_rare", "__main__"):
            return
        installed = _is_installed(getattr(module, "__file__", None) or "")
        if not installed and name not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)


def _by_value(content: Any) -> bytes:
    pickler = _ByValue(file := io.BytesIO())
    with _lock:
        try:
            pickler.dump(content)
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


def _pack(content: Any) -> bytes:
    with suppress(Exception):
        return _by_value(content)
    try:  # The module holds something that cannot be pickled, but workers may be able to import it.
        return cloudpickle.dumps(content)
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to the workers: {error}. Open files, locks and "
            "connections inside the function that uses them."
        ) from error


def _unpack(packed: bytes) -> Any:
    try:
        return cloudpickle.loads(packed)
    except Exception as error:
        raise ModelError(
            f"A worker cannot load the model: {type(error).__name__}: {error}. "
            "Every worker needs the same Python and the packages that the model imports."
        ) from error
