"""Run graphs on the active client, or else on Dask's configured local scheduler."""

import math
import re
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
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
from dask_rare.engine import clock
from dask_rare.engine.threads import Threads
from dask_rare.engine.watchdog import Watchdog
from dask_rare.errors import RareError
from dask_rare.models.groups import ending

_WATCH_SECONDS = 2.0  # between checks for workers: prompt, yet little load on the scheduler
_WATCH_REST = 20  # times as long as the last check took, which on a large cluster is longer
_FAILURE_SECONDS = 0.25  # between looks for a failed task among those awaited
_PATIENCE_SECONDS = 10.0  # for an answer from workers that the run can do without
_THREADS, _PROCESSES = ("threads", "threading"), ("processes", "multiprocessing")
_LOCAL = (*_THREADS, *_PROCESSES, "sync", "synchronous", "single-threaded")


class WorkersDied(RareError):
    """A task kills the workers that take it. ``pid`` is the last one's process, if known."""

    def __init__(self, death: str, pid: int | None = None) -> None:
        self._death, self.pid = death, pid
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


def is_in_a_task() -> bool:
    """Whether this thread runs a task on a cluster's worker."""
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True


def _wait(futures: list[Any]) -> None:
    """Until all have finished, or one fails. To wake for each would cost the scheduler's thread."""
    while futures := [future for future in futures if future.status != "finished"]:
        for future in futures:
            if future.status in ("error", "cancelled"):
                future.result()
        with suppress(TimeoutError):
            futures[-1].exception(timeout=_FAILURE_SECONDS)


def _client_of(configured: Any) -> Any:
    """The client that Dask would use under this setting of ``scheduler``, if any."""
    client = getattr(configured, "__self__", configured)  # the setting may be `client.get`
    if configured in (None, "distributed", "dask.distributed"):
        with suppress(ValueError):
            client = distributed.get_client()
    if not isinstance(client, distributed.Client):
        return None
    if client.status in ("closing", "closed"):
        raise RareError("The Dask client is closed. Connect another, or unset Dask's scheduler.")
    if client.asynchronous:
        raise RareError(
            "The Dask client is asynchronous, and a run would block its event loop. Use an "
            "ordinary client, or a thread: `await asyncio.to_thread(dr.estimate, event)`."
        )
    return client


