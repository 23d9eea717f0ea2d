"""Carry the user's modules as source, for code that holds what no pickle can, such as a library.

The worker runs the modules as an import would, once, and looks up by name whatever they define.
"""

import ast
import importlib
import importlib.machinery
import importlib.util
import io
import os
import pickle
import sys
import sysconfig
import threading
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from types import FunctionType, ModuleType
from typing import Any

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "platstdlib")})
_MOST_KEPT = 8  # sets of modules on a worker

#: A module's name, and the attributes that lead from it to an object.
Address = tuple[str, tuple[str, ...]]

_copies: "weakref.WeakSet[ModuleType]" = weakref.WeakSet()
_lock, _thread = threading.RLock(), threading.local()


@dataclass(frozen=True)
class Source:
    """One module. ``changed`` has the constants that were given other values after its import."""

    name: str
    path: str
    text: bytes
    changed: tuple[tuple[str, Any], ...] = ()


@cache
def _is_installed(path: str) -> bool:
    return not path.endswith(".py") or "-packages" in path or path.startswith(_INSTALLED)


def is_users(module: Any) -> bool:
    """Whether this is a file of the user's own, which workers may not have."""
    names = vars(module) if isinstance(module, ModuleType) else {}
    is_ours = str(names.get("__name__")).partition(".")[0] in (
        "dask_rare",
        "__main__",
        "__mp_main__",
    )
    return not is_ours and not _is_installed(str(names.get("__file__")))


def addresses() -> dict[int, tuple[ModuleType, tuple[str, ...]]]:
    """Where the user's modules, and all that they name, can be looked up: by ``id``."""
    modules = [*_copies, *filter(is_users, [*sys.modules.values()])]
    found: dict[int, tuple[ModuleType, tuple[str, ...]]] = {}
    for module in reversed(modules):  # an imported module stands before its importer, and wins
        found |= {id(value): (module, path) for path, value in _members(module, module.__name__)}
    return found | {id(module): (module, ()) for module in modules}


def _members(owner: Any, module: str, *path: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in [*vars(owner).items()]:
        if isinstance(value, FunctionType | type):
            if value.__module__ == module:
                yield (*path, name), value
                if isinstance(value, type) and value.__qualname__ == ".".join((*path, name)):
                    yield from _members(value, module, *path, name)
        elif not (path or name.startswith("__") or isinstance(value, ModuleType)):
            yield (name,), value


def of(modules: Iterable[ModuleType]) -> frozenset[Source]:
    """These modules, with their packages and all of the user's modules that they import."""
    found: dict[str, Source] = {}
    waiting = [*modules]
    while waiting:
        if (name := (module := waiting.pop()).__name__) in found:
            continue
        if isinstance(loader := vars(module).get("__loader__"), _Importer):
            found |= loader.sources
            continue
        with open(path := str(module.__file__), "rb") as file:
            tree = ast.parse(text := file.read())
        found[name] = Source(name, path, text, _changed(tree, vars(module)))
        for dotted in (name, *_imported(tree, module.__package__)):
            parts = dotted.split(".")
            parents = (".".join(parts[: end + 1]) for end in range(len(parts)))
            waiting += filter(is_users, map(sys.modules.get, parents))  # type: ignore[arg-type]
    return frozenset(found.values())


def _imported(tree: ast.Module, package: str | None) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _changed(tree: ast.Module, now: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    """The numbers and strings that the file sets once, to a literal, and that now differ."""
    names = (node for node in ast.walk(tree) if isinstance(node, ast.Name))
    stores = Counter(node.id for node in names if isinstance(node.ctx, ast.Store))
    changed = []
    for node in tree.body:
        match node:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, value):
                with suppress(ValueError, TypeError):
                    is_plain = stores[name] == 1 and isinstance(now.get(name), int | float | str)
                    if is_plain and now[name] != ast.literal_eval(value):  # type: ignore[arg-type]
                        changed.append((name, now[name]))
    return tuple(changed)


def _is_imported(source: Source) -> bool:
    module = sys.modules.get(source.name)
    if module and is_users(module) and module not in _copies and not source.changed:
        with suppress(OSError), open(str(module.__file__), "rb") as file:
            return file.read() == source.text
    return False


class _Importer:
    """A finder and a loader for `importlib`."""

    def __init__(self, sources: frozenset[Source]) -> None:
        self.sources = {source.name: source for source in sources}
        self.packages = {name[:i] for name in self.sources for i, c in enumerate(name) if c == "."}
        # Modules that the process has imported by itself may have been set up, by `client.run`.
        self.modules: dict[str, ModuleType] = {}
        if all(map(_is_imported, sources)):
            self.modules = {name: sys.modules[name] for name in self.sources}

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        own = importlib.machinery.PathFinder.find_spec(name, path)
        if (source := self.sources.get(name)) is None:
            if name in self.packages and not own:  # a folder with no __init__.py
                return importlib.machinery.ModuleSpec(name, None, is_package=True)
            return None
        # A worker may have the files in another place, with the libraries that they load.
        location = own.origin if own and not os.path.exists(source.path) else None
        is_package = os.path.basename(location := location or source.path) == "__init__.py"
        folders = [os.path.dirname(location)] if is_package else None
        return importlib.util.spec_from_file_location(
            name,
            location,
            loader=self,  # type: ignore[arg-type]
            submodule_search_locations=folders,
        )

    def create_module(self, spec: Any) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        source = self.sources[module.__name__]
        _copies.add(module)
        exec(compile(source.text, str(module.__file__), "exec", dont_inherit=True), vars(module))
        self.modules[source.name] = module


@lru_cache(maxsize=_MOST_KEPT)
def _importer(sources: frozenset[Source]) -> _Importer:
    return _Importer(sources)


def _module(importer: _Importer, name: str) -> ModuleType:
    """Run a module if need be. Those that the process has imported by itself stay in place."""
    with _lock:
        if name not in importer.modules:
            others = {x: sys.modules.pop(x) for x in importer.sources if x in sys.modules}
            sys.modules.update(done := dict(importer.modules))
            sys.meta_path.insert(0, importer)  # type: ignore[arg-type]
            _thread.is_importing = True
            try:
                importlib.import_module(name)
            finally:
                _thread.is_importing = False
                sys.meta_path.remove(importer)  # type: ignore[arg-type]
                sys.modules.update({x: old for x, old in others.items() if old not in _copies})
                for new in importer.modules.keys() - done:
                    vars(importer.modules[new]).update(importer.sources[new].changed)
        return importer.modules[name]


def is_importing() -> bool:
    """Whether this thread is running one of the user's modules that came as source."""
    return getattr(_thread, "is_importing", False)


def load(sources: frozenset[Source], pickled: bytes) -> Any:
    """Open a pickle whose persistent ids are each an `Address` in ``sources``."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, address: Address) -> Any:
            return reduce(getattr, address[1], _module(_importer(sources), address[0]))

    return Unpickler(io.BytesIO(pickled)).load()
