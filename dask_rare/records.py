"""Turn states and results into strict JSON and back, without pickles.

A *record* is a frozen dataclass registered under a stable name. Its fields hold numbers, strings,
None, tuples, dicts with string keys, other records, and *leaves*: arrays and populations, which the
caller stores apart. Decoding builds registered records only, so reading a store runs no user code.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

from dask_rare.errors import CheckpointError

T = TypeVar("T", bound=type)
Build = Callable[[str, dict[str, Any]], Any]

_types: dict[str, type] = {}
_names: dict[type, str] = {}


def record(name: str) -> Callable[[T], T]:
    """Register a dataclass. Its name and its fields become part of the checkpoint format."""

    def register(cls: T) -> T:
        holder = _types.get(name, cls)
        if (holder.__module__, holder.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"The record name {name!r} is taken by {holder.__qualname__}")
        _types[name], _names[cls] = cls, name
        return cls

    return register


def encode(value: Any, store_leaf: Callable[[Any], Any]) -> Any:
    """A JSON tree for ``value``. ``store_leaf`` gives a JSON reference for anything unknown."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return [encode(item, store_leaf) for item in value]
    if isinstance(value, dict):
        return {key: encode(item, store_leaf) for key, item in value.items()}
    if type(value) in _names:
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"$record": _names[type(value)], **encode(fields, store_leaf)}
    return {"$leaf": store_leaf(value)}


def decode(tree: Any, load_leaf: Callable[[Any], Any], build: Build | None = None) -> Any:
    """The inverse of `encode`. Every sequence comes back as a tuple.

    ``build(name, fields)`` stands in for the registered classes, innermost record first.
    """
    if isinstance(tree, list | tuple):
        return tuple(decode(item, load_leaf, build) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "$float" in tree:
        return float(tree["$float"])
    if "$leaf" in tree:
        return load_leaf(tree["$leaf"])
    fields = {key: decode(item, load_leaf, build) for key, item in tree.items()}
    name = fields.pop("$record", None)
    if name is None:
        return fields
    try:
        return build(name, fields) if build else _types[name](**fields)
    except (KeyError, TypeError) as error:
        raise CheckpointError(
            f"The checkpoint holds a {name!r} record that this version cannot read. "
            "Upgrade dask_rare."
        ) from error


def plain(value: Any) -> Any:
    """``value`` as strict JSON for people and programs: NaN and infinities become None."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return value
