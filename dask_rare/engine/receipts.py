"""Bring each block's small report to the driver, while the block stays where it was made.

A task for each report would cost the scheduler as much as the task that made the block. So a block
*posts* its receipt in its worker's process, and the driver collects them with one message a worker.
Only if some are missing, as after a worker's death, do tasks fetch them from the blocks.
"""

import threading
from typing import Any, NamedTuple

import dask.array as da

from dask_rare.arrays import Array
from dask_rare.engine.population import Population, Schema, schema_of
from dask_rare.engine.scheduler import Scheduler, boxed
from dask_rare.engine.task import Block, Usage

LEAST_POSTED = 8  # blocks; for fewer, their tasks cost less than the two further round trips
_MOST_LAUNCHES = 64  # in a process, so that what nobody collects cannot pile up


class Receipt(NamedTuple):
    report: Any
    usage: Usage
    schema: Schema


_posted: dict[str, dict[int, Receipt]] = {}
_lock = threading.Lock()


def of(block: Block) -> Receipt:
    return Receipt(block.report, block.usage, schema_of(block))


def post(launch: str, index: int, block: Block) -> None:
    with _lock:
        _posted.setdefault(launch, {})[index] = of(block)
        for old in [*_posted][:-_MOST_LAUNCHES]:
            del _posted[old]


def persist(
    scheduler: Scheduler, blocks: da.Array, posted_as: str | None
) -> tuple[list[Receipt], da.Array]:
    """The receipts of ``blocks``, and the blocks once they are computed and kept."""
    found: dict[int, Receipt] = {}
    count = blocks.npartitions
    if not scheduler.client:
        (blocks,) = scheduler.persist(blocks)
        graph = blocks.__dask_graph__()
        made = (graph[blocks.name, index] for index in range(count))
        found = {index: of(x) for index, x in enumerate(made) if isinstance(x, Block)}
    elif posted_as:
        (blocks,) = scheduler.persist(blocks)
        for box in scheduler.on_holders(blocks, _collect, posted_as):
            found |= box[0]
    if len(found) == count:
        return [found[index] for index in range(count)], blocks
    fetching = Population(blocks, {}).each("select", [(_fetch,)] * count)
    receipts, (blocks,) = scheduler.gather(fetching, blocks)
    return receipts, blocks


def _collect(launch: str) -> Array:
    with _lock:
        return boxed(_posted.pop(launch, {}))


def _fetch(block: Block) -> Array:
    return boxed(of(block))
