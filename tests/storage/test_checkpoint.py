"""Damaged, foreign, contested and unwritable stores."""

import errno
import json
import os
import shutil
import threading
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray
import zarr
from scipy import stats

import dask_rare as dr
from dask_rare.engine import journal
from tests.harness import Interruption, interrupt_after


def total(x):
    return x.sum(axis=1)


EVENT = dr.Model(total, 3) > 8
SETTINGS = {"method": dr.Splitting(3000), "seed": 5, "chunks": 800}


def run(checkpoint, event=EVENT, **options):
    return dr.estimate(event, checkpoint=checkpoint, **(SETTINGS | options))


def stop_early(checkpoint, steps=3):
    with pytest.raises(Interruption):
        run(checkpoint, progress=interrupt_after(steps))
    return checkpoint


@pytest.fixture
def expected():
    return run(None)


@pytest.fixture
def store(tmp_path):
    return stop_early(tmp_path / "run.zarr")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def generations(store):
    return sorted(store.glob("generation-*"))


def figures(result):
    return result.to_dict() | {"warnings": [], "samples": result.samples().tolist()}


def flip(path):
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= 1
    path.write_bytes(data)


def truncate(path):
    path.write_bytes(path.read_bytes()[:-9])


CHUNK = "population-0/point/c.1.0"
HARMS = [
    (CHUNK, Path.unlink),
    (CHUNK, truncate),
    (CHUNK, flip),
    ("zarr.json", truncate),
    ("zarr.json", flip),
    ("zarr.json", Path.unlink),
]


@pytest.mark.parametrize(("name", "harm"), HARMS)
def test_damage_falls_back_a_generation(store, expected, name, harm):
    harm(bad := generations(store)[-1] / name)
    if (name, harm) == ("zarr.json", Path.unlink):  # just what a kill in mid-write leaves
        assert run(store) == expected
        return
    with pytest.warns(dr.RareWarning, match=f"{bad}.*previous generation"):
        result = run(store)
    assert figures(result) == figures(expected)
    assert dr.load(store) == expected


@pytest.mark.parametrize(("name", "harm"), HARMS)
def test_when_nothing_is_whole_the_bad_file_is_named(store, name, harm):
    for generation in generations(store):
        harm(generation / name)
    before = contents(store)
    with pytest.raises(dr.CheckpointError, match=str(generations(store)[-1] / name)):
        run(store)
    assert contents(store) == before


def test_damage_in_mid_run(tmp_path, expected):
    harmed = []

    def harm(result):
        if len(result.levels) == 3 and not harmed:
            harmed.append(flip(generations(tmp_path)[-1] / CHUNK))

    with pytest.warns(dr.RareWarning, match="digest"):
        assert figures(run(tmp_path, progress=harm)) == figures(expected)


def test_a_damaged_finished_run_is_finished_again(tmp_path, expected):
    run(tmp_path)
    flip(generations(tmp_path)[-1] / "array-0/c.0.0")
    with pytest.warns(dr.RareWarning, match="digest"):
        assert dr.load(tmp_path).status == "running"
        assert figures(run(tmp_path)) == figures(expected)


def test_a_torn_root_costs_nothing(store, expected):
    truncate(store / "zarr.json")
    assert run(store) == expected


@pytest.fixture(params=["small", "large"])
def any_size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(journal, "_LARGE_BYTES", 0)


@pytest.mark.usefixtures("any_size")
@pytest.mark.parametrize("room", [0, 1, 4, 12, 17, 18])
def test_a_full_disk_leaves_the_last_checkpoint_good(store, expected, monkeypatch, room):
    so_far, writes, fsync = dr.load(store), iter(range(99)), os.fsync

    def fill(descriptor):
        if os.path.isfile(descriptor) and next(writes) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill)
        with pytest.raises(dr.CheckpointError, match="No space left"):
            run(store)
    assert dr.load(store).calls >= so_far.calls
    assert len(generations(store)) == 2
    assert run(store) == expected


