import signal

import dask
import pytest
from distributed import Client, LocalCluster

# A shell ignores SIGINT in its background jobs, and every child would inherit that. A handler is
# not inherited, so with one the tests' children can be interrupted however the tests were started.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def synchronous():
    with dask.config.set(scheduler="synchronous"):
        yield


def start_client(workers, **options):
    """Real worker processes, for ``dask.config.set(scheduler=client)``."""
    cluster = LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        **options,
    )
    return Client(cluster, set_as_default=False)


@pytest.fixture(scope="session")
def one_worker():
    with (client := start_client(1)).cluster, client:
        yield client


@pytest.fixture(scope="session")
def two_workers():
    with (client := start_client(2)).cluster, client:
        yield client
