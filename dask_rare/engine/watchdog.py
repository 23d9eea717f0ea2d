"""Notice that a run waits on a cluster that cannot work: it has no workers, or they have paused."""

import logging
import time
from typing import Any

from dask.utils import format_bytes

_logger = logging.getLogger("dask_rare")
_STALL_SECONDS = 30.0  # time enough for a paused worker to collect garbage and resume
_REMEDY = (
    "If the model leaks, set distributed.worker.memory.pause to False on the workers, so that "
    "their nannies restart them. Otherwise give them more memory, or use smaller chunks."
)

Workers = dict[str, dict[str, Any]]


class Watchdog:
    """Is shown the workers of ``Client.scheduler_info`` now and then, and logs what is amiss."""

    def __init__(self) -> None:
        self._was_empty = self._has_named_a_pause = False
        self._stall: Any = None
        self._since = 0.0

    def reason_to_stop(self, workers: Workers, progress: Any, *, is_late: bool) -> str:
        """``progress`` changes whenever the run gets on, and is None while it awaits no task."""
        if not workers and is_late and progress:
            return "max_time has passed, and the cluster has no workers."
        if not workers and not self._was_empty:
            _logger.warning("The cluster has no workers. Waiting for one to join.")
        self._was_empty = not workers
        paused = _first_paused(workers)
        if paused and not self._has_named_a_pause:
            self._has_named_a_pause = True
            _logger.warning("%s, and starts no task. %s", paused, _REMEDY)
        metrics = [worker["metrics"] for worker in workers.values()]
        is_busy = any(one.get("task_counts", {}).get("executing") for one in metrics)
        stall = (progress, [one.get("spilled_bytes") for one in metrics])
        if not (paused and progress) or is_busy:
            self._stall = None
        elif stall != self._stall:
            self._stall, self._since = stall, time.monotonic()
        elif is_late:
            return f"{paused}, and max_time has passed. {_REMEDY}"
        elif time.monotonic() - self._since > _STALL_SECONDS:
            return f"{paused}, and no task has run for {_STALL_SECONDS:g} s. {_REMEDY}"
        return ""


def _first_paused(workers: Workers) -> str:
    for address, worker in workers.items():
        if worker.get("status") == "paused":
            used, most = worker["metrics"].get("memory", 0), worker["memory_limit"] or 0
            memory = f"{format_bytes(used)} of its {format_bytes(most)} of memory"
            return f"The worker at {address} has paused, with {memory} in use"
    return ""