@pytest.mark.usefixtures("any_size")
def test_files_are_flushed_before_a_manifest_names_them(tmp_path, monkeypatch):
    flushed, checked, replace = set(), [], os.replace

    def note(descriptor):
        flushed.add(os.fstat(descriptor).st_ino)

    def check(source, target):
        if target.parent.name.startswith("generation"):
            assert source.stat().st_ino in flushed
            checked.extend(target.parent.rglob("*"))
            assert {path.stat().st_ino for path in target.parent.rglob("*")} <= flushed
            flushed.clear()
        replace(source, target)

    monkeypatch.setattr(os, "fsync", note)
    monkeypatch.setattr(os, "replace", check)
    run(tmp_path)
    assert len(checked) > 50


def test_the_next_level_runs_while_a_large_checkpoint_is_flushed(tmp_path, expected, monkeypatch):
    called, overlaps, fsync = threading.Event(), [], os.fsync

    def score(x):
        called.set()
        return total(x)

    def await_a_call(descriptor):
        if threading.current_thread() is not threading.main_thread() and not overlaps:
            overlaps.append(called.wait(30))
        fsync(descriptor)

    monkeypatch.setattr(journal, "_LARGE_BYTES", 0)
    monkeypatch.setattr(os, "fsync", await_a_call)
    with dask.config.set(scheduler="synchronous"):
        result = run(tmp_path, dr.Model(score, 3) > 8, progress=lambda _: called.clear())
    assert overlaps == [True]
    assert result.value == expected.value == dr.load(tmp_path).value


@pytest.mark.usefixtures("any_size")
def test_an_interrupted_run_has_committed_what_it_showed(tmp_path, expected):
    shown = []

    def stop(result):
        shown.append(result.calls)
        if len(shown) == 3:
            raise Interruption

    with pytest.raises(Interruption):
        run(tmp_path, progress=stop)
    assert dr.load(tmp_path).calls == shown[-1] > 0
    assert run(tmp_path) == expected


def test_an_unwritable_path_is_found_before_any_model_call(tmp_path):
    (tmp_path / "file").write_text("mine")
    event = dr.Model(lambda x: pytest.fail("called"), 1) > 3
    for path in tmp_path / "file", tmp_path / "file" / "run.zarr":
        with pytest.raises(dr.CheckpointError, match="Not a directory"):
            run(path, event)
    with pytest.raises(dr.CheckpointError, match="read-only"):
        run(zarr.storage.MemoryStore(read_only=True), event)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 6}, "seed is 5"),
        ({"chunks": 900}, "chunks is 800"),
        ({"method": dr.MonteCarlo(10)}, "method is 'Splitting'"),
        ({"method": dr.Splitting(3001)}, "n is 3000"),
        ({"event": dr.Model(total, 3) >= 8}, "score > 8"),
        ({"event": dr.Model(total, 3) > 9}, "score > 8"),
        ({"event": dr.Model(total, 4) > 8}, "inputs"),
        ({"event": dr.Model(total, [stats.norm(0, 1.01)] * 3) > 8}, "inputs"),
        ({"event": dr.Model(lambda x: 1.0001 * total(x), 3) > 8}, "model has changed"),
        ({"event": dr.Model(lambda x: np.minimum(total(x), 6.5), 3) > 8}, "model has changed"),
    ],
)
@pytest.mark.parametrize("finished", [False, True])
def test_another_run_is_refused_and_nothing_changes(store, change, words, finished):
    if finished:
        run(store)
    before = contents(store)
    with pytest.raises(dr.CheckpointError, match=words):
        run(store, **change)
    assert contents(store) == before


def test_another_machines_rounding_is_tolerated(store):
    rounded = dr.Model(lambda x: (1 + 1e-12) * x[:, ::-1].sum(axis=1), 3) > 8
    assert run(store, rounded).status == "complete"


def test_a_finished_run_is_left_alone(tmp_path, expected):
    run(tmp_path)
    before, rows = contents(tmp_path), []
    counted = dr.Model(lambda x: rows.append(len(x)) or total(x), 3) > 8
    assert run(tmp_path, counted, seed=None, chunks=None) == expected
    assert contents(tmp_path) == before
    assert sum(rows) <= 8


