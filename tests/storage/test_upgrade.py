"""Records of format 1 become today's, and a run survives faults while it crosses the upgrade."""

import json
import shutil

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.storage import upgrade
from dask_rare.storage.checkpoint import Generation
from tests.fixtures import FOLDER, RUNS, TRUTH, record_fields
from tests.harness import Interruption, assert_agrees, interrupt_after

pytestmark = pytest.mark.filterwarnings("ignore:Only about")

OLD = json.loads((FOLDER / "format-1" / "records.json").read_text())
CURVE = {"sign": 1.0, "scores": np.r_[0.0, 1], "logs": np.r_[-9.0, -10], "errors": np.r_[0.1, 0.2]}
#: What the upgrade needs to find in a record's fields. Any other field gets an empty dict.
CONTENTS = {
    "auto": {"explored": {"hits": np.ones((2, 3))}},
    "auto_exploration": {"last": {"points": ()}},
    "auto_weighing": {"unexplained": 0.1},
    "calibration": {"pilot": {"seeds": range(3)}},
    "chain_open_above": {"unseen": 0.1, "inner": {"log_value": 0, "rel_error": 0}},
    "curve_tally": {"cost": 2.0, "sizes": (5,)},
    "importance_normal": {"centre": np.ones(2), "axes": np.eye(2), "spreads": np.ones(2)},
    "lopsided": {"rel_error": 0.1},
    "quantile_reweighing": {"tally": {"curve": None}},
    "splitting": {"rounds": {"estimates": ()}, "n": 0},
}
#: Those that their holders take apart.
ABSORBED = {"process_round", "rounds"} | {
    f"auto_{name}" for name in ("climber", "leads", "plane", "search", "tracer")
}


def old(name, **fields):
    return {"$record": name, **fields}


def upgraded(tree):
    return upgrade.decode(tree, 1, lambda leaf: leaf)


@pytest.mark.parametrize("name", sorted(set(OLD) - ABSORBED))
def test_every_old_record_has_the_fields_of_a_new_one(name):
    fields = upgrade._to_2(name, {key: {} for key in OLD[name].split()} | CONTENTS.get(name, {}))
    if name == "auto_weighing":  # its holder takes the search from it
        del fields["search"]
    now = record_fields()[fields.pop("$record")]
    assert {key for key, is_needed in now.items() if is_needed} <= set(fields) <= set(now)


def test_old_intervals_are_kept():
    figures = {"log_value": -9.0, "rel_error": 0.3, "freedom": 10.0}
    low, high = np.exp(-9 + 0.3 * stats.t.ppf([0.025, 0.975], 10))
    wider = {
        high * np.exp(2 * 0.3**2): old("lopsided", **figures),
        high + 1 - 0.025**0.01: old("skewed", **figures, unseen=old("bound", misses=100)),
        high - 1e-3 * np.log(0.025): old(
            "chain_open_above", inner=old("log_student", **figures), unseen=1e-3, bound=1.0
        ),
    }
    for top, tree in wider.items():
        assert upgraded(tree).interval(0.95) == pytest.approx((low, top), rel=1e-12, abs=0)


def test_an_old_normal_law_is_kept():
    axis, centre = np.array([[0.6, 0.8, 0]]), np.array([1.0, -2, 3])
    law = upgraded(old("importance_normal", centre=centre, axes=axis, spreads=np.r_[0.5], scale=2))
    points = np.random.default_rng(0).standard_normal((5, 3))
    exact = stats.multivariate_normal(centre, 4 * np.eye(3) + (0.25 - 4) * axis.T @ axis)
    expected = stats.norm.logpdf(points).sum(axis=1) - exact.logpdf(points)
    assert law.log_weights(points) == pytest.approx(expected)


def test_the_draws_behind_an_old_quantile_are_kept():
    curve = old("tail_curve", **CURVE, freedoms=np.r_[30.0, 9])
    tally = old("curve_tally", curve=curve, sizes=[3000], cost=1.0, sample=None)
    stage = upgraded(old("quantile_reweighing", threshold=0.0, stages=None, tally=tally))
    found = stage.beyond(1.0).log_mean()
    assert found.log_value == pytest.approx(-10)
    assert found.details()["sampling_error"] == pytest.approx(0.2, rel=1e-3)


@pytest.fixture
def crossing(tmp_path):
    """A store of format 1, and how to go on with it."""
    store = shutil.copytree(FOLDER / "format-1/splitting-unfinished.zarr", tmp_path / "run.zarr")
    event, options, _ = RUNS["splitting"]
    unbroken = dr.estimate(event, **options, checkpoint=shutil.copytree(store, tmp_path / "whole"))
    assert_agrees(unbroken, TRUTH[event], 0.5)
    return store, lambda **more: dr.estimate(event, **options, checkpoint=store, **more), unbroken


def test_a_kill_in_the_first_new_save_leaves_the_old_run(crossing, monkeypatch):
    store, resume, unbroken = crossing
    before = dr.load(store)

    def die(generation):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Generation, "commit", die)
        resume()
    assert dr.load(store) == before
    assert resume() == unbroken


@pytest.mark.parametrize("victim", ["zarr.json", "population-0/point/c.0.0"])
def test_damage_to_the_first_new_generation_falls_back_on_the_old(crossing, victim):
    store, resume, unbroken = crossing
    with pytest.raises(Interruption):
        resume(progress=interrupt_after(1))
    earlier, newest = sorted(store.glob("generation-*"))
    assert ['"format"' in (x / "zarr.json").read_text() for x in (earlier, newest)] == [False, True]
    (newest / victim).write_bytes(b"torn")
    with pytest.warns(dr.RareWarning, match="previous generation"):
        result = resume()
    assert (result.value, result.calls) == (unbroken.value, unbroken.calls)


def test_a_finished_old_run_goes_on_to_a_tighter_target(tmp_path):
    store = shutil.copytree(FOLDER / "format-1/splitting-finished.zarr", tmp_path / "run.zarr")
    (event, options, _), before = RUNS["splitting"], dr.load(store)
    result = dr.estimate(event, **options, rel_error=before.rel_error / 2, checkpoint=store)
    assert_agrees(result, TRUTH[event], before.rel_error / 2)
    assert result.levels[: len(before.levels)] == before.levels
