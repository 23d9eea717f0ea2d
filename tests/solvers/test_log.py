"""The log of calls."""

import csv
import json
import os
import signal
import threading

import dask
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from zarr.storage import FsspecStore, MemoryStore

import dask_rare as dr
from dask_rare.cli import main
from dask_rare.storage import segments
from dask_rare.storage.files import open_files
from dask_rare.storage.log import Log
from tests.solvers.tools import command_line, wait_until

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

INPUTS = {"r": stats.norm(5), "s": stats.norm()}
RECHECKS = 5  # the most calls by which a log recognises its model


def beam(tally, log=None, shift=0.0, inputs=INPUTS, vectorized=False, **more):
    def solve(r, s):
        for _ in np.atleast_1d(r):
            tally()
        return {"margin": r - s + shift, "load": s}

    return dr.Model(solve, inputs, vectorized=vectorized, log=log, **more)


def plain(event, n=200, **more):
    return dr.estimate(event, dr.MonteCarlo(n), seed=1, **more)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("scheduler", ["synchronous", "threads", "two_workers"])
def test_a_logged_point_is_not_run_again(tally, tmp_path, request, scheduler, vectorized):
    def run(log):
        event = beam(tally, log, vectorized=vectorized)["margin"] < 0
        return dr.estimate(
            event, max_calls=24 if scheduler == "synchronous" else 900, method=method, seed=1
        )

    method = None if scheduler == "synchronous" else dr.Splitting(200)
    bare = run(None)
    scheduler = request.getfixturevalue(scheduler) if "_" in scheduler else scheduler
    with dask.config.set(scheduler=scheduler):
        tally.take()
        first = run(tmp_path / "log")
        assert tally.take() == first.calls - first.reused == len(dr.load_calls(tmp_path / "log"))
        second = run(tmp_path / "log")
    assert bare == first == second and second.reused == second.calls
    assert tally.take() <= RECHECKS


def test_other_thresholds_outputs_and_orders_share_a_log(tally, tmp_path):
    plain(beam(tally, tmp_path / "log")["margin"] < 3)
    tally.take()
    again = beam(tally, tmp_path / "log")
    assert plain((again["margin"] < 3.1) | (again["load"] > 2)).reused == 200
    assert tally.take() <= RECHECKS
    plain(beam(tally, tmp_path / "log", inputs=dict(reversed(INPUTS.items())))["load"] > 2)
    calls = dr.load_calls(tmp_path / "log")
    assert list(calls) == ["r", "s", "margin", "load", "seconds", "error"] and len(calls) == 400
    assert (calls.margin == calls.r - calls.s).all() and calls.error.isna().all()
    assert (calls.seconds > 0).all()


def test_equal_points_are_run_once(tally, tmp_path):
    coins = {"r": stats.bernoulli(0.5), "s": stats.bernoulli(0.5)}
    with dask.config.set(scheduler="threads", num_workers=4):
        result = plain(beam(tally, tmp_path / "log", inputs=coins)["margin"] < 0)
    assert (len(tally), result.calls, result.reused) == (4, 200, 196)


def test_a_checkpoint_logs_by_default_a_scalar_model_alone(tally, tmp_path):
    plain(beam(tally)["margin"] < 3, checkpoint=tmp_path / "a")
    plain(beam(tally, tmp_path / "log")["margin"] < 3, checkpoint=tmp_path / "b")
    assert len(dr.load_calls(tmp_path / "a")) == len(dr.load_calls(tmp_path / "b")) == 200
    for name, model in {"c": beam(tally, False), "d": beam(tally, vectorized=True)}.items():
        plain(model["margin"] < 3, checkpoint=tmp_path / name)
        with pytest.raises(dr.CheckpointError, match="no log of calls"):
            dr.load_calls(tmp_path / name)


def test_two_scores_keep_a_log_each(tally, tmp_path):
    event = (beam(tally)["margin"] < 3) | (beam(tally, shift=1)["margin"] < 3)
    plain(event, checkpoint=tmp_path / "run")
    assert dr.load_calls(tmp_path / "run").model.value_counts().to_dict() == {1: 200, 2: 200}
    a, b = (beam(tally, tmp_path / "log", shift)["margin"] < 3 for shift in (0, 1))
    with pytest.raises(ValueError, match="folder of its own"):
        plain(a | b)