@pytest.mark.parametrize("fill", [lambda path: (path / "thesis.tex").write_text("!"), zarr.group])
def test_a_folder_that_is_no_checkpoint(tmp_path, fill):
    fill(tmp_path)
    before = contents(tmp_path)
    for verb in run, dr.load:
        with pytest.raises(dr.CheckpointError, match="not a dask_rare checkpoint"):
            verb(tmp_path)
    assert contents(tmp_path) == before


def test_loading_nothing_creates_nothing(tmp_path):
    with pytest.raises(dr.CheckpointError, match="no checkpoint"):
        dr.load(tmp_path / "typo")
    assert not list(tmp_path.iterdir())


def test_a_newer_format(store):
    metadata = json.loads((store / "zarr.json").read_text())
    metadata["attributes"]["dask_rare"]["format"] += 1
    (store / "zarr.json").write_text(json.dumps(metadata))
    for verb in run, dr.load:
        with pytest.raises(dr.CheckpointError, match="newer format"):
            verb(store)


def test_of_two_runs_the_earlier_stops(tmp_path, expected):
    def intrude(result):
        if len(result.levels) == 2:
            stop_early(tmp_path, 1)

    with pytest.raises(dr.CheckpointError, match="Another run"):
        run(tmp_path, progress=intrude)
    assert len(dr.load(tmp_path).levels) == 3
    assert run(tmp_path) == expected


def test_disk_use_is_bounded(tmp_path):
    sizes = []

    def measure(result):
        sizes.append(sum(map(len, contents(tmp_path).values())))

    with pytest.warns(dr.RareWarning):
        run(tmp_path, dr.Model(total, 100) > 120, chunks=None, progress=measure)
    survivors = 300 * 100 * 8
    assert len(sizes) > 30
    assert max(sizes[:-4]) < 3 * survivors


def test_zarr_and_xarray_read_a_population(store):
    newest, level = generations(store)[-1].name, dr.load(store).levels[-1]["threshold"]
    group = zarr.open_group(store, mode="r")
    points = group[f"{newest}/population-0/point"][:]
    data = xarray.open_zarr(store, group=f"{newest}/population-0", consolidated=False)
    assert data.sizes["particle"] == 300
    assert np.array_equal(data.point, points)
    assert np.array_equal(data.score, total(points))
    assert data.score.min() >= level
    assert len(dict(group.members(max_depth=None))) > 6


def test_a_store_holds_only_strict_json_and_raw_numbers(store):
    for path, data in contents(store).items():
        if path.name == "zarr.json":
            metadata = json.loads(data, parse_constant=pytest.fail)
            assert [codec["name"] for codec in metadata.get("codecs", [])] in ([], ["bytes"])
        else:
            array = zarr.open_array(path.parent, mode="r")
            assert len(data) == np.prod(array.chunks) * array.dtype.itemsize


def test_a_moved_store_resumes(store, expected):
    assert run(shutil.move(store, store.with_name("elsewhere"))) == expected


@pytest.mark.parametrize(
    "locate",
    [
        str,
        lambda path: f"file://{path}",
        lambda path: f"memory://{path.name}",
        zarr.storage.LocalStore,
        lambda path: zarr.storage.MemoryStore(),
    ],
)
def test_kinds_of_location(tmp_path, expected, locate):
    location = stop_early(locate(tmp_path))
    assert dr.load(location).status == "running"
    assert run(location) == dr.load(location) == expected


def test_workers_that_do_not_see_the_store(two_workers):
    event = dr.Model(lambda x: pytest.fail("called"), 1) > 3
    with dask.config.set(scheduler=two_workers), pytest.raises(dr.CheckpointError, match="not see"):
        run("memory://only-the-driver", event)


def test_credentials_are_not_shown():
    with pytest.raises(dr.CheckpointError) as caught:
        dr.load("no-such-protocol://me:hunter2@bucket/run?token=hunter2")
    assert "bucket/run" in str(caught.value)
    assert "hunter2" not in str(caught.value)
