"""Real worker processes: shipping models to them, and losing them."""

import importlib
import logging
import os
import signal
import sys
import threading
from contextlib import suppress

import dask
import numpy as np
import pytest
from dask.utils import key_split
from distributed import get_task_stream
from scipy import stats

import dask_rare as dr
from dask_rare.engine.scheduler import Scheduler
from tests.conftest import start_client

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

METHOD = dr.Splitting(1200)


def same_on(client, event):
    with dask.config.set(scheduler=client):
        remote = dr.estimate(event, METHOD, seed=0, chunks=300)
    return remote == dr.estimate(event, METHOD, seed=0, chunks=300)


@pytest.mark.parametrize("is_lost", [False, True])
def test_reports_need_no_tasks_unless_they_are_lost(two_workers, monkeypatch, is_lost):
    event, on_holders = dr.Model(lambda x: x[:, 0], 1) > 3, Scheduler.on_holders
    if is_lost:
        monkeypatch.setattr(Scheduler, "on_holders", lambda *given: [*on_holders(*given)][1:])
    with dask.config.set(scheduler=two_workers), get_task_stream(two_workers) as stream:
        result = dr.estimate(event, METHOD, seed=0, chunks=100)
    assert result == dr.estimate(event, METHOD, seed=0, chunks=100)
    assert any(key_split(task["key"]) == "select" for task in stream.data) == is_lost


def test_modules_that_workers_cannot_import_travel_by_value(two_workers, tmp_path, monkeypatch):
    (tmp_path / "local_gain.py").write_text("class Gain:\n    factor = 2.0\n")
    (tmp_path / "local_model.py").write_text(
        "import local_gain\ndef score(x):\n    return local_gain.Gain.factor * x[:, 0]\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert same_on(two_workers, dr.Model(importlib.import_module("local_model").score, 1) > 7)


def test_a_large_model(two_workers):
    table = np.linspace(1, 2, 200_000)
    assert same_on(two_workers, dr.Model(lambda x: table[-1] * x[:, 0], 1) > 7)


def test_a_model_that_cannot_be_pickled(two_workers):
    lock = threading.Lock()
    event = dr.Model(lambda x: lock and x[:, 0], 1) > 3
    assert dr.estimate(event, METHOD, seed=0).status == "complete"
    with pytest.raises(dr.ModelError, match=r"cannot be sent.*lock"):
        same_on(two_workers, event)


def test_a_package_that_workers_lack_is_an_error_not_a_hang(two_workers, tmp_path, monkeypatch):
    (folder := tmp_path / "site-packages").mkdir()
    (folder / "only_here.py").write_text("def score(x):\n    return x[:, 0]\n")
    monkeypatch.syspath_prepend(folder)
    with pytest.raises(dr.ModelError, match=r"cannot load.*only_here"):
        same_on(two_workers, dr.Model(importlib.import_module("only_here").score, 1) > 3)
    del sys.modules["only_here"]


def test_an_exception_that_cannot_be_pickled_still_shows_its_frames(two_workers):
    def score(x):
        raise RuntimeError("bad mesh", threading.Lock())

    with pytest.raises(dr.ModelError, match="bad mesh") as caught:
        same_on(two_workers, dr.Model(score, 1) > 3)
    assert f'File "{__file__}"' in caught.value.frames
    assert 'raise RuntimeError("bad mesh"' in caught.value.frames


@pytest.mark.parametrize(
    "levels", [15, pytest.param(220, marks=[pytest.mark.slow, pytest.mark.study])]
)
def test_the_task_count_stays_flat_with_a_checkpoint(two_workers, tmp_path, levels):
    counts = []

    def count(result):
        counts.append(
            two_workers.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
        )

    event = dr.Model(lambda x: x[:, 0], 1) > stats.norm.isf(0.9 ** (1.3 * levels))
    method = dr.Splitting(400, keep=0.9)
    with dask.config.set(scheduler=two_workers):
        dr.estimate(event, method, seed=0, chunks=200, checkpoint=tmp_path, progress=count)
    assert len(counts) > levels
    assert max(counts) <= 30


def logged(folder):
    """A model that notes every row that it scores, and kills the workers that it is told to."""

    def score(x):
        with open(folder / "rows", "ab") as file:
            file.write(b"." * len(x))
        with suppress(FileNotFoundError):
            order = (folder / "doomed").rename(folder / f"taken-by-{os.getpid()}")
            others = set(map(int, order.read_text().split())) - {os.getpid()}
            for pid in (*others, os.getpid()):
                os.kill(pid, signal.SIGKILL)
        return x[:, 0]

    return dr.Model(score, 1) > 5


@pytest.mark.parametrize(
    "saved",
    [True, False],
    ids=["checkpoint", "no checkpoint"],
)
@pytest.mark.slow
def test_workers_die_in_mid_level(tmp_path, saved):
    """One, and later all. Their nannies start new ones."""
    event = logged(tmp_path)
    options = {
        "method": METHOD,
        "seed": 0,
        "chunks": 300 if saved else 100,
    }  # 12 blocks post receipts

    def strike(result):
        if len(result.levels) in (2, 5):
            client.wait_for_workers(2)
            everyone = client.run(os.getpid).values() if len(result.levels) == 5 else ()
            (tmp_path / "doomed").write_text(" ".join(map(str, everyone)))

    # A nanny pickles the configuration for its new worker, so that cannot hold the client itself.
    patient = {"distributed.deploy.lost-worker-timeout": "1h"}  # a busy machine restarts slowly
    current = dask.config.set(patient, scheduler="distributed")
    with (client := start_client(2)).cluster, client, client.as_current(), current:
        first = set(client.run(os.getpid).values())
        checkpoint = tmp_path / "run" if saved else None
        result = dr.estimate(event, **options, checkpoint=checkpoint, progress=strike)
        assert not first & set(client.run(os.getpid).values())
    assert len(list(tmp_path.glob("taken-by-*"))) == 2
    redone = (tmp_path / "rows").stat().st_size - result.calls
    assert result == dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 5, **options)
    assert 0 < redone <= (2 * METHOD.n if saved else 2 * result.calls)


@pytest.mark.slow
def test_a_run_without_workers_says_so_and_goes_on_when_one_joins():
    said = []

    class Rescue(logging.Handler):
        def emit(self, record):
            said.append(record.getMessage())
            client.cluster.scale(1)

    logger, rescue = logging.getLogger("dask_rare"), Rescue()
    logger.addHandler(rescue)
    try:
        with (client := start_client(0)).cluster, client, client.as_current():
            assert same_on("distributed", dr.Model(lambda x: x[:, 0], 1) > 3)
    finally:
        logger.removeHandler(rescue)
    assert said == ["The cluster has no workers. Waiting for one to join."]
