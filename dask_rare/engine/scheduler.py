"""Run graphs on the active client, or else on Dask's configured local scheduler."""

import logging
import math
import threading
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

import dask
import dask.array as da
import distributed
import numpy as np
from dask.system import CPU_COUNT
from dask.utils import format_bytes
from distributed.scheduler import NoWorkerError
from distributed.system import MEMORY_LIMIT

from dask_rare.arrays import Array
from dask_rare.errors import RareError

_logger = logging.getLogger("dask_rare")
_WATCH_SECONDS = 2.0  # between checks for workers: prompt, yet little load on the scheduler


def boxed(value: Any) -> Array:
    """``value`` as the one entry of a chunk, for `Scheduler.gather`."""
    box = np.empty(1, dtype=object)
    box[0] = value
    return box


class Scheduler:
    """Whatever scheduler is active when this is made. It waits for workers until ``deadline``."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline, self._gave_up = deadline, False
        self._awaited: list[distributed.Future] = []
        self._configured = dask.config.get("scheduler", None)
        self.client: Any = None
        if isinstance(self._configured, distributed.Client):
            self.client = self._configured
        elif self._configured in (None, "distributed", "dask.distributed"):
            try:
                self.client = distributed.get_client()
            except ValueError:
                self._configured = "threads"

    @property
    def is_late(self) -> bool:
        return time.time() > self.deadline

    def persist(self, *arrays: da.Array) -> tuple[da.Array, ...]:
        """Start computing, and keep the results where they are made."""
        if self.client:
            return tuple(self.client.persist(list(arrays), optimize_graph=False))
        return dask.persist(*arrays, optimize_graph=False, scheduler=self._configured)

    def gather(self, boxes: da.Array, *keep: da.Array) -> tuple[list[Any], list[da.Array]]:
        """The entries of an array of `boxed` chunks, in order; ``keep`` is persisted beside it."""
        if not self.client:
            if keep:
                boxes, *kept = self.persist(boxes, *keep)
                return list(boxes.compute(optimize_graph=False, scheduler="sync")), kept
            return list(boxes.compute(optimize_graph=False, scheduler=self._configured)), []
        boxes, *kept = self.persist(boxes, *keep)
        futures = sorted(distributed.futures_of(boxes), key=lambda future: future.key)
        self._awaited = futures
        try:
            # `gather` alone would wait too, but it logs tracebacks when it is interrupted.
            for future in distributed.as_completed(futures, loop=self.client.loop):
                if future.status == "error":
                    future.result()
            return [box[0] for box in self.client.gather(futures)], kept
        except distributed.KilledWorker as error:
            raise RareError(
                "Every worker that took one task died. The model may crash its process, or a "
                "block may not fit in memory: see the workers' logs, or try smaller chunks."
            ) from error
        except NoWorkerError as error:
            raise RareError(
                f"The cluster had no workers for {error.timeout:g} s, its no-workers-timeout."
            ) from error
        except CancelledError as error:
            if self._gave_up:
                raise RareError("max_time has passed, and the cluster has no workers.") from None
            raise RareError(
                f"The cluster cancelled the work, or its scheduler was lost: {error}"
            ) from error
        except BaseException:
            for future in distributed.futures_of([boxes, *kept]):
                future.release()
            raise
        finally:
            self._awaited = []

    def threads(self) -> int:
        """How many tasks can run at once."""
        if self.client:
            return sum(self.client.nthreads().values())
        if self._configured in ("threads", "threading", "processes", "multiprocessing"):
            return dask.config.get("num_workers", None) or CPU_COUNT
        return 1

    def require_memory(self, argument: str, size: float) -> None:
        """Refuse a population of ``size`` bytes that the workers together cannot hold."""
        memory = MEMORY_LIMIT
        if self.client:
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
            memory = sum(worker["memory_limit"] or MEMORY_LIMIT for worker in workers)
        if 0 < memory < size:
            holder = "the cluster's workers have" if self.client else "this machine has"
            raise ValueError(
                f"{argument} needs about {format_bytes(int(size))} of memory, but {holder} "
                f"{format_bytes(memory)}. Use fewer particles with rel_error, which adds rounds."
            )

    def require_same_software(self) -> None:
        """Refuse a scheduler or a worker that could not load a task, and would crash on trying."""

        def software() -> str:  # local, so that it travels by value
            import importlib
            import platform

            python = "Python " + ".".join(platform.python_version_tuple()[:2])
            try:
                version = importlib.import_module("dask_rare").__version__
            except ImportError as error:
                return f"{python} without dask_rare ({error})"
            return f"{python} with dask_rare {version}"

        if not self.client:
            return
        workers = self.client.run(software, on_error="ignore")
        found = {"scheduler": self.client.run_on_scheduler(software)}
        found |= {f"worker at {address}": has for address, has in workers.items()}
        for who, has in found.items():
            if has != software():
                raise RareError(f"The {who} has {has}. It needs {software()}, as the driver has.")

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Log a warning whenever the run waits on a cluster without workers."""
        done = threading.Event()
        if self.client:
            threading.Thread(target=self._watch, args=(done,), daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _watch(self, done: threading.Event) -> None:
        said = False
        while not done.wait(_WATCH_SECONDS):
            try:
                empty = not self.threads()
                if empty and self.is_late and (awaited := self._awaited):
                    self._gave_up = True
                    self.client.cancel(awaited)
                    continue
            except Exception:  # the client is closing; the run itself will hear of that
                return
            if empty and not said:
                _logger.warning("The cluster has no workers. Waiting for one to join.")
            said = empty