MODEL = """
import os, time
import dask_rare as dr

def solve(x):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    with open(os.path.join(os.path.dirname(__file__), "tally"), "a") as file:
        file.write(f"{x[0]!r}\\n")
    return x[0]

event = dr.Model(solve, 2, vectorized=False) > 1
"""


@pytest.mark.parametrize("where", ["", pytest.param("--workers 2", marks=pytest.mark.slow)])
def test_a_kill_loses_only_the_calls_under_way(tally, tmp_path, where):
    (tmp_path / "model.py").write_text(MODEL)
    line = (
        f"run model.py:event --method monte-carlo --n 900 --seed 1 --checkpoint run --json {where}"
    )
    with command_line(tmp_path, line, PAUSE="0.005", DASK_NUM_WORKERS="2") as process:
        wait_until(lambda: len(tally) >= 300)
        os.killpg(process.pid, signal.SIGKILL)
    done = len(tally)
    result = json.loads(command_line(tmp_path, line).communicate()[0])
    assert done < 900 and result["reused"] >= done - 2
    assert len(set(tally.notes())) == result["calls"] == 900 and len(tally) <= 902 + RECHECKS
    event = dr.Model(lambda x: x[0], 2, vectorized=False) > 1
    assert result["value"] == plain(event, 900).value


def test_an_edited_model_is_refused(tally, tmp_path):
    plain(beam(tally, tmp_path / "log")["margin"] < 3)
    before = {path: path.read_bytes() for path in (tmp_path / "log").iterdir()}
    with pytest.raises(dr.CheckpointError, match=r"model has changed.*r=.*it gave"):
        plain(beam(tally, tmp_path / "log", shift=1e-3)["margin"] < 3)
    with pytest.raises(dr.CheckpointError, match=r"its inputs are \['r', 's'\]"):
        plain(dr.Model(lambda r: r, {"r": stats.norm()}, log=tmp_path / "log") < 3)
    assert before == {path: path.read_bytes() for path in (tmp_path / "log").iterdir()}


def test_an_edit_before_the_first_step_ends_is_refused(tally, tmp_path):
    def solve(x):
        tally()
        return x[0] if len(tally) != 50 else 1 / 0

    with pytest.raises(dr.ModelError):
        plain(dr.Model(solve, 1, vectorized=False) > 1, checkpoint=tmp_path / "run")
    with pytest.raises(dr.CheckpointError, match="model has changed"):
        plain(dr.Model(lambda x: -x[0], 1, vectorized=False) > 1, checkpoint=tmp_path / "run")


def test_a_failed_call_is_tried_afresh_once_the_solver_is_mended(tmp_path):
    def run(score):
        model = dr.Model(score, 1, vectorized=False, on_failure="safe", log=tmp_path / "log")
        return plain(model > 0.5)

    broken = run(lambda x: x[0] if x[0] < 1 else 1 / 0)
    errors = dr.load_calls(tmp_path / "log").error.dropna()
    assert [*errors] == ["raised ZeroDivisionError: division by zero"] * broken.failures
    mended = run(lambda x: x[0])
    assert broken.failures > 0 == mended.failures and mended.reused == 200 - broken.failures


def test_runs_share_a_log_at_the_same_time(tally, tmp_path):
    def run(seed):
        event = beam(tally, tmp_path / "log")["margin"] < 3
        return dr.estimate(event, dr.MonteCarlo(300), seed=seed)

    threads = [threading.Thread(target=run, args=(seed,)) for seed in range(20)]
    for action in (threading.Thread.start, threading.Thread.join):
        [*map(action, threads)]
    assert len(dr.load_calls(tmp_path / "log")) == 6000
    assert [run(seed).reused for seed in (0, 19)] == [300, 300]


