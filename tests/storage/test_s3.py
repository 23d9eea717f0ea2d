"""S3, against a moto server on this machine."""

import dask
import fsspec.config
import pytest
import s3fs
from moto.server import ThreadedMotoServer
from zarr.storage import FsspecStore

import dask_rare as dr
from tests.storage.test_checkpoint import figures, run, stop_early

SECRET = "a-secret-that-must-not-be-stored"


@pytest.fixture(scope="module")
def options():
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


@pytest.mark.slow
def test_workers_write_and_resume_a_store(options, two_workers):
    store = FsspecStore.from_url("s3://runs/store.zarr", storage_options=options)
    with dask.config.set(scheduler=two_workers):
        stop_early(store)
        assert run(store) == dr.load(store) == run(None)
    files = s3fs.S3FileSystem(**options).cat("runs/store.zarr", recursive=True, on_error="omit")
    assert len({name.split("/")[2] for name in files}) == 3
    assert not any(SECRET.encode() in data for data in files.values())


def test_a_url_falls_back_from_a_lost_chunk(options, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", options)
    url, files = stop_early("s3://runs/url.zarr"), s3fs.S3FileSystem(use_listings_cache=False)
    files.rm(max(files.find(url), key=lambda name: ("point/c." in name, name)))
    with pytest.warns(dr.RareWarning, match="is missing"):
        assert figures(run(url)) == figures(run(None))


def test_a_missing_bucket_is_a_clear_error(options):
    store = FsspecStore.from_url("s3://nowhere/run.zarr", storage_options=options)
    with pytest.raises(dr.CheckpointError, match="nowhere"):
        run(store)
