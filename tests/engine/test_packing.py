"""Models that load a mesh or a library once reach workers that have none of their files."""

import ctypes.util
import importlib
import os
import pickle
import sys

import dask
import pytest
from click.testing import CliRunner

import dask_rare as dr
from dask_rare.cli.commands import main
from dask_rare.engine import payload

CACHED = """
import functools, os

@functools.cache
def mesh(depth=2):
    if depth:
        return mesh(depth - 1)
    with open({loads!r}, "a") as file:
        print(os.getpid(), file=file)
    return 1.0

def gain():
    return mesh()
"""
LIBRARY = """
import ctypes, os

with open({loads!r}, "a") as file:
    print(os.getpid(), file=file)
libm = ctypes.CDLL({libm!r})
libm.cos.argtypes, libm.cos.restype = [ctypes.c_double], ctypes.c_double
ANGLE = 0

def gain():
    return libm.cos(ANGLE)
"""
OPTIONS = {"method": dr.MonteCarlo(400), "seed": 1, "chunks": 100}


@pytest.fixture
def write(tmp_path, monkeypatch):
    def write(name, text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text := text.format(**fields))
        importlib.invalidate_caches()
        return text

    fields = {"loads": str(tmp_path / "loads"), "libm": ctypes.util.find_library("m")}
    monkeypatch.syspath_prepend(tmp_path)
    yield write
    for name in [name for name in sys.modules if name.startswith(("own_", "dask_rare_model_"))]:
        del sys.modules[name]


def on(client, event):
    with dask.config.set(scheduler=client):
        return dr.estimate(event, **OPTIONS)


@pytest.mark.parametrize("text", [CACHED, LIBRARY], ids=["cache", "ctypes"])
def test_a_file_on_the_command_line(two_workers, write, tmp_path, text):
    write("own_helper.py", "def first(x):\n    return x[:, 0]\n")
    event = "event = dr.Model(lambda x: gain() * own_helper.first(x), 1) > 1\n"
    write("model.py", f"{text}\nimport dask_rare as dr, own_helper\n{event}")
    line = f"run {tmp_path}/model.py:event --method splitting --n 400 --chunks 100 --seed 1 --json"
    remote = CliRunner().invoke(main, f"{line} --scheduler {two_workers.scheduler.address}")
    assert remote.exit_code == 0, remote.output
    loads = [int(pid) for pid in (tmp_path / "loads").read_text().split()]
    assert len(loads) == len(set(loads))
    assert set(loads) - {os.getpid()}
    assert remote.stdout == CliRunner().invoke(main, line).stdout


def test_workers_follow_a_package_as_it_changes(two_workers, write):
    write("own_package/solver.py", LIBRARY)
    results = []
    for factor, angle in (1, 0), (1, 1), (1.5, 1):
        text = f"from .solver import gain\ndef score(x):\n    return {factor} * gain() * x[:, 0]\n"
        write("own_package/model.py", text)
        sys.modules.pop("own_package.model", None)
        event = dr.Model(importlib.import_module("own_package.model").score, 1) > 0.5
        sys.modules["own_package.solver"].ANGLE = angle
        results.append(on(two_workers, event).value)
        assert results[-1] == on("sync", event).value
    assert len(set(results)) == 3


def test_a_module_that_the_workers_have_set_up_is_used(one_worker, write, tmp_path):
    write("own_set_up.py", f"{LIBRARY}\ndef score(x):\n    return gain() * x[:, 0]\n")

    def set_up():
        sys.path.append(str(tmp_path))
        importlib.import_module("own_set_up").ANGLE = 3.141592653589793
        sys.path.pop()

    one_worker.run(set_up)
    event = dr.Model(importlib.import_module("own_set_up").score, 1) > 1
    assert on(one_worker, event).value == on("sync", dr.Model(lambda x: -x[:, 0], 1) > 1).value


@pytest.mark.slow
def test_a_worker_hands_the_source_on_to_an_isolated_child(one_worker, write):
    write("own_model.py", f"{LIBRARY}\ndef score(x):\n    return gain() * x[:, 0]\n")
    score = importlib.import_module("own_model").score
    isolated = on(one_worker, dr.Model(score, 1, isolated=True) > 1)
    assert isolated.value == on("sync", dr.Model(score, 1) > 1).value


def test_a_file_that_starts_a_run_as_it_is_loaded(one_worker, write):
    start = "dr.estimate(event, dr.MonteCarlo(100), seed=1)"
    event = "event = dr.Model(lambda x: gain() * x[:, 0], 1) > 0"
    write("own_model.py", f"{LIBRARY}\nimport dask_rare as dr\n{event}\n{start}\n")
    with pytest.raises(dr.ModelError, match="starts a run as it is loaded"):
        on(one_worker, importlib.import_module("own_model").event)


def in_a_notebook(text):
    exec(f"{text}\ndef score(x):\n    return gain() * x[:, 0]", cell := {"__name__": "__main__"})
    return dr.Model(cell["score"], 1) > 1


def test_a_notebook_sends_its_caches_and_names_what_cannot_travel(two_workers, write):
    event = in_a_notebook(write("cell", CACHED))
    assert on(two_workers, event) == on("sync", event)
    with pytest.raises(dr.ModelError, match="gain uses 'libm', of type CDLL"):
        on(two_workers, in_a_notebook(write("cell", LIBRARY)))


def test_many_runs_at_once_do_not_load_their_models_for_every_task(monkeypatch):
    loads = []
    monkeypatch.setattr(payload, "_kept", {})
    monkeypatch.setattr(payload, "_unpack", loads.append)
    sent = [pickle.loads(pickle.dumps(payload.Payload(x, lasting=True))) for x in range(60)]
    for model in sent[:30]:
        model.open()
    assert len(payload._kept) == 8
    for model in sent[30:] * 5:
        model.open()
    assert max(map(loads.count, loads)) == 2
