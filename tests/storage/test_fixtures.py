"""Stores of released formats open whole."""

import json
import shutil

import pytest

import dask_rare as dr
from dask_rare.storage.upgrade import FORMAT
from tests.fixtures import FOLDER, RUNS, TRUTH, record_fields
from tests.harness import assert_agrees

STORES = sorted(FOLDER.glob("format-*/*.zarr"))


def test_this_format_has_its_fixtures():
    assert FOLDER / f"format-{FORMAT}" / "splitting-unfinished.zarr" in STORES


def test_the_records_of_this_format_have_not_changed_without_an_upgrade():
    """Also those that no store here holds: none may lose a field, or need a new one."""
    now = record_fields()
    for name, stored in json.loads((FOLDER / f"format-{FORMAT}/records.json").read_text()).items():
        needed = {field for field, is_needed in now[name].items() if is_needed}
        assert needed <= set(stored.split()) <= set(now[name]), name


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