@pytest.mark.parametrize("damage", ["torn", "flipped", "rubbish", "no label"])
def test_damage_costs_only_the_calls_that_it_touches(tally, tmp_path, damage):
    whole = plain(beam(tally, tmp_path / "log")["margin"] < 3)
    (path,) = (tmp_path / "log").glob("*.open")
    data = bytearray(path.read_bytes())
    data[len(data) // 2] ^= damage == "flipped"
    path.write_bytes(
        data[: -11 if damage == "torn" else None] + b"\x89CAL?" * 9 * (damage == "rubbish")
    )
    if damage == "no label":
        (tmp_path / "log" / "zarr.json").write_text("{")
    again = plain(beam(tally, tmp_path / "log")["margin"] < 3)
    assert again == whole and again.reused == 200 - (damage in ("torn", "flipped"))


def frame(index):
    header = segments.Header("0" * 32, ("x",), ())
    return segments.frame(header, np.array([index, 1.0, 1.0, index]).tobytes())


def logged(log):
    return [row[0] for rows in Log(log.files).read().values() for row in rows]


def test_a_writer_outlives_the_merging_of_its_file(tmp_path):
    (log := Log(open_files(tmp_path))).create()
    writers = [log.writer(f"{index:08x}") for index in range(70)]
    for index, writer in enumerate(writers):
        writer.add(frame(index), durable=False)
    log.compact("f" * 8, finished=True)
    assert len(log.files.names()) == 2
    writers[0].add(frame(70), durable=False)
    for writer in writers:
        writer.close()
    assert logged(log) == list(range(71))


def test_an_object_store_keeps_few_segments():
    (log := Log(open_files(MemoryStore()))).create()
    writer = log.writer("0" * 8)
    for index in range(200):
        writer.add(frame(index), durable=True)
    writer.close()
    assert logged(log) == list(range(200)) and len(log.files.names()) < 10


@pytest.mark.slow
def test_a_log_on_s3(tally, s3_options, two_workers):
    def store(name):
        return FsspecStore.from_url(f"s3://runs/{name}", storage_options=s3_options)

    with dask.config.set(scheduler=two_workers):
        first = plain(beam(tally, store("calls"))["margin"] < 3, 40)
        assert plain(beam(tally, store("calls"))["margin"] < 3, 40).reused == 40
        assert plain(beam(tally)["margin"] < 3, 40, checkpoint=store("logged.zarr")) == first
    assert len(dr.load_calls(store("calls"))) == len(dr.load_calls(store("logged.zarr"))) == 40


def test_folders_that_are_no_log_are_left_alone(tally, tmp_path):
    plain(beam(tally)["margin"] < 3, checkpoint=tmp_path / "run")
    tally.take()
    for folder in (tmp_path, tmp_path / "run"):
        with pytest.raises(dr.CheckpointError, match="not a log of calls"):
            plain(beam(tally, folder)["margin"] < 3)
    with pytest.raises(dr.CheckpointError, match="the log"):
        plain(beam(tally, tally.path / "log")["margin"] < 3)
    with pytest.raises(ValueError, match="also the checkpoint"):
        plain(beam(tally, tmp_path / "new")["margin"] < 3, checkpoint=tmp_path / "new")
    with pytest.raises(TypeError, match="log must be"):
        beam(tally, 3)
    assert not len(tally)


def test_text_stays_text_in_the_csv_file(tmp_path):
    def solve(x):
        if x[0] > 1:
            raise ValueError('=HYPERLINK("a"),\n@σ')
        return {"=1+1": -abs(x[0]), "error": 0.1}

    model = dr.Model(solve, 1, vectorized=False, on_failure="safe", log=tmp_path / "log")
    result = plain(model["=1+1"] > -1, checkpoint=tmp_path / "run")
    for source in ("run", "log"):
        path = tmp_path / f"{source}.csv"
        done = CliRunner().invoke(main, ["show", str(tmp_path / source), "--calls", str(path)])
        assert done.exit_code == 0
        names, *rows = csv.reader(path.read_text("utf-8-sig").splitlines(keepends=True))
        assert names == ["x0", "'=1+1", "error (output)", "seconds", "error"] and len(rows) == 200
        assert all(float(row[1]) == -abs(float(row[0])) for row in rows if not row[-1])
        failed = [row[-1] for row in rows if not row[1]]
        assert failed == ['raised ValueError: =HYPERLINK("a"),\n@σ'] * result.failures
