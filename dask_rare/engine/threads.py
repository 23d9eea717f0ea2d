"""Threads that do not keep the program alive."""

import contextvars
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any


class Threads(Executor):
    """Like a `ThreadPoolExecutor`, which would wait at exit for a call that hangs."""

    def __init__(self, most: int) -> None:
        self._max_workers, self._started = most, 0  # Dask reads the first
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._lock = threading.Lock()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        context = contextvars.copy_context()
        self._jobs.put((future, lambda: context.run(fn, *args, **kwargs)))
        with self._lock:
            if self._started < self._max_workers:
                self._started += 1
                threading.Thread(target=self._work, daemon=True).start()
        return future

    def _work(self) -> None:
        for future, job in iter(self._jobs.get, None):
            try:
                future.set_result(job())
            except BaseException as error:
                future.set_exception(error)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Let each thread end once it is idle. It never waits."""
        for _ in range(self._max_workers):
            self._jobs.put(None)
