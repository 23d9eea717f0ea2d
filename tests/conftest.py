import gc
import signal

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

SECRET = "a-secret-that-must-not-be-stored"

# A shell ignores SIGINT in its background jobs, and every child would inherit that. A handler is
# not inherited, so with one the tests' children can be interrupted however the tests were started.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_collection_finish():
    """Spare every later garbage collection a walk through the modules and the collected tests."""
    gc.freeze()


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


@pytest.fixture(scope="session")
def s3_options():
    """For the bucket ``runs`` of a moto server on this machine."""
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(ip_address="127.0.0.1", port=0, verbose=False)
    server.start()
    options = {
        "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "key": "test",
        "secret": SECRET,
        "client_kwargs": {"region_name": "eu-west-1"},
    }
    s3fs.S3FileSystem(**options).mkdir("runs")
    yield options
    server.stop()


@pytest.fixture
def rng():
    return np.random.default_rng(0)
