"""Find what a command line names: ``model.py:event``, ``package.module:event``, and settings."""

import ast
import importlib
import importlib.machinery
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from dask_rare.models import usercode
from dask_rare.models.model import Model
from dask_rare.models.subject import Subject


def resolve(target: str) -> tuple[Any, dict[str, Any]]:
    """The named event or model, and all the names of its module."""
    source, _, name = target.rpartition(":")
    if not source or not name.isidentifier():
        raise ValueError(f"Give the target as model.py:event or package.module:event, not {target}")
    is_file = source.endswith((".py", ".ipynb")) or os.sep in source or os.path.isfile(source)
    namespace = vars(_run_file(Path(source)) if is_file else _import(source))
    if name not in namespace:
        found = [key for key, value in namespace.items() if isinstance(value, Subject | Model)]
        listed = f"It has: {', '.join(found)}." if found else "It has no event or model."
        raise ValueError(f"{source} does not define {name!r}. {listed}")
    return namespace[name], namespace


def setting(text: str, namespace: dict[str, Any]) -> tuple[str, Any]:
    """``NAME=VALUE``, where the value is a Python literal, a name in ``namespace``, or a word."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals or not name:
        raise ValueError(f"--set takes NAME=VALUE, not {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, namespace.get(value, value)


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise ValueError(f"There is no file {path}")
    if path.suffix == ".ipynb":
        raise ValueError(f"{path} is a notebook. Put the model in a .py file, which it can import.")
    start = path.read_bytes()[:4]
    if start.startswith((b"\xff\xfe", b"\xfe\xff")) or b"\0" in start:
        raise ValueError(f"{path} is saved as UTF-16, which Python cannot run. Save it as UTF-8.")
    # Under a name of its own, so that it replaces no module that is already imported.
    name, location = f"dask_rare_model_{path.stem.replace('.', '_')}", str(path.absolute())
    loader = importlib.machinery.SourceFileLoader(name, location)
    spec = importlib.util.spec_from_loader(name, loader)
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    sys.path.insert(0, os.path.dirname(location))
    # From the source, since cached bytecode can miss an edit made within the same second.
    usercode.call(str(path), lambda: exec(_compiled(path), vars(module)))
    return module


def _compiled(path: Path) -> Any:
    return compile(path.read_bytes(), str(path.absolute()), "exec", dont_inherit=True)


def _import(name: str) -> ModuleType:
    sys.path.insert(0, os.getcwd())
    try:
        return importlib.import_module(name)
    except Exception as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ValueError(f"There is no module or file {name}") from None
        raise usercode.raised(name, error) from error
