"""The ways in which Dask's users set up a scheduler, and run things on it."""

import asyncio
import ctypes
import sys
import time
from types import SimpleNamespace

import dask
import pytest
from distributed import Client, LocalCluster

import dask_rare as dr
from dask_rare.cli.cluster import local_cluster
from dask_rare.engine import scheduler
from tests.conftest import start_client

HERE = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "worker_dashboard_address": "127.0.0.1:0",
    "protocol": "tcp",
    "processes": False,
    "n_workers": 1,
    "threads_per_worker": 1,
}
EVENT = dr.Model(lambda x: x[:, 0], 1) > 1
OPTIONS = {"method": dr.Splitting(400), "seed": 1, "chunks": 200}


def on(client, event=EVENT, **options):
    with dask.config.set(scheduler=client):
        return dr.estimate(event, **(OPTIONS | options))


@pytest.mark.parametrize("vectorized", [True, False])
def test_more_runs_inside_tasks_than_there_are_threads(two_workers, vectorized):
    options = OPTIONS if vectorized else {"method": dr.MonteCarlo(20), "seed": 1}

    def study(threshold):
        model = dr.Model(lambda x: x[..., 0], 1, vectorized=vectorized)
        return dr.estimate(model > threshold, **options)

    def use_the_cluster():  # whatever setting the workers were started under
        dask.config.set(scheduler=None)

    two_workers.run(use_the_cluster)
    thresholds = [-0.5, -0.2, 0.0, 0.2, 0.5]
    futures = two_workers.map(study, thresholds, pure=False)
    assert [future.result(120) for future in futures] == [*map(study, thresholds)]


def test_a_clients_get_as_the_scheduler(two_workers):
    assert on(two_workers.get) == on("sync")
    with dask.config.set(scheduler=two_workers.get):
        assert scheduler.Scheduler().threads() == 2


def test_an_asynchronous_client_is_refused_with_advice_that_works():
    async def main():
        async with Client(asynchronous=True, **HERE) as client:
            with pytest.raises(dr.RareError, match=r"asynchronous.*asyncio\.to_thread"):
                dr.estimate(EVENT, **OPTIONS)
            return client, await asyncio.to_thread(dr.estimate, EVENT, **OPTIONS)

    client, result = asyncio.run(main())
    assert result == on("sync")
    with pytest.raises(dr.RareError, match="client is closed"):
        on(client)


def test_a_cluster_is_judged_by_the_memory_that_it_can_get():
    def start(client, n):
        def stop(result):
            raise InterruptedError

        on(client, method=dr.Splitting(n), chunks=None, progress=stop)

    large = 2 * scheduler.MEMORY_LIMIT // 24
    with LocalCluster(**HERE) as cluster, Client(cluster, set_as_default=False) as client:
        with pytest.raises(ValueError, match="the cluster's workers have"):
            start(client, large)
        with (
            Client(cluster.scheduler_address, set_as_default=False) as remote,
            pytest.warns(dr.RareWarning, match="unless more workers are to come"),
            pytest.raises(InterruptedError),
        ):
            start(remote, large)
        cluster.adapt(minimum=1, maximum=3, interval="1h")
        with pytest.raises(InterruptedError):
            start(client, large)
        with pytest.raises(ValueError, match="the cluster's workers will have"):
            start(client, 2 * large)


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.parametrize("skew", [600, -600])
def test_a_workers_clock_does_not_shift_max_time(one_worker, skew):
    def shift(seconds):  # for our code alone: a worker's event loop does not survive a jump
        clocks = {x: lambda x=x: getattr(time, x)() + seconds for x in ("time", "monotonic")}
        for name, module in [*sys.modules.items()]:
            if name.startswith("dask_rare.") and "time" in vars(module):
                module.time = SimpleNamespace(**vars(time) | clocks) if seconds else time

    slow = dr.Model(lambda x: time.sleep(0.01) or x[0], 1, vectorized=False) > 1
    on(one_worker)
    one_worker.run(shift, skew)
    try:
        assert on(one_worker, max_time=300) == on("sync")
        assert on(one_worker, slow, max_time=0.3).calls < 200  # the first level takes 4 s
    finally:
        one_worker.run(shift, 0)


@pytest.mark.parametrize(
    ("max_time", "patience", "words"), [(0.2, 1e9, "max_time has passed"), (None, 0.1, "no task")]
)
def test_a_paused_worker_ends_the_run(monkeypatch, caplog, tmp_path, max_time, patience, words):
    monkeypatch.setattr(scheduler, "_WATCH_SECONDS", 0.05)
    monkeypatch.setattr("dask_rare.engine.watchdog._STALL_SECONDS", patience)

    def pause(result):
        while "paused" not in str(client.scheduler_info(n_workers=-1)["workers"]):
            time.sleep(0.01)

    monkeypatch.setattr("dask_rare.engine.run.Run.begin_step", pause)  # even if max_time is over
    with (
        dask.config.set({"distributed.worker.memory.spill": False}),
        Client(memory_limit="10MB", set_as_default=False, **HERE) as client,
        pytest.raises(dr.RareError, match=rf"worker at .* has paused.*{words}.*memory\.pause"),
    ):
        on(client, max_time=max_time, checkpoint=tmp_path)
    assert caplog.text.count("has paused") == 1
    monkeypatch.undo()
    assert on("sync", checkpoint=tmp_path) == on("sync")


@pytest.mark.slow
def test_our_own_cluster_outlasts_a_leak_and_has_no_ttl(monkeypatch):
    def score(x):
        vars(sys).setdefault("leaked", []).append(b"x" * 2**21)
        time.sleep(0.021)
        return x[0]

    limit = "dask_rare.cli.cluster.LocalCluster"
    monkeypatch.setattr(limit, lambda **options: LocalCluster(memory_limit="450MB", **options))
    options = {"method": dr.MonteCarlo(200), "seed": 1, "chunks": 20}
    with local_cluster(1) as client:
        first = set(client.nthreads())
        result = dr.estimate(dr.Model(score, 1, vectorized=False) > 1, **options)
        assert set(client.nthreads()) != first
        assert client.cluster.scheduler.worker_ttl is None
    assert result == on("sync", dr.Model(lambda x: x[0], 1, vectorized=False) > 1, **options)


@pytest.mark.slow
def test_a_worker_ended_for_holding_the_gil_is_no_crash(tmp_path):
    def score(x):
        (tmp_path / "holding").touch()
        ctypes.PyDLL(None).sleep(200)

    async def let_an_hour_pass(dask_scheduler):
        while not (tmp_path / "holding").exists():
            await asyncio.sleep(0.05)
        for worker in dask_scheduler.workers.values():
            worker.last_seen -= 3600
        await dask_scheduler.check_worker_ttl()

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        (client := start_client(1)).cluster,
        client,
    ):
        client.loop.add_callback(let_an_hour_pass, client.cluster.scheduler)
        with pytest.raises(dr.RareError, match=r"300 s without a heartbeat.*GIL.*worker-ttl"):
            on(client, dr.Model(score, 1) > 1)
