"""Scalar calls as tasks of their own, and what the display shows of them."""

import os
import threading
import time

import dask
import numpy as np
import pytest
from distributed import Client

import dask_rare as dr
from dask_rare.display import live
from dask_rare.engine import loop, waves
from tests.conftest import start_client

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")


def scalar(score, dim=2, **options):
    return dr.Model(score, dim, vectorized=False, **options)


def threads(count):
    return dask.config.set(scheduler="threads", num_workers=count)


@pytest.mark.parametrize(
    "method",
    [
        dr.Auto(),
        dr.Splitting(100),
        dr.LastParticle(10, moves=3),
        dr.CrossEntropy(),
        dr.DirectionalStratification(),
    ],
    ids=lambda method: type(method).__name__,
)
def test_waves_change_no_bits(method, monkeypatch, tmp_path):
    a = scalar(lambda x: (x[0], np.nan if x[1] < -2 else x[1]), on_failure="event")
    event = (a[0] > 2) | (a[1] > 3) | (scalar(np.sum) > 4) | (dr.Model(lambda x: x[:, 0], 2) < -3)
    calls = 60 if isinstance(method, dr.Auto) else 700
    alone = dr.estimate(event, method, max_calls=calls, seed=1)
    monkeypatch.setattr(waves, "_SLOW_SECONDS", 0.0)
    with threads(20):
        assert dr.estimate(event, method, max_calls=calls, seed=1, checkpoint=tmp_path) == alone


@pytest.mark.parametrize("method", [dr.MonteCarlo(300), dr.Splitting(300, keep=0.5)])
def test_every_thread_gets_a_call(method):
    everyone = threading.Barrier(50, timeout=60)  # each round is a multiple of 50 calls

    def score(x):
        everyone.wait()
        time.sleep(0.03)
        return x[0]

    with threads(50):
        assert dr.estimate(scalar(score) > 0.5, method, seed=1).calls >= 300


def test_a_slow_call_holds_up_only_itself():
    ended, others_have_ended = [], threading.Event()

    def score(x):
        ended.append(mine := object())
        if len(ended) == 200:
            others_have_ended.set()
        assert mine is not ended[0] or others_have_ended.wait(60)
        return x[0]

    with threads(2):
        assert dr.estimate(scalar(score) > 1, dr.MonteCarlo(200), seed=1).calls == 200


@pytest.mark.parametrize("slow_seconds", [0.0, 10.0])
def test_tasks_are_bounded_and_quick_calls_share_them(monkeypatch, slow_seconds):
    monkeypatch.setattr(waves, "MOST_TASKS", 500 if slow_seconds == 0 else 10_000)
    monkeypatch.setattr(waves, "_SLOW_SECONDS", slow_seconds)
    monkeypatch.setattr(waves, "_PROBE_SECONDS", 60.0)
    tasks, call = [], waves._call
    monkeypatch.setattr(waves, "_call", lambda *arguments: tasks.append(1) or call(*arguments))
    with threads(2):
        dr.estimate(scalar(np.sum) > 1, dr.MonteCarlo(5000), seed=1)
    assert len(tasks) == 500 if slow_seconds == 0 else 4 < len(tasks) < 100


def test_max_time_cuts_a_wave_short_and_the_log_keeps_it(tally, tmp_path):
    def run(pause, **goal):
        event = scalar(lambda x: tally() or time.sleep(pause) or x[0]) > 1
        with threads(2):
            return dr.estimate(
                event, dr.MonteCarlo(20), seed=1, checkpoint=tmp_path / "run", **goal
            )

    cut = run(0.5, max_time=2)
    assert cut.status == "budget" and cut.calls == len(tally) < 20
    assert run(0).reused == cut.calls


def test_licences_are_resources(tally):
    def score(x):
        tally(1)
        time.sleep(0.03)
        tally(-1)
        return x[0]

    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    options = {"n_workers": 1, "threads_per_worker": 8, "resources": {"licence": 2}, **where}
    with (
        Client(processes=False, worker_dashboard_address="127.0.0.1:0", **options) as client,
        dask.config.set(scheduler=client),
        dask.annotate(resources={"licence": 1}),
    ):
        dr.estimate(scalar(score) > 1.5, dr.Splitting(40, keep=0.25), seed=1)
    assert np.cumsum([*map(int, tally.notes())]).max() == 2


@pytest.mark.slow
def test_a_dead_worker_takes_no_finished_call_along(tally):
    def score(x):
        tally(x[0])
        time.sleep(0.05)
        return os._exit(1) if len(tally) == 60 else x[0]

    client = start_client(2)  # in Dask's settings, it would keep a worker from restarting
    with client.cluster, client, client.as_current(), dask.config.set(scheduler="distributed"):
        assert dr.estimate(scalar(score) > 1, dr.MonteCarlo(100), seed=1).calls == 100
    assert 100 < len(tally) <= 105


@pytest.mark.parametrize("scheduler", ["threads", "two_workers"])
def test_the_display_follows_the_calls(monkeypatch, request, tally, tmp_path, scheduler):
    lines, seen = [], tmp_path / "seen"

    def update(self, shot):
        lines.append(shot.line())
        if shot.calls == 19 and shot.longest >= 1:
            seen.touch()

    def score(x):
        tally(x[0])
        while tally.notes()[0] == str(x[0]) and not seen.exists():
            time.sleep(0.02)
        return np.nan if tally.notes()[1:2] == [str(x[0])] else x[0]

    monkeypatch.setattr(live.Line, "update", update)
    monkeypatch.setattr(loop, "_REPORT_SECONDS", 0.1)
    scheduler = request.getfixturevalue(scheduler) if "_" in scheduler else scheduler
    with dask.config.set(scheduler=scheduler, num_workers=2):
        dr.estimate(scalar(score, on_failure="safe") > 1, dr.MonteCarlo(20), progress=True)
    assert any("19 calls, 1 failed, longest " in line for line in lines)
    assert "20 calls, 1 failed, " in lines[-1] and "longest" not in lines[-1]


def test_a_large_model_reaches_the_tasks_of_a_wave(two_workers):
    table = np.linspace(0, 1, 50_000)
    event = scalar(lambda x: x[0] + table[-1]) > 1
    with dask.config.set(scheduler=two_workers):
        spread = dr.estimate(event, dr.MonteCarlo(400), seed=1)
    assert spread == dr.estimate(event, dr.MonteCarlo(400), seed=1)
