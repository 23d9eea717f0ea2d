"""Clusters for the command line and the demo."""

import logging
import multiprocessing
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
from distributed import Client, LocalCluster, WorkerPlugin

from dask_rare.errors import RareError

#: The nanny makes the allocator hand freed memory straight back, so that every block of every level
#: pays for its pages again. These let a worker reuse them.
ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": str(2**30), "MALLOC_MMAP_THRESHOLD_": str(2**25)}

#: Share out a level's last tasks sooner, and spend less of the workers' own cores on monitoring.
TUNING = {
    "distributed.scheduler.work-stealing-interval": "100ms",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.admin.system-monitor.gil.enabled": False,
}

_CONNECT_SECONDS = 10


class _Obedient(WorkerPlugin):
    """Leaves Ctrl-C to the driver, and errors for it to report."""

    def setup(self, worker: Any) -> None:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """Single-threaded worker processes that listen on this machine alone."""
    environment = {**dask.config.get("distributed.nanny.pre-spawn-environ"), **ALLOCATOR}
    config = {"distributed.nanny.pre-spawn-environ": environment, **TUNING}
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its comms outlive the cluster
    others = set(multiprocessing.active_children())
    with (
        dask.config.set(config),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(_Obedient())
        try:
            yield client
        except BaseException:
            # A worker in the middle of a slow model would hold up a polite close.
            cluster.scale(0)
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise


@contextmanager
def connected(address: str) -> Iterator[Client]:
    """A client of a running cluster."""
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise RareError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client
