"""Every way to name a store leads to the place meant, or is refused."""

import shutil
from pathlib import Path

import dask
import fsspec
import pytest
import s3fs
from zarr.storage import FsspecStore, MemoryStore, WrapperStore, ZipStore

import dask_rare as dr
from dask_rare.storage.files import open_files
from tests.storage.test_checkpoint import run, stop_early, total

NEVER_CALLED = dr.Model(lambda x: pytest.fail("called"), 1) > 3


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    return here


def quick(checkpoint):
    return run(checkpoint, dr.Model(total, 3) > 1, method=dr.MonteCarlo(100))


@pytest.mark.parametrize(
    "spell",
    [
        Path.as_uri,
        lambda path: path.as_uri().replace("file://", "file://localhost"),
        lambda path: path.as_uri().replace("file://", "FILE:"),
        lambda path: f"file://{path}",
        lambda path: f"file://../{path.parent.name}/{path.name}",
        lambda path: f"local://{path}",
        lambda path: FsspecStore.from_url(f"file://{path}"),
    ],
)
@pytest.mark.parametrize("folder", ["my études #1", "100%25"])
def test_urls_of_a_local_folder(tmp_path, here, spell, folder):
    (tmp_path / folder).mkdir()
    path = tmp_path / folder / "run.zarr"
    assert quick(spell(path)) == dr.load(path) == dr.load(spell(path))
    assert {x.name for x in tmp_path.iterdir()} == {"here", folder}
    assert not list(here.iterdir())


@pytest.mark.parametrize(
    ("location", "folder"),
    [
        ("file://{here}/a%20b", "a%20b"),
        ("file://localhost{here}", "localhost{here}"),
        (Path("memory://run"), "memory:/run"),
    ],
)
def test_a_store_is_found_where_an_earlier_release_put_it(here, location, folder):
    saved = quick(here / folder.format(here=here))
    assert dr.load(location.format(here=here) if isinstance(location, str) else location) == saved


@pytest.mark.parametrize("path", [Path("memory://run"), Path("file://localhost/run"), "s3:/b/run"])
def test_a_url_that_has_been_through_pathlib(here, path):
    with pytest.raises(ValueError, match="checkpoint looks like a URL that has lost a slash"):
        run(path, NEVER_CALLED)
    assert not list(here.iterdir())


def test_a_host_that_is_taken_for_a_folder_warns(here):
    with pytest.warns(dr.RareWarning, match="'results' .* is taken for a new folder"):
        assert quick("file://results/run") == dr.load(here / "results/run")


@pytest.mark.parametrize("protocol", ["memory", pytest.param("s3", marks=pytest.mark.slow)])
def test_a_name_with_brackets_is_pruned(request, monkeypatch, protocol):
    if protocol == "s3":
        monkeypatch.setitem(fsspec.config.conf, "s3", request.getfixturevalue("s3_options"))
    is_s3 = protocol == "s3"
    fs = s3fs.S3FileSystem(use_listings_cache=False) if is_s3 else fsspec.filesystem(protocol)
    stop_early(url := f"{protocol}://runs/study[1]")
    assert len(fs.ls(url)) == 3
    fs.pipe_file(bystander := f"{protocol}://runs/study1/zarr.json", b"mine")
    open_files(url).delete(["zarr.json"])
    assert (len(fs.ls(url)), fs.cat_file(bystander)) == (2, b"mine")


@pytest.mark.parametrize(("wrap", "resumed"), [(lambda store: store, False), (WrapperStore, True)])
def test_a_store_in_memory_with_process_workers(two_workers, wrap, resumed):
    store = stop_early(wrap(MemoryStore())) if resumed else wrap(MemoryStore())
    with dask.config.set(scheduler=two_workers), pytest.raises(dr.CheckpointError, match="not see"):
        run(store)
    assert run(store) == run(None)


def test_a_log_in_memory_with_process_workers(two_workers):
    event = dr.Model(lambda x: x[:, 0], 1, log=MemoryStore()) > 1
    with dask.config.set(scheduler=two_workers), pytest.raises(dr.CheckpointError, match="not see"):
        dr.estimate(event, dr.MonteCarlo(10))


def test_a_zip_file_is_read_and_never_written(here):
    with pytest.raises(dr.CheckpointError, match="cannot delete"):
        run(ZipStore("new.zip", mode="w"), NEVER_CALLED)
    assert not list(here.iterdir())
    zipped = Path(shutil.make_archive("run", "zip", stop_early(here / "run")))
    before = zipped.read_bytes()
    assert dr.load(ZipStore(zipped)) == dr.load("run")
    with pytest.raises(dr.CheckpointError, match="cannot delete"):
        run(ZipStore(zipped, mode="w"))
    assert zipped.read_bytes() == before
