"""Global systematic resampling, in a number of tasks that is linear in the number of blocks.

The driver sees one total weight per block. From their prefix sums it knows which output rows each
block fills. A block picks its own rows, and each output block reads only the picks that it needs.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import TaskRef

from dask_rare.arrays import Array, Floats
from dask_rare.engine.payload import Payload
from dask_rare.engine.population import Population, from_nodes
from dask_rare.engine.task import Block

#: A block's weights: a boolean mask, or logarithms.
Weigh = Callable[[Block], Array]


def log_total(weights: Array) -> float:
    """The logarithm of the sum of a block's weights."""
    if weights.dtype == bool:
        count = np.count_nonzero(weights)
        return math.log(count) if count else -math.inf
    top = weights.max(initial=-np.inf)
    return float(top + np.log(np.exp(weights - top).sum())) if top > -np.inf else -math.inf


def _pick(
    weigh: Payload, span: tuple[int, int], edges: tuple[float, float], offset: float, block: Block
) -> tuple[Block, Array]:
    """The block's chosen rows, once each, and the output row at which the copies of each end.

    Its weight lies between ``edges`` along the output, where row ``k`` sits at ``k + offset``. So
    it fills the rows of ``span``.
    """
    (first, last), (start, stop) = span, edges
    if first == last or block.usage.exhausted:
        nothing = Block()
        nothing.usage = block.usage
        return nothing, np.empty(0, dtype=np.int64)
    weights = weigh.open()(block)
    if weights.dtype == bool:
        rows = np.flatnonzero(weights)
        totals = np.arange(1.0, len(rows) + 1)
    else:
        linear = np.exp(weights - weights.max())
        rows = np.flatnonzero(linear)
        totals = np.cumsum(linear[rows])
    places = start - offset + totals * ((stop - start) / totals[-1])
    ends = np.clip(np.ceil(places).astype(np.int64), first, last)
    ends[-1] = last
    chosen = np.diff(ends, prepend=first) > 0
    return block.take(rows[chosen]), ends[chosen]


def _assemble(spans: Sequence[tuple[int, int]], *picks: tuple[Block, Array]) -> Block:
    """One output block: for each pick, the output rows in its span."""
    pieces = []
    for (start, stop), (block, ends) in zip(spans, picks, strict=True):
        if block.usage.exhausted:
            return block
        low, high = ends.searchsorted([start, stop - 1], "right")
        rows: Any = slice(low, high + 1)
        if high + 1 - low < stop - start:
            copies = np.diff(np.minimum(ends[rows], stop), prepend=start)
            rows = np.repeat(np.arange(low, high + 1), copies)
        pieces.append({name: x[rows] for name, x in block.fields.items()})
    return Block(**{name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]})


def resample(
    population: Population,
    weigh: Weigh,
    log_totals: Floats,
    sizes: Sequence[int],
    offset: float,
    persist: Callable[[da.Array], Sequence[da.Array]],
) -> Population:
    """A lazy population in blocks of ``sizes``, with row ``k`` drawn at ``(k + offset) / n``."""
    n, totals, sent = sum(sizes), np.cumsum(np.exp(log_totals - log_totals.max())), Payload(weigh)
    edges = np.append(0.0, totals / totals[-1] * n)
    rows = np.where(edges == n, n, np.clip(np.ceil(edges - offset), 0, n)).astype(np.int64)
    places = zip(pairwise(rows.tolist()), pairwise(edges.tolist()), strict=True)
    # Picking now lets the old population go, while the driver gets on with the next step.
    (picks,) = persist(population.each("resample", [(_pick, sent, *x, offset) for x in places]))
    sources = np.flatnonzero(np.diff(rows))
    firsts, lasts = rows[sources], rows[sources + 1]
    calls = []
    for stop, size in zip(np.cumsum(sizes).tolist(), sizes, strict=True):
        start = stop - size
        needed = range(lasts.searchsorted(start, "right"), firsts.searchsorted(stop, "left"))
        spans = [(max(start, int(firsts[i])), min(stop, int(lasts[i]))) for i in needed]
        calls.append((_assemble, spans, *(TaskRef((picks.name, int(sources[i]))) for i in needed)))
    return Population(from_nodes("resample", calls, sizes, picks), population.schema, lazy=True)