class Scheduler:
    """Whatever scheduler is active when this is made. It waits for workers until ``deadline``."""

    def __init__(self, deadline: float = math.inf) -> None:
        self.deadline, self._gave_up = deadline, ""
        self._awaited: list[distributed.Future] = []
        self._local: dict[str, Any] = {"optimize_graph": False}
        configured = dask.config.get("scheduler", None)
        self._configured = configured.lower() if isinstance(configured, str) else configured
        self.client = _client_of(self._configured)
        if not self.client and self._configured in (None, "distributed", "dask.distributed"):
            self._configured = "threads"

    @property
    def is_late(self) -> bool:
        return time.monotonic() > self.deadline

    @property
    def _has_threads(self) -> bool:
        return not self.client and self._configured in _THREADS

    @property
    def starts_tasks_cheaply(self) -> bool:
        """Not so Dask's local processes, which start anew for every graph."""
        takes_futures = isinstance(dask.config.get("pool", None), Executor | None)
        return bool(self.client) or (self._has_threads and takes_futures and self.threads() > 1)

    def time_to_send(self) -> float | None:
        """The time, if tasks have a deadline and may run on other machines: see `engine.clock`."""
        is_needed = self.deadline < math.inf and (self.client or self._configured not in _LOCAL)
        return time.monotonic() if is_needed else None

    def seceded(self) -> AbstractContextManager[Any]:
        """A run inside a task gives up that task's thread, which its own tasks may need."""
        return distributed.worker_client() if self.client and is_in_a_task() else nullcontext()

    @contextmanager
    def with_own_threads(self) -> Iterator[None]:
        """Use threads that a hung call cannot keep from exiting, unless the user gave a pool."""
        with Threads(self.threads()) if self._has_threads else nullcontext() as pool:
            if pool:
                self._local["pool"] = dask.config.get("pool", None) or pool
            yield

    def persist(self, *arrays: da.Array, priority: int = 0) -> tuple[da.Array, ...]:
        """Start computing, and keep the results where they are made."""
        if self.client:
            return tuple(self.client.persist(list(arrays), optimize_graph=False, priority=priority))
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
            _wait(futures)  # `gather` would too, but it logs tracebacks when it is interrupted
            return [box[0] for box in self.client.gather(futures)], kept

    def on_holders(self, array: da.Array, function: Callable[..., Any], *arguments: Any) -> Any:
        """Wait for a persisted array. Then what a function gives on the workers that hold it."""
        futures = sorted(distributed.futures_of(array), key=lambda future: future.key)
        with self.awaiting(futures):
            _wait(futures)
            holders = {x for some in self.client.who_has(futures).values() for x in some}
            found = self.client.run(function, *arguments, workers=[*holders], on_error="ignore")
        return found.values()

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
            self._require_no_timeout(error.last_worker)
            death = f"Every worker that took one task died{self._last_words(error.last_worker)}"
            raise WorkersDied(death, error.last_worker.pid) from error
        except NoWorkerError as error:
            raise RareError(
                f"The cluster had no workers for {error.timeout:g} s, its no-workers-timeout."
            ) from error
        except CancelledError as error:
            if self._gave_up:
                raise RareError(self._gave_up) from None
            raise RareError(
                f"The cluster cancelled the work, or its scheduler was lost: {error}"
            ) from error
        finally:
            self._awaited = []

    def _require_no_timeout(self, worker: Any) -> None:
        """The scheduler also counts as dead a worker that it ended for missing its heartbeats."""
        events = []
        with suppress(Exception):
            events = [event for _, event in self.client.get_events("scheduler")]
        for event in events:
            is_timeout = isinstance(event, dict) and event.get("action") == "worker-ttl-timed-out"
            if is_timeout and worker.address in event["workers"]:
                raise RareError(
                    f"The scheduler ended each worker that took one task, after {event['ttl']:g} s "
                    "without a heartbeat. A call that holds the GIL stops them. Set "
                    "distributed.scheduler.worker-ttl to None on the scheduler, or pass "
                    "isolated=True to Model."
                ) from None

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
        if self._configured in (*_THREADS, *_PROCESSES):
            in_pool = getattr(dask.config.get("pool", None), "_max_workers", None)
            return in_pool or dask.config.get("num_workers", None) or CPU_COUNT
        return 1

    def require_memory(self, argument: str, size: float) -> str:
        """Refuse a population of ``size`` bytes that the workers together could never hold.

        Of a cluster known only by its address, which may grow, return a warning instead.
        """
        memory, holder = float(MEMORY_LIMIT), "this machine has"
        if self.client:
            limits = [worker["memory_limit"] or MEMORY_LIMIT for worker in self._workers().values()]
            most = max(len(limits), self._most_workers())
            memory = sum(limits) / len(limits) * most if limits else math.inf
            holder = f"the cluster's workers {'have' if most == len(limits) else 'will have'}"
        if not 0 < memory < size:
            return ""
        message = (
            f"{argument} needs about {format_bytes(int(size))} of memory, but {holder} "
            f"{format_bytes(int(memory))}. Use fewer particles with rel_error, which adds rounds"
        )
        if self.client and self.client.cluster is None:
            return f"{message}, unless more workers are to come."
        raise ValueError(f"{message}.")

    def _workers(self) -> dict[str, dict[str, Any]]:
        return self.client.scheduler_info(n_workers=-1)["workers"]

    def _most_workers(self) -> float:
        """How many workers the cluster has been asked for, or may ask for by itself."""
        cluster = self.client.cluster
        parts = [*getattr(cluster, "__dict__", {}).values()]
        adaptive = [x for x in parts if isinstance(x, distributed.Adaptive) and x.periodic_callback]
        return max([len(getattr(cluster, "plan", ())), *(x.maximum for x in adaptive)])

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
    def watched(self, run: str) -> Iterator[None]:
        """Keep a `Watchdog` on the cluster, and tell its workers the time."""
        done = threading.Event()
        if self.client:
            threading.Thread(target=self._watch, args=(run, done), daemon=True).start()
        try:
            yield
        finally:
            done.set()

    def _watch(self, run: str, done: threading.Event) -> None:
        watchdog, rest, told = Watchdog(), 0.0, set[str]()
        while not done.wait(max(_WATCH_SECONDS, rest)):
            try:
                started, awaited, workers = time.monotonic(), self._awaited, self._workers()
                rest = min(_WATCH_REST * (time.monotonic() - started), _PATIENCE_SECONDS)
                progress = (awaited[0].key, sum(x.done() for x in awaited)) if awaited else None
                if reason := watchdog.reason_to_stop(workers, progress, is_late=self.is_late):
                    self._gave_up = reason
                    self.client.cancel(awaited)
                elif (now := self.time_to_send()) and (self.is_late or workers.keys() - told):
                    told = set(workers)  # one that is new may know the time only from an old task
                    self.on_workers(clock.hear, run, now)
            except Exception:  # the client is closing; the run itself will hear of that
                return
