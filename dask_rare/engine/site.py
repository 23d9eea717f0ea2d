"""What one process holds for one run of a solver: children, open logs, and the calls under way."""

import threading
import time
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from dask_rare.engine.isolation import Child
from dask_rare.engine.memory import Memory, Place
from dask_rare.engine.payload import Payload
from dask_rare.errors import CheckpointError
from dask_rare.models import groups
from dask_rare.models.scoring import Solver

#: The runs that are over in this process. Their tasks end at the next model call.
ended: set[str] = set()

_IDLE_SECONDS = 60.0  # after which a worker lets go of a run, whose driver may have been killed

_sites: dict[str, "Site"] = {}
_lock = threading.RLock()


@dataclass(frozen=True)
class Activity:
    """The calls that have ``ended`` in a step, all tries that ``failed``, and the oldest's age."""

    ended: int = 0
    failed: int = 0
    longest: float = 0.0

    def __add__(self, other: "Activity") -> "Activity":
        longest = max(self.longest, other.longest)
        return Activity(self.ended + other.ended, self.failed + other.failed, longest)


class Site:
    def __init__(self, run: str) -> None:
        self.run, self.users, self.last_used = run, 0, time.monotonic()
        self.token = uuid.uuid4().hex
        self.groups: set[groups.ProcessGroup] = set()
        self.closed, self._lock = threading.Event(), threading.Lock()
        self._idle: dict[int, list[Child]] = defaultdict(list)
        self._scores: dict[int, bytes] = {}
        self._memories: dict[int, Memory] = {}
        self._ended: dict[int, int] = defaultdict(int)
        self._failed = 0
        #: For each thread in a call, when that began.
        self.under_way: dict[int, float] = {}

    def memory(self, index: int, solver: Solver, place: Place) -> Memory:
        with self._lock:
            if index not in self._memories:
                self._memories[index] = Memory(place, solver, self.run)
            return self._memories[index]

    def child(self, index: int, score: Callable[..., object]) -> Child:
        """An idle child for a solver, or a new one. `give_back` keeps it for the next call."""
        with self._lock:
            while self._idle[index]:
                if (child := self._idle[index].pop()).is_alive:
                    return child
                child.end()
            if index not in self._scores:
                self._scores[index] = Payload(score).packed()
        return Child(self._scores[index])

    def give_back(self, index: int, child: Child) -> None:
        with self._lock:
            self._idle[index].append(child)

    def count(self, step: int, calls: int, failed: int = 0) -> None:
        with self._lock:
            self._ended[step] += calls
            self._failed += failed

    def activity(self, step: int) -> Activity:
        now = time.monotonic()
        longest = now - min([now, *self.under_way.copy().values()])
        return Activity(self._ended.get(step, 0), self._failed, longest)

    def settle(self) -> None:
        """Wait until the logs hold every call that has ended."""
        for memory in [*self._memories.values()]:
            memory.writer.settle()

    def close(self) -> None:
        self.closed.set()
        for group in self.groups.copy():
            group.end()
        for memory in [*self._memories.values()]:
            with suppress(CheckpointError):  # the task that made those calls reports it
                memory.writer.close()


@contextmanager
def visit(run: str) -> Iterator[Site]:
    """This process's site for a run. The processes that this thread starts now belong to it."""
    with _lock:
        if (site := _sites.get(run)) is None:
            site = _sites[run] = Site(run)
            threading.Thread(target=_close_when_idle, args=(site,), daemon=True).start()
        site.users += 1
    before = groups.owner.set(site.groups)
    try:
        yield site
    finally:
        groups.owner.reset(before)
        with _lock:
            site.users, site.last_used = site.users - 1, time.monotonic()
        if run in ended:  # this thread may have started a child since
            end(run)
            site.close()


def _close_when_idle(site: Site) -> None:
    while not site.closed.wait(_IDLE_SECONDS / 4):
        with _lock:
            if site.users or time.monotonic() < site.last_used + _IDLE_SECONDS:
                continue
            _sites.pop(site.run, None)
        site.close()


def end(run: str) -> None:
    """Stop a run's tasks in this process, and kill its children."""
    ended.add(run)
    with _lock:
        site = _sites.pop(run, None)
    if site:
        site.close()


def activity(run: str, step: int) -> tuple[str, Activity] | None:
    """What a run is doing in this process, under a key: several workers may share a process."""
    site = _sites.get(run)
    return (site.token, site.activity(step)) if site else None
