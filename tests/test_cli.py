import json
import subprocess
import sys
import venv
from pathlib import Path

import pytest
from click.testing import CliRunner
from scipy import stats

import dask_rare as dr
from dask_rare.cli.commands import main

MODEL = """
from scipy import stats
import dask_rare as dr

def margin(strength, load):
    print("solving")
    return strength - load

def fragile(x):
    return helper(x)

def helper(x):
    return 1 / 0

beam = dr.Model(margin, {"strength": stats.norm(20, 3), "load": stats.norm(0, 4)})
event = beam < 0
broken = dr.Model(fragile, 1) > 3
steps = [12, 6]
"""
QUICK = "--method splitting --n 1e4 --seed 1"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "typo.py").write_text("def f(:\n")
    (tmp_path / "misuse.py").write_text("import dask_rare as dr\ndr.Splitting(keep=3)\n")
    (tmp_path / "wide.py").write_text(MODEL, encoding="utf-16")
    (tmp_path / "study.ipynb").write_text('{"cells": [{"execution_count": null}]}')
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])


def invoke(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def assert_is_the_beam(output):
    result = json.loads(output)
    assert abs(result["value"] / stats.norm.sf(4) - 1) < 4 * result["rel_error"] < 1.2


def test_run_and_show():
    done = invoke(f"run model.py:event {QUICK} --checkpoint run.zarr --json")
    assert done.exit_code == 0
    assert "solving" in done.stderr
    assert_is_the_beam(done.stdout)
    assert invoke("show run.zarr --json").stdout == done.stdout
    value = f"{dr.load('run.zarr').value:.5g}"
    assert f"probability          {value}" in invoke("show run.zarr --html run.html").stdout
    assert dr.load("run.zarr")._repr_html_() in Path("run.html").read_text("utf-8")


def test_a_module_and_settings():
    done = invoke(f"run model:event {QUICK} --set levels=steps --set keep=0.2 --json")
    del sys.modules["model"]
    assert_is_the_beam(done.stdout)
    assert [round(level["threshold"]) for level in json.loads(done.stdout)["levels"]] == [12, 6, 0]


def test_an_expectation():
    done = invoke("run model.py:beam --expectation --method MonteCarlo --n 10000 --seed 0 --json")
    assert json.loads(done.stdout)["value"] == pytest.approx(20, abs=4 * 0.05)


def test_a_running_cluster(two_workers):
    line = f"run model.py:event {QUICK} --json"
    address = two_workers.scheduler.address
    assert invoke(f"{line} --scheduler {address}").stdout == invoke(line).stdout != ""


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run model.py", "model.py:event"),
        ("run nothing.py:event", "no file nothing.py"),
        ("run no.such:event", "no module"),
        ("run wide.py:event", "UTF-8"),
        ("run study.ipynb:event", "is a notebook"),
        ("run model.py:evnt", "beam, event, broken"),
        ("run model.py:beam", "a model, not an event"),
        ("run model.py:margin", "comparison"),
        ("run model.py:event --expectation", "must be a Model"),
        ("run model.py:event --method magic", "splitting"),
        ("run model.py:event --n 100", "--method"),
        ("run model.py:event --method splitting --n 1.5", "whole number"),
        ("run model.py:event --method splitting --set keep=2", "keep"),
        ("run model.py:event --method splitting --set keep", "NAME=VALUE"),
        ("run model.py:event --rel-error -1", "rel_error"),
        ("run model.py:event --workers 2 --scheduler here", "not both"),
        ("run model.py:event --checkpoint .", "not a dask_rare checkpoint"),
        ("show nothing", "no checkpoint"),
    ],
)
def test_a_mistake_gets_one_message(line, words):
    done = invoke(line)
    assert (done.exit_code > 0, done.stdout) == (True, "")
    assert words in done.stderr
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("target", "frames"),
    [
        ("model.py:broken", ["in fragile", "in helper", "ZeroDivisionError"]),
        ("typo.py:event", ['typo.py", line 1', "SyntaxError"]),
        ("misuse.py:event", ['misuse.py", line 2', "keep must be"]),
    ],
)
def test_the_users_own_frames_are_shown(target, frames):
    done = invoke(f"run {target}")
    assert done.exit_code == 1
    assert all(words in done.stderr for words in frames)
    assert str(Path(dr.__file__).parent) not in done.stderr


@pytest.mark.slow
def test_installed_outside_the_checkout(tmp_path, monkeypatch):
    """From a wheel into a clean environment, and then from git in its place."""

    def call(*command):
        return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout

    monkeypatch.delenv("PYTHONPATH", raising=False)
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)  # or each process compiles SciPy
    project, scripts = Path(__file__).parent.parent, tmp_path / "env" / "bin"
    call(sys.executable, "-m", "build", "--wheel", "--outdir", tmp_path, project)
    venv.create(tmp_path / "env", with_pip=True)
    call(scripts / "pip", "install", "--quiet", "--no-compile", *tmp_path.glob("*.whl"))
    line = f"run model.py:event {QUICK} --workers 2 --json".split()
    output = call(scripts / "dask-rare", *line)
    assert_is_the_beam(output)
    call(scripts / "pip", "uninstall", "--quiet", "--yes", "dask-rare")
    call(scripts / "pip", "install", "--quiet", "--no-deps", f"git+{project.as_uri()}")
    assert call(scripts / "dask", "rare", *line) == output
