"""The score functions behind an event, and what an event asks of them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs import Inputs
from dask_rare.models.outputs import Key

if TYPE_CHECKING:
    from dask_rare.models.model import Model

#: Makes a fresh array of the physical rows at an index, which a score may overwrite.
Rows = Callable[[Any], Floats]


def score_name(model: Model) -> str:
    if isinstance(model.output, str):
        return model.output
    name = str(getattr(model.whole.score, "__name__", "score"))
    name = "score" if name == "<lambda>" else name.strip("_") or name
    return name if model.output is None else f"{name}[{model.output}]"


def labels_of(inputs: Inputs) -> tuple[str, ...]:
    """The inputs' names, or else their positions."""
    return inputs.names or tuple(map(str, range(inputs.size)))


@dataclass(frozen=True, eq=False)
class Solver:
    """One score function, which is called once a point for all the outputs ``keys``.

    ``places`` are those outputs' columns among an event's. ``columns`` are the function's own
    inputs among the event's, or None if it takes them as they are.
    """

    model: Model
    keys: tuple[Key, ...]
    places: tuple[int, ...]
    columns: list[int] | None

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return labels_of(self.model.inputs)

    def rows(self, rows: Rows) -> Rows:
        return rows if self.columns is None else lambda index: rows(index)[:, self.columns]

    def spell(self, point: Floats) -> str:
        if names := self.model.inputs.names:
            return ", ".join(f"{name}={x!r}" for name, x in zip(names, point.tolist(), strict=True))
        return f"x={point.tolist()}"


def solvers_of(models: Sequence[Model], inputs: Inputs) -> list[Solver]:
    """The models, grouped by the calls that they can share."""
    groups: list[list[int]] = []
    for place, model in enumerate(models):
        shared = (group for group in groups if models[group[0]].shares_calls_with(model))
        if (group := next(shared, None)) is None:
            groups.append(group := [])
        group.append(place)
    solvers = []
    for group in groups:
        whole, keys = models[group[0]].whole, tuple(models[place].output for place in group)
        own, names = whole.inputs.names or (), inputs.names or ()
        columns = None if own == names else [*map(names.index, own)]
        solvers.append(Solver(whole, keys, tuple(group), columns))
    return solvers


def always(rows: Array) -> Array:
    return np.ones(len(rows), dtype=bool)


def never(rows: Array) -> Array:
    return np.zeros(len(rows), dtype=bool)


@dataclass(frozen=True)
class Request:
    """For the outputs of an event's ``solver``-th function at ``size`` points.

    ``may_fail(indices)`` says where a failure gives NaN, and not an error. A point is ``counted``
    as a call by the first function alone. A check of the model neither ``recalls`` nor ``records``.
    """

    solver: int
    rows: Rows
    size: int
    may_fail: Callable[[Array], Array] = always
    counted: bool = True
    recalls: bool = True
    records: bool = True

    @staticmethod
    def joined(requests: Sequence[Request]) -> Request:
        """Requests that differ only in their rows, as one."""
        x = np.concatenate([one.rows(slice(None)) for one in requests])
        may_fail = np.concatenate([one.may_fail(np.arange(one.size)) for one in requests])
        return requests[0]._of(x, may_fail)

    def _of(self, x: Floats, may_fail: Array) -> Request:
        rows, mask = partial(_rows_of, x), partial(_rows_of, may_fail)
        return replace(self, rows=rows, size=len(x), may_fail=mask)

    def part(self, rows: Array) -> Request:
        """For these rows alone, which are worked out, so that it can travel."""
        return self._of(self.rows(rows), self.may_fail(rows))


def _rows_of(x: Array, index: Any) -> Array:
    return x[index].copy()
