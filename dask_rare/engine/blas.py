"""Hold BLAS to one thread wherever a run computes, since more can change the last bits.

Some builds have one limit for the process, and others one for each thread. The first kind is set by
the first holder and put back by the last. The second kind is set by each holder for itself.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders = 0
_before: list[tuple[Any, int]] = []


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _unlimited() -> list[tuple[Any, int]]:
    return [(x, count) for x in _libraries().lib_controllers if (count := x.num_threads or 1) > 1]


def _set_for_the_process(limits: Sequence[tuple[Any, int]]) -> None:
    """From a passing thread: threadpoolctl lets no other change a limit while its setter lives."""
    if limits:
        setter = threading.Thread(target=lambda: [x.set_num_threads(n) for x, n in limits])
        setter.start()
        setter.join()


@contextmanager
def one_thread() -> Iterator[None]:
    """Any number of threads may be inside at once, and leave in any order."""
    global _holders
    with _lock:
        if not _holders:
            _before[:] = _unlimited()
            _set_for_the_process([(library, 1) for library, _ in _before])
        _holders += 1
    try:
        own = [library.filepath for library, _ in _unlimited()]
        with _libraries().select(filepath=own).limit(limits=1) if own else nullcontext():
            yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _set_for_the_process(_before)
