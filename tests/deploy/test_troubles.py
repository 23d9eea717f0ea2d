"""Clusters that are set up wrongly, or have no workers, end a run with one clear error."""

import os
import sys

import dask
import pytest

import dask_rare as dr
from dask_rare.engine.journal import Journal
from tests.conftest import start_client
from tests.storage.test_checkpoint import run, stop_early


def test_max_time_ends_the_wait_for_workers(tmp_path):
    with (
        (client := start_client(0)).cluster,
        client,
        dask.config.set(scheduler=client),
        pytest.raises(dr.RareError, match="max_time has passed, and the cluster has no workers"),
    ):
        run(tmp_path, max_time=1.5)
    assert run(tmp_path) == run(None)


def test_so_does_the_timeout_of_the_scheduler():
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "200ms"}),
        (client := start_client(0)).cluster,
        client,
        dask.config.set(scheduler=client),
        pytest.raises(dr.RareError, match=r"no workers for 0\.2 s"),
    ):
        run(None)


def test_a_worker_without_the_package(one_worker):
    def hide():
        sys.modules["hidden"], sys.modules["dask_rare"] = __import__("dask_rare"), None

    def restore():
        sys.modules["dask_rare"] = sys.modules.pop("hidden")

    one_worker.run(hide)
    try:
        refused = pytest.raises(dr.RareError, match=r"worker at .* without dask_rare")
        with dask.config.set(scheduler=one_worker), refused:
            run(None)
    finally:
        one_worker.run(restore)


def test_a_worker_with_another_version(one_worker, monkeypatch):
    monkeypatch.setattr(dr, "__version__", "0.0.1")
    refused = pytest.raises(dr.RareError, match=r"worker at .* It needs .* dask_rare 0\.0\.1")
    with dask.config.set(scheduler=one_worker), refused:
        run(None)


@pytest.mark.skipif(not os.path.exists("/proc/self/cwd"), reason="needs Linux")
@pytest.mark.parametrize("resumed", [False, True])
def test_a_late_worker_that_does_not_see_the_checkpoint(one_worker, tmp_path, monkeypatch, resumed):
    monkeypatch.chdir(tmp_path)
    path = "/proc/self/cwd/run.zarr"  # another folder in each process, as on a node's own disk
    if resumed:
        stop_early(path)
    monkeypatch.setattr(Journal, "_require_shared", lambda *_: None)  # it was not there to be asked
    refused = pytest.raises(dr.CheckpointError, match="does not see the checkpoint")
    with dask.config.set(scheduler=one_worker), refused:
        run(path)
    assert run(path) == run(None)
