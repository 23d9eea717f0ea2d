"""Clusters for the command line and the demo."""

import gc
import logging
import multiprocessing
import signal
import ssl
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster, Security, WorkerPlugin
from distributed.comm import CommClosedError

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

_KEEP_WORKERS = {
    # Otherwise a worker that takes 15 s to restart, as on a busy machine, is given up for good;
    "distributed.deploy.lost-worker-timeout": "1000 days",
    # one whose call holds the GIL for five minutes is ended;
    "distributed.scheduler.worker-ttl": None,
    # and one whose model leaks is paused for ever, short of the limit at which it is restarted.
    "distributed.worker.memory.pause": False,
}

_TLS_OPTIONS = "--tls-ca-file, --tls-cert and --tls-key"


class _QuietWorker(WorkerPlugin):
    """Leaves Ctrl-C to the driver, and errors for it to report."""

    def setup(self, worker: Any) -> None:
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        if threading.current_thread() is threading.main_thread():
            # Not SIG_IGN, which the solvers that a worker starts would inherit.
            signal.signal(signal.SIGINT, lambda number, frame: None)


@contextmanager
def local_cluster(workers: int) -> Iterator[Client]:
    """Single-threaded worker processes that listen on this machine alone."""
    environment = {**dask.config.get("distributed.nanny.pre-spawn-environ"), **ALLOCATOR}
    config = {"distributed.nanny.pre-spawn-environ": environment, **TUNING, **_KEEP_WORKERS}
    logging.getLogger("distributed").setLevel(logging.CRITICAL)  # its comms outlive the cluster
    nanny = logging.getLogger("distributed.nanny")
    nanny.setLevel(logging.INFO)  # kept but not shown: it says what signal killed a worker
    nanny.propagate = False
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
        client.register_plugin(_QuietWorker())
        gc.freeze()  # or the scheduler's collections search every imported module, again and again
        try:
            yield client
        except BaseException:
            # A worker in the middle of a slow model would hold up an orderly shutdown.
            cluster.scale(0)
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            raise
        finally:
            gc.unfreeze()


@contextmanager
def no_solver_left() -> Iterator[None]:
    """If the run is cut short, kill what the model has started, here or on local workers."""
    before = set(psutil.Process().children(recursive=True))
    try:
        yield
    except BaseException:
        for process in set(psutil.Process().children(recursive=True)) - before:
            with suppress(psutil.Error):
                process.kill()
        raise


@contextmanager
def connected(
    address: str,
    *,
    connect_timeout: float = 10,
    tls_ca_file: str | None = None,
    tls_cert: str | None = None,
    tls_key: str | None = None,
) -> Iterator[Client]:
    """A client of a running cluster. TLS files that are not given come from Dask's settings."""
    files = {"tls_ca_file": tls_ca_file, "tls_client_cert": tls_cert, "tls_client_key": tls_key}
    security = Security(**{name: path for name, path in files.items() if path})
    if "://" not in address:
        address = f"{'tls' if security.require_encryption else 'tcp'}://{address}"
    _require_usable(security, address)
    # It would log tracebacks for a lost scheduler, which the run reports in one message.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    try:
        client = _connect(address, connect_timeout, security)
    except (OSError, ValueError) as error:
        reason = _reason(error, address, connect_timeout)
        raise RareError(f"Cannot connect to a Dask scheduler at {address}: {reason}") from None
    with client, dask.config.set(scheduler=client):
        yield client


def _connect(address: str, seconds: float, security: Security) -> Client:
    """Dask's own timeout leaves out the handshake, so a peer that stays silent would hang it."""
    future: Future[Client] = Future()

    def connect() -> None:
        try:
            client = Client(address, timeout=seconds, security=security, set_as_default=False)
            future.set_result(client)
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=connect, daemon=True).start()
    if not wait([future], 2 * seconds + 1).done:  # Dask allows itself that long twice
        raise TimeoutError("something listens there, but does not reply")
    return future.result()


def _encrypted(address: str) -> bool:
    return address.startswith(("tls://", "wss://"))


def _require_usable(security: Security, address: str) -> None:
    if security.require_encryption and not _encrypted(address):
        raise RareError(f"TLS was asked for, but {address} is not a tls:// address.")
    files = security.get_tls_config_for_role("client")
    if _encrypted(address) and not (files["ca_file"] and files["cert"]):
        raise RareError(f"{address} admits only clients with a certificate. Give {_TLS_OPTIONS}.")
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise RareError(
            f"Cannot use the TLS files: {error}. All must be readable PEM files, and the key "
            "must be that of the certificate."
        ) from None


def _reason(error: Exception, address: str, seconds: float) -> str:
    """Why a connection failed, in terms of what to change."""
    cause = error.__cause__
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted ({cause.verify_message}). Check --tls-ca-file."
    if "WRONG_VERSION_NUMBER" in str(cause) or "cannot convert to SSL" in str(error):
        return "it does not speak TLS."
    if isinstance(error, CommClosedError) and _encrypted(address):
        return "it refused this client. Its own authority must have signed --tls-cert."
    if isinstance(error, CommClosedError):
        return f"it hung up. If it uses TLS, give a tls:// address and {_TLS_OPTIONS}."
    if isinstance(error, OSError):
        return f"no answer in {seconds:g} s ({cause or error}). --connect-timeout waits longer."
    return str(error)
