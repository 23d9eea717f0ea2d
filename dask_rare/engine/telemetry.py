"""Tell a cluster about a run: a span around its tasks, and events in the scheduler's log."""

import queue
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import distributed

#: ``client.get_events(TOPIC)`` gives a record per level or round.
TOPIC = "dask_rare"

_PATIENCE_SECONDS = 2.0  # for the last events to go out, so that a lost scheduler hangs nothing


@contextmanager
def telemetry(client: Any, label: str) -> Iterator[Callable[[str, dict[str, Any]], None]]:
    """A function that logs an event under a topic. It never blocks and never fails."""
    events: queue.SimpleQueue[tuple[str, dict[str, Any]] | None] = queue.SimpleQueue()

    def send() -> None:
        while event := events.get():
            with suppress(Exception):  # a lost scheduler is for the run itself to report
                client.log_event(*event)

    sender = threading.Thread(target=send, daemon=True)
    sender.start()
    try:
        with distributed.span(TOPIC, label):
            yield lambda topic, message: events.put((topic, message))
    finally:
        events.put(None)
        sender.join(_PATIENCE_SECONDS)
