"""Particles, sharded over a Dask array."""

import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task as Node
from dask.task_spec import TaskRef

from dask_rare.engine.task import Block

#: Each field's type, and the shape of one particle's entry.
Schema = dict[str, tuple[str, tuple[int, ...]]]

META = np.empty(0, dtype=object)


def unique(name: str) -> str:
    """A key prefix that the dashboard shows as ``name``. A reused one would give old results."""
    return f"{name}-{uuid.uuid4().hex}"


def split(n: int, block: int) -> tuple[int, ...]:
    """Sizes of equal blocks that add up to ``n``; the last may be shorter."""
    return (block,) * (n // block) + ((n % block,) if n % block else ())


def schema_of(block: Block) -> Schema:
    return {name: (x.dtype.str, x.shape[1:]) for name, x in block.fields.items()}


def from_nodes(
    name: str, calls: Sequence[tuple[Any, ...]], sizes: Sequence[int], *sources: da.Array
) -> da.Array:
    """A Dask array whose block ``i`` is ``function(*arguments)``, for the ``i``-th call."""
    name = unique(name)
    layer = {(name, index): Node((name, index), *call) for index, call in enumerate(calls)}
    graph = HighLevelGraph.from_collections(name, layer, dependencies=sources)  # type: ignore[arg-type]
    return da.Array(graph, name, (tuple(sizes),), meta=META)


def per_block(
    name: str, function: Callable[..., Any], sizes: Sequence[int], *arguments: Any
) -> da.Array:
    """``map_blocks`` over arrays of `Block`."""
    return da.map_blocks(function, *arguments, name=unique(name), chunks=(tuple(sizes),), meta=META)


@dataclass(frozen=True, eq=False)
class Population:
    """A Dask array with an entry per particle, whose chunks are `Block` objects.

    A block keeps its fields as separate contiguous arrays, but is one task and one key.
    ``population["score"]`` is that field as an ordinary Dask array.
    """

    blocks: da.Array
    schema: Schema
    #: Whether each block is still to be put together or read, by the task that first needs it.
    lazy: bool = False

    def per_block(
        self, name: str, function: Callable[..., Any], sizes: Sequence[int], *arguments: Any
    ) -> da.Array:
        """``map_blocks`` of ``function(*arguments, block)``.

        The making of a lazy block becomes part of that task. The scheduler then sees the real work
        when it chooses a worker; it would place a small task of its own by its inputs alone, and
        level after level that piles the population onto a few workers.
        """
        return self._inlined(per_block(name, function, sizes, *arguments, self.blocks))

    def each(self, name: str, calls: Sequence[tuple[Any, ...]]) -> da.Array:
        """An entry a block, ``function(*arguments, block)``, where each has a call of its own."""
        calls = [(*call, TaskRef((self.blocks.name, index))) for index, call in enumerate(calls)]
        return self._inlined(from_nodes(name, calls, [1] * len(calls), self.blocks))

    def _inlined(self, mapped: da.Array) -> da.Array:
        if not self.lazy:
            return mapped
        graph = dict(mapped.__dask_graph__())
        for index in range(mapped.npartitions):
            making, using = (self.blocks.name, index), (mapped.name, index)
            graph[using] = graph[using].substitute({making: graph.pop(making)}, key=using)
        return da.Array(graph, mapped.name, mapped.chunks, meta=META)

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.blocks.chunks[0]

    @property
    def nbytes(self) -> int:
        fields = self.schema.values()
        return len(self) * sum(np.dtype(dtype).itemsize * math.prod(x) for dtype, x in fields)

    def __len__(self) -> int:
        return sum(self.sizes)

    def __getitem__(self, name: str) -> da.Array:
        dtype, shape = self.schema[name]
        return self.blocks.map_blocks(
            Block.__getitem__,
            name,
            name=unique(name),
            chunks=(self.sizes, *shape),
            new_axis=list(range(1, 1 + len(shape))),
            meta=np.empty((0,) * (1 + len(shape)), dtype),
        )
