"""Costly simulators: one trajectory at a time, with states of any shape and type."""

import os
import time

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from tests.harness import Interruption, assert_agrees, interrupt_after
from tests.lattices import hitting_law, one_step, simulator

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

FEW = dr.PathSplitting(6, levels=[1])


def drift(state, t, rng):
    return state + rng.standard_normal(2)


@pytest.mark.slow
def test_auto_with_a_few_hundred_trajectories():
    reach = dr.estimate(simulator(horizon=12) >= 8, max_calls=25_000, seed=0, chunks=20)
    assert_agrees(reach, hitting_law({1: 0.3, -1: 0.7}, 8, 12).sum(), 0.4)
    walk = dr.Process(np.zeros(2), drift, lambda x, t: x, horizon=9, vectorized=False).final
    ends = dr.estimate((walk[0] > 11) | (walk[1] > 11), max_calls=25_000, seed=0, chunks=20)
    assert_agrees(ends, 2 * stats.norm.sf(11 / 3), 0.4)
    assert max(reach.calls, ends.calls) <= 25_000


@pytest.mark.filterwarnings("ignore:The data type")
def test_states_keep_their_shapes_and_types_through_a_checkpoint(tmp_path):
    def start(rng):
        return {
            "wave/1": rng.random((2, 1, 3)).astype(np.complex64),
            "count": np.uint64(2**63 + 1),
            "wet": np.array([True, False]),
            "day": np.datetime64("2030-01-01"),
            "phase": "ice",
            "gaps": np.float32([np.nan]),
        }

    def step(state, t, rng):
        first = start(rng)
        assert all(state[key].dtype == np.asarray(first[key]).dtype for key in first)
        assert state["day"] == first["day"] + t and state["phase"] == "ice"
        state["count"] += rng.random() < 0.5
        state["day"] += 1
        return state

    def score(state, t):
        return int(state["count"]) - 2**63 - 1

    event = dr.Process(start, step, score, horizon=3, vectorized=False) >= 2
    options = {"method": dr.PathSplitting(4, levels=[1], paths=2), "seed": 0}
    with pytest.raises(Interruption):
        dr.estimate(event, **options, checkpoint=tmp_path, progress=interrupt_after(1))
    assert len([*tmp_path.glob("generation-*/population-0/state-count/c.*")]) >= 4  # a task each
    result = dr.estimate(event, **options, checkpoint=tmp_path)
    assert result == dr.estimate(event, **options)
    assert [path[-1, 0] for path in result.paths.whole] == [2, 2]


def test_a_retry_repeats_the_step_with_the_same_random_numbers():
    calls = []

    def flaky(state, t, rng):
        moved = one_step(state, t, rng)
        calls.append(t)
        if len(calls) == 3:
            state["height"] += 100
            raise OSError("no licence")
        return moved

    result = dr.estimate(simulator(flaky, horizon=3, retries=1) >= 2, FEW, seed=0)
    assert result == dr.estimate(simulator(horizon=3) >= 2, FEW, seed=0)
    assert result.calls == len(calls) - 1
    calls.clear()
    with pytest.raises(dr.ModelError, match=r"step raised OSError: no licence\nIt did so at t = "):
        dr.estimate(simulator(flaky, horizon=3) >= 2, FEW, seed=0)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["crash", "hang"])
def test_a_child_process_contains_a_crash_or_a_hang(fault, tmp_path):
    def step(x, t, rng):
        if not (mark := tmp_path / "struck").exists():
            mark.touch()
            os._exit(3) if fault == "crash" else time.sleep(600)
        return x + (rng.random() < 0.5)

    def ask(**options):
        process = dr.Process(0, step, lambda x, t: x, horizon=3, vectorized=False, **options)
        return dr.estimate(process >= 2, FEW, seed=0)

    with pytest.raises(dr.ModelError, match="code 3" if fault == "crash" else "timed out"):
        ask(timeout=1)
    (tmp_path / "struck").unlink()
    assert ask(timeout=1, retries=1) == ask()


def test_an_edited_simulator_is_refused_on_resume(tmp_path):
    dr.estimate(simulator(horizon=3) >= 2, FEW, seed=0, checkpoint=tmp_path)
    with pytest.raises(dr.CheckpointError, match="the step gave"):
        edited = simulator(lambda state, t, rng: state, horizon=3)
        dr.estimate(edited >= 2, FEW, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"height": 0.5}, r"state\['height'\] as float64.*started as int64"),
        ({"field": np.zeros(3, np.float32)}, "of shape"),
        ({"more": 1}, r"differs in state\['more'\]"),
        ({"field": object()}, "no Python objects"),
    ],
)
def test_a_step_that_changes_the_form_of_the_state(change, words):
    with pytest.raises(dr.ModelError, match=words):
        dr.estimate(simulator(lambda state, t, rng: state | change, horizon=3) >= 2, FEW, seed=0)


def test_bad_arguments():
    for options in ({"retries": 1}, {"timeout": 5}, {"start": {"x": 0}}):
        with pytest.raises(ValueError, match="need vectorized=False"):
            dr.Process(**{"start": 0, "step": drift, "score": drift, "horizon": 2} | options)
    with pytest.raises(TypeError, match="no Python objects"):
        dr.Process({"x": None}, drift, drift, horizon=2, vectorized=False)
