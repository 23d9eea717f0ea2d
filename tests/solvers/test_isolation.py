"""Crashes, hangs and signals, with real processes."""

import ctypes
import os
import signal
import subprocess
import sys
import threading
import time

import dask
import numpy as np
import psutil
import pytest

import dask_rare as dr
from tests.solvers.tools import command_line, is_gone, start, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

MISHAPS = {
    "signal 11 .SIGSEGV": lambda: ctypes.string_at(0),
    "exited with code 3": lambda: os._exit(3),
    "exited with code 0": lambda: sys.exit(None),
    "raised KeyError": lambda: {}["mesh"],
    "timed out after 1.5 s": lambda: ctypes.PyDLL(None).sleep(600),  # which holds the GIL
}


def plain(model, n=12):
    return dr.estimate(model > 0, dr.MonteCarlo(n), seed=1)


@pytest.fixture(autouse=True)
def no_child_is_left():
    before = set(psutil.Process().children())
    yield
    left = set(psutil.Process().children()) - before
    assert not [child for child in left if "multiprocessing" not in " ".join(child.cmdline())]


def failing_once(mishap, **options):
    seen = []
    plain(dr.Model(lambda x: seen.append(x[0]) or x[0], 1, vectorized=False))
    bad = seen[5]
    model = dr.Model(lambda x: mishap() if x[0] == bad else x[0], 1, vectorized=False, **options)
    return model, float(bad)


@pytest.mark.parametrize("text", MISHAPS)
def test_a_mishap_is_one_failed_point(text, tmp_path):
    options = {"timeout": 1.5} if "timed" in text else {"isolated": True}
    model, bad = failing_once(MISHAPS[text], **options)
    with pytest.raises(dr.ModelError, match=rf"(?s){text}.*x=\[{bad!r}\]") as raised:
        plain(model)
    assert ("mesh" in raised.value.frames) == ("KeyError" in text)
    model, _ = failing_once(MISHAPS[text], on_failure="safe", log=tmp_path / "log", **options)
    assert (
        plain(model).failures == dr.load_calls(tmp_path / "log").error.str.contains(text).sum() == 1
    )


def test_a_crash_in_a_batch_is_traced_to_its_row():
    def score(x):
        return os.abort() if (x == bad).any() else x[:, 0]

    bad = failing_once(None)[1]
    assert plain(dr.Model(score, 1, isolated=True, on_failure="safe")).failures == 1


@pytest.mark.parametrize(
    "scheduler", ["threads", pytest.param("two_workers", marks=pytest.mark.slow)]
)
def test_children_are_reused_and_need_no_thread_safety(tally, request, scheduler):
    shared = {}

    def score(x):
        shared["x"] = x[0]
        tally(os.getpid())
        time.sleep(0.002)
        return shared["x"]

    scheduler = request.getfixturevalue(scheduler) if "_" in scheduler else scheduler
    with dask.config.set(scheduler=scheduler, num_workers=2):
        result = plain(dr.Model(score, 1, vectorized=False, isolated=True), 300)
    assert result == plain(dr.Model(lambda x: x[0], 1, vectorized=False), 300)
    children = set(tally.notes())
    assert len(children) <= 2 and str(os.getpid()) not in children and all(map(is_gone, children))


def test_a_timeout_kills_what_the_call_started(tally):
    def score(x):
        for apart in (False, True):
            tally(subprocess.Popen(["sleep", "600"], start_new_session=apart).pid)
        time.sleep(600)

    assert plain(dr.Model(score, 1, vectorized=False, timeout=1, on_failure="safe"), 1).failures
    wait_until(lambda: len(tally) == 2 and all(map(is_gone, tally.notes())), 5)


def test_what_cannot_cross_to_a_child_is_no_failed_point():
    lock, options = threading.Lock(), {"vectorized": False, "isolated": True, "on_failure": "safe"}
    with pytest.raises(dr.ModelError, match="cannot be sent"):
        plain(dr.Model(lambda x: lock and x[0], 1, **options))
    with pytest.raises(dr.ModelError, match="cannot leave its process"):
        plain(dr.Model(lambda x: threading.Lock(), 1, **options))


MODEL = """
import ctypes, os, subprocess, time
import dask_rare as dr

TALLY = os.path.join(os.path.dirname(__file__), "tally")

def hang(x):
    solver = subprocess.Popen(["sleep", "600"])
    with open(TALLY, "a") as file:
        file.write(f"{solver.pid}\\n")
    solver.wait()
    time.sleep(600)

def crash(x):
    time.sleep(0.05)
    return ctypes.string_at(0) if x[0] > 1 else x[0]

plain = dr.Model(hang, 1, vectorized=False) > 0
isolated = dr.Model(hang, 1, vectorized=False, isolated=True) > 0
sleeper = dr.Command(["sh", "-c", f"echo $$ >> {TALLY}; exec sleep 600", "{{0}}"], "(.)")
program = dr.Model(sleeper, 1) > 0
crashing = dr.Model(crash, 1, vectorized=False) > 0

if __name__ == "__main__":
    score = lambda x: open(TALLY, "a").write("0\\n") and time.sleep(600)
    dr.estimate(dr.Model(score, 1, vectorized=False) > 0)
"""
slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("line", "number"),
    [
        ("plain", signal.SIGTERM),
        ("isolated", signal.SIGKILL),
        ("program", signal.SIGKILL),
        pytest.param("isolated", signal.SIGINT, marks=slow),
        pytest.param("plain --workers 2", signal.SIGINT, marks=slow),
        pytest.param("isolated --workers 2", signal.SIGTERM, marks=slow),
        pytest.param("program --workers 2", signal.SIGKILL, marks=slow),
    ],
)
def test_however_a_run_ends_no_solver_is_left(tally, tmp_path, line, number):
    (tmp_path / "model.py").write_text(MODEL)
    with command_line(tmp_path, f"run model.py:{line}", DASK_NUM_WORKERS="2") as process:
        try:
            wait_until(lambda: len(tally) >= 2)
            family = [child.pid for child in psutil.Process(process.pid).children(recursive=True)]
            process.send_signal(number)
            assert process.wait(30) == (-number if number == signal.SIGKILL else 128 + number)
            wait_until(lambda: all(map(is_gone, family + tally.notes())), 30)
        finally:
            process.kill()


def test_a_hung_call_does_not_outlast_sigterm_in_a_script(tally, tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    with start(tmp_path, "model.py") as process:
        try:
            wait_until(lambda: len(tally))
            process.terminate()
            assert process.wait(30) == 143
        finally:
            process.kill()


def test_a_signal_inside_a_call_is_no_failed_point():
    def score(x):
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(5)

    with pytest.raises(SystemExit, match="143"):
        plain(dr.Model(score, 1, vectorized=False, on_failure="safe"))


@slow
def test_a_dead_worker_names_the_signal_the_point_and_the_option(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    line = "run model.py:crashing --method monte-carlo --n 12 --seed 1 --workers 2"
    process = command_line(tmp_path, line, DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES="1")
    message = process.communicate()[1]
    assert process.returncode == 1 and "SIGSEGV" in message and "isolated=True" in message
    assert np.float64(message.split("x=[")[1].split("]")[0]) > 1
