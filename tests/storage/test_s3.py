"""S3, against a moto server on this machine."""

import dask
import fsspec.config
import pytest
import s3fs
from zarr.storage import FsspecStore

import dask_rare as dr
from tests.conftest import SECRET
from tests.storage.test_checkpoint import figures, run, stop_early


@pytest.mark.slow
def test_workers_write_and_resume_a_store(s3_options, two_workers):
    store = FsspecStore.from_url("s3://runs/store.zarr", storage_options=s3_options)
    with dask.config.set(scheduler=two_workers):
        stop_early(store)
        assert run(store) == dr.load(store) == run(None)
    files = s3fs.S3FileSystem(**s3_options).cat("runs/store.zarr", recursive=True, on_error="omit")
    assert len({name.split("/")[2] for name in files}) == 3
    assert not any(SECRET.encode() in data for data in files.values())


@pytest.mark.slow
def test_a_url_falls_back_from_a_lost_chunk(s3_options, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", s3_options)
    url, files = stop_early("s3://runs/url.zarr"), s3fs.S3FileSystem(use_listings_cache=False)
    files.rm(max(files.find(url), key=lambda name: ("point/c." in name, name)))
    with pytest.warns(dr.RareWarning, match="is missing"):
        assert figures(run(url)) == figures(run(None))


def test_a_missing_bucket_is_a_clear_error(s3_options):
    store = FsspecStore.from_url("s3://nowhere/run.zarr", storage_options=s3_options)
    with pytest.raises(dr.CheckpointError, match="nowhere"):
        run(store)
