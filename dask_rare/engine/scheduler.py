"""Run graphs on the active client, or else on Dask's configured local scheduler."""

import logging
import math
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import contextmanager, nullcontext, suppress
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
from dask_rare.engine.threads import Threads
from dask_rare.errors import RareError
from dask_rare.models.groups import ending

_logger = logging.getLogger("dask_rare")
_WATCH_SECONDS = 2.0  # between checks for workers: prompt, yet little load on the scheduler
_PATIENCE_SECONDS = 10.0  # for an answer from workers that the run can do without


class WorkersDied(RareError):
    """A task kills the workers that take it. ``key`` is its key, if that is known."""

    def __init__(self, death: str, key: Any = None) -> None:
        self._death, self.key = death, key
        super().__init__(
            f"{death}. If the model may crash its process, pass isolated=True to Model: a crash is "
            "then one failed point, which the error shows. If a block may not fit in memory, try "
            "smaller chunks."
        )

    def at(self, point: str) -> "WorkersDied":
        return WorkersDied(f"{self._death}, calling the score at {point}")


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
        self._local: dict[str, Any] = {"optimize_graph": False}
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

    @property
    def _has_threads(self) -> bool:
        return not self.client and self._configured in ("threads", "threading")

    @property
    def starts_tasks_cheaply(self) -> bool:
        """Not so Dask's local processes, which start anew for every graph."""
        takes_futures = isinstance(dask.config.get("pool", None), Executor | None)
        return bool(self.client) or (self._has_threads and takes_futures and self.threads() > 1)

    @contextmanager
    def with_own_threads(self) -> Iterator[None]:
        """Use threads that a hung call cannot keep from exiting, unless the user gave a pool."""
        with Threads(self.threads()) if self._has_threads else nullcontext() as pool:
            if pool:
                self._local["pool"] = dask.config.get("pool", None) or pool
            yield

    def persist(self, *arrays: da.Array) -> tuple[da.Array, ...]:
        """Start computing, and keep the results where they are made."""
        if self.client:
            return tuple(self.client.persist(list(arrays), optimize_graph=False))
        try:
            return dask.persist(*arrays, scheduler=self._configured, **self._local)
        except BrokenExecutor as error:
            raise WorkersDied("A worker process died") from error

    def gather(self, boxes: da.Array, *keep: da.Array) -> tuple[list[Any], list[da.Array]]:
        """The entries of an array of `boxed` chunks, in order; ``keep`` is persisted beside it."""
        if not (self.client or keep):
            try:
                return list(boxes.compute(scheduler=self._configured, **self._local)), []
            except BrokenExecutor as error:
                raise WorkersDied("A worker process died") from error
        boxes, *kept = self.persist(boxes, *keep)
        if not self.client:
            return list(boxes.compute(optimize_graph=False, scheduler="sync")), kept
        futures = sorted(distributed.futures_of(boxes), key=lambda future: future.key)
        with self.awaiting(distributed.futures_of([boxes, *kept])):
            # `gather` alone would wait too, but it logs tracebacks when it is interrupted.
            for future in distributed.as_completed(futures, loop=self.client.loop):
                if future.status == "error":
                    future.result()
            return [box[0] for box in self.client.gather(futures)], kept

    def submit(self, function: Callable[..., Any], items: list[Any], *shared: Any) -> list[Any]:
        """A future of ``function(item, *shared)`` for each item, where `starts_tasks_cheaply`."""
        if not self.client:
            return [self._local["pool"].submit(function, item, *shared) for item in items]
        repeated = ([x] * len(items) for x in shared)
        return self.client.map(function, items, *repeated, key="call", pure=False)

    def take(self, futures: list[Any]) -> list[Any]:
        """The results of futures that are done. Once taken, a dead worker cannot lose them."""
        if not self.client:
            return [future.result() for future in futures]
        for future in futures:
            if future.status != "finished":
                future.result()
        results = self.client.gather(futures)
        for future in futures:
            future.release()
        return results

    @contextmanager
    def awaiting(self, futures: list[Any]) -> Iterator[None]:
        """Put the cluster's faults into words. On any error, drop ``futures``, which may grow."""
        self._awaited = futures
        try:
            try:
                yield
            except BaseException:
                for future in futures if self.client else ():
                    future.release()
                raise
        except distributed.KilledWorker as error:
            death = f"Every worker that took one task died{self._last_words(error.last_worker)}"
            raise WorkersDied(death, error.task) from error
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
        finally:
            self._awaited = []

    def _last_words(self, worker: Any) -> str:
        """How a worker ended. Its nanny knows, and can be asked once it has started another."""
        pattern = (
            rf"Worker process {worker.pid} (?:was killed by signal (\d+)|exited with status (\d+))"
        )
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while worker.nanny and time.monotonic() < deadline:
            with suppress(Exception):
                if found := re.search(pattern, str(self.client.get_worker_logs(nanny=True))):
                    return f": the last {ending(-int(found[1]) if found[1] else int(found[2]))}"
            time.sleep(_PATIENCE_SECONDS / 50)
        return ""

    def on_workers(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """What a function gives on each worker; nothing if some worker is too busy to answer."""
        if self.client:
            with Threads(1) as thread, suppress(Exception):
                asked = thread.submit(self.client.run, function, *arguments, on_error="ignore")
                return list(asked.result(_PATIENCE_SECONDS).values())
        return []

    def threads(self) -> int:
        """How many tasks can run at once."""
        if self.client:
            return sum(self.client.nthreads().values())
        if self._configured in ("threads", "threading", "processes", "multiprocessing"):
            in_pool = getattr(dask.config.get("pool", None), "_max_workers", None)
            return in_pool or dask.config.get("num_workers", None) or CPU_COUNT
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
