"""Real signals to real drivers."""

import json
import os
import random
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress

import psutil
import pytest

import dask_rare as dr
from dask_rare.cli.targets import resolve

MODEL = """
import os, time
import dask_rare as dr

def score(x):
    with open(os.path.join(os.path.dirname(__file__), "rows"), "ab") as file:
        file.write(b"." * len(x))
    if "NOISY" in os.environ:
        os.write(1, b"a solver's own output")
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return x.sum(axis=1)

event = dr.Model(score, 4) > 24
"""
N = 4000
OPTIONS = f"--method splitting --n {N} --seed 7 --chunks 1000 --checkpoint run.zarr --json"


@pytest.fixture
def start(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "rows").touch()
    started = []

    def start(workers, pause=0.0):
        command = [sys.executable, "-m", "dask_rare", "run", "model.py:event", *OPTIONS.split()]
        process = subprocess.Popen(
            command + (["--workers", str(workers)] if workers else []),
            cwd=tmp_path,
            env=os.environ | {"PAUSE": str(pause)},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


def wait_until(condition, pause=0.001, driver=None):
    deadline = time.monotonic() + 120
    while not condition():
        assert driver is None or driver.poll() is None, driver.communicate()
        assert time.monotonic() < deadline
        time.sleep(pause)


def newest(folder):
    return max((int(path.name.split("-")[1]) for path in folder.glob("run.zarr/gen*")), default=0)


def rows(folder):
    return (folder / "rows").stat().st_size


def unbroken(folder):
    event, _ = resolve(f"{folder}/model.py:event")
    with pytest.warns(dr.RareWarning):
        return dr.estimate(event, dr.Splitting(N), seed=7, chunks=1000).to_dict()


def assert_all_gone(processes):
    def gone(process):
        with suppress(psutil.NoSuchProcess):
            return process.status() == psutil.STATUS_ZOMBIE
        return True

    wait_until(lambda: all(map(gone, processes)), 0.05)


@pytest.mark.parametrize(
    "sittings",
    [[0, 0], pytest.param([2, 1, 3, 0], marks=pytest.mark.slow)],
    ids=["no cluster", "changing clusters"],
)
def test_sigkill_again_and_again(start, tmp_path, sittings):
    rng, torn = random.Random(0), 0
    for sitting, workers in enumerate(sittings):
        goal, process = newest(tmp_path) + 2, start(workers, 0.001)
        wait_until(lambda: newest(tmp_path) >= goal - 1, driver=process)  # noqa: B023
        children = psutil.Process(process.pid).children(recursive=True)
        wait_until(lambda: newest(tmp_path) >= goal, 0, process)  # noqa: B023
        time.sleep(sitting % 2 * rng.uniform(0, 0.1))  # at once: a generation is half written
        process.kill()
        assert process.wait() == -signal.SIGKILL
        assert_all_gone(children)
        torn += not all((path / "zarr.json").exists() for path in tmp_path.glob("run.zarr/gen*"))
        assert dr.load(tmp_path / "run.zarr").status == "running"
    result = json.loads(start(sittings[0]).communicate()[0])
    assert torn
    assert rows(tmp_path) - result["calls"] <= len(sittings) * (N + 8)
    assert result == unbroken(tmp_path)


@pytest.mark.parametrize(
    ("number", "workers"),
    [
        (signal.SIGINT, 2),
        pytest.param(signal.SIGTERM, 2, marks=pytest.mark.slow),
        (signal.SIGINT, 0),
        (signal.SIGTERM, 0),
    ],
)
def test_a_polite_signal(start, tmp_path, number, workers):
    """On workers the model is stuck in a call that outlasts the test."""
    process = start(workers, 1000 if workers else 0.3)
    wait_until(lambda: rows(tmp_path) > (0 if workers else N), driver=process)
    children = psutil.Process(process.pid).children(recursive=True)
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    output, errors = process.communicate(timeout=60)
    assert (process.returncode, output) == (128 + number, "")
    link = r"Dashboard: http://127\.0\.0\.1:\d+/rare\n" * bool(workers)
    assert re.fullmatch(
        link + "Stopped. To resume, run again with the checkpoint run.zarr.\n", errors
    )
    assert_all_gone(children)
    assert dr.load(tmp_path / "run.zarr").calls == (0 if workers else N)


@pytest.mark.slow
def test_two_drivers_at_once(start, tmp_path, monkeypatch):
    monkeypatch.setenv("NOISY", "1")
    first = start(0, 0.1)
    wait_until(lambda: newest(tmp_path) >= 1, driver=first)
    output, _ = start(0).communicate()
    assert "Another run has taken over" in first.communicate()[1]
    assert first.returncode == 1
    assert json.loads(output) == dr.load(tmp_path / "run.zarr").to_dict() == unbroken(tmp_path)
