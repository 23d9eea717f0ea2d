"""Turn the user's code into bytes that a process without the user's files can load."""

import dis
import functools
import io
import marshal
import pickle
import sys
import threading
from collections.abc import Iterator
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from dask_rare.engine import sources
from dask_rare.errors import ModelError

_CACHED: Any = type(functools.cache(len))
_lock = threading.RLock()  # cloudpickle's list of modules that go by value is global


def pack(content: Any) -> bytes:
    """The user's modules go by value; or else as source; or else by name, to be imported."""
    with suppress(Exception):
        return _by_value(content)
    with suppress(Exception):
        return _as_source(content)
    pickler = _Pickler(file := io.BytesIO())
    try:
        with _lock:
            pickler.dump(content)
    except Exception as error:
        raise ModelError(
            f"The model cannot be sent to the workers: {_culprit(pickler.functions)}{error}. Open "
            "files, locks, connections and libraries inside the function that uses them, or in "
            "one under functools.cache; or move the model to a .py file, and import it."
        ) from error
    return file.getvalue()


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.functions: list[FunctionType] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, CodeType):  # cloudpickle would drop the file name from tracebacks
            return marshal.loads, (marshal.dumps(obj),)
        if isinstance(obj, _CACHED) and not self._goes_by_name(
            obj
        ):  # it starts with an empty cache
            return _Call(functools.lru_cache, *obj.cache_parameters().values()), (obj.__wrapped__,)
        reduced = super().reducer_override(obj)
        if isinstance(obj, FunctionType) and reduced is not NotImplemented:
            self.functions.append(obj)
        return reduced

    def _goes_by_name(self, cached: Any) -> bool:
        name = cached.__module__
        is_local = name == "__main__" or "<" in getattr(cached, "__qualname__", "<")
        return not is_local and name not in cloudpickle.list_registry_pickle_by_value()


class _Call:
    """Loads as ``function(*arguments)``."""

    def __init__(self, function: Any, *arguments: Any) -> None:
        self._call = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._call

    def __call__(self, *arguments: Any) -> Any:
        return self._call[0](*self._call[1])(*arguments)


class _ByValue(_Pickler):
    """Pickles the user's own modules by value, as it meets them. Installed ones go by name."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.registered: list[ModuleType] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, ModuleType):
            self._consider(obj.__name__)
        elif isinstance(obj, FunctionType | type | _CACHED):
            self._consider(str(obj.__module__))
        return super().reducer_override(obj)

    def _consider(self, name: str) -> None:
        is_users = sources.is_users(module := sys.modules.get(name))
        if module and is_users and name not in cloudpickle.list_registry_pickle_by_value():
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


class _ByAddress(_Pickler):
    """Of the user's modules, it names the code, and the objects that cannot be pickled."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[ModuleType] = set()
        self._addresses = sources.addresses()

    def persistent_id(self, obj: Any) -> sources.Address | None:
        if id(obj) not in self._addresses:
            return None
        module, path = self._addresses[id(obj)]
        if not isinstance(obj, ModuleType | FunctionType | type | _CACHED) and _pickles(obj):
            del self._addresses[id(obj)]
            return None
        self.modules.add(module)
        return module.__name__, path


def _as_source(content: Any) -> bytes:
    pickler = _ByAddress(file := io.BytesIO())
    with _lock:
        pickler.dump(content)
    return pickle.dumps(_Call(sources.load, sources.of(pickler.modules), file.getvalue()))


def _pickles(value: Any) -> bool:
    try:
        _Pickler(io.BytesIO()).dump(value)
    except Exception:
        return False
    return True


def _culprit(functions: list[FunctionType]) -> str:
    """Which variable holds what cannot be pickled. The innermost function is among the last."""
    for function in reversed(functions):
        for name, value in _variables(function):
            if not _pickles(value):
                kind = type(value).__name__
                return f"{function.__qualname__} uses {name!r}, of type {kind}: "
    return ""


def _variables(function: FunctionType) -> Iterator[tuple[str, Any]]:
    codes, namespace = [code := function.__code__], function.__globals__
    for one in codes:
        codes += [constant for constant in one.co_consts if isinstance(constant, CodeType)]
        names = (x.argval for x in dis.get_instructions(one) if x.opname == "LOAD_GLOBAL")
        yield from ((name, namespace[name]) for name in names if name in namespace)
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the cell is empty
            yield name, cell.cell_contents
    positional = code.co_varnames[: code.co_argcount]
    yield from zip(positional[::-1], (function.__defaults__ or ())[::-1], strict=False)
    yield from (function.__kwdefaults__ or {}).items()
