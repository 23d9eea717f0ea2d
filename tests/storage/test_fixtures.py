"""Stores of released formats open whole."""

import json
import shutil

import pytest

import dask_rare as dr
from tests.fixtures import FOLDER, RUNS, TRUTH
from tests.harness import assert_agrees

STORES = sorted(FOLDER.glob("format-*/*.zarr"))


@pytest.mark.filterwarnings("ignore:Only about")
@pytest.mark.parametrize("store", STORES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_store_loads_as_written_and_resumes(store, tmp_path):
    written = json.loads((store.parent / "written.json").read_text())[store.name]
    name, _, stage = store.stem.rpartition("-")
    loaded = dr.load(store)
    assert loaded.status == written.pop("status")
    for key, value in written.items():
        assert loaded.to_dict()[key] == pytest.approx(value, rel=1e-9, abs=0)
    assert (loaded.status == "running") == (stage == "unfinished")

    event, options, _ = RUNS[name]
    result = dr.estimate(event, **options, checkpoint=shutil.copytree(store, tmp_path / "copy"))
    assert_agrees(result, TRUTH[event], 0.5)
    assert not any("previous generation" in message for message in result.warnings)
    assert result == loaded if stage == "finished" else result.calls > loaded.calls > 0
