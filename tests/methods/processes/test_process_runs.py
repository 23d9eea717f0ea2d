"""What both methods and `Auto` share: accounts, sizes, the law given the event, whole paths."""

import json
import tracemalloc

import dask
import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import dask_rare as dr
from dask_rare import records
from dask_rare.cli.commands import main
from dask_rare.results.estimates import Bound, LogStudent
from dask_rare.sampling.particles import tuning
from dask_rare.sampling.replicates import Replicates
from dask_rare.stats import allowances
from tests.harness import Interruption, assert_agrees, interrupt_after
from tests.lattices import gaussian_step, hitting_law, position, walk

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

DOWNHILL = {1: 0.3, -1: 0.7}
downhill = walk(DOWNHILL, horizon=40)
LAW = hitting_law(DOWNHILL, 8, 40)
gaussian = dr.Process(0, gaussian_step, position, horizon=4)


@pytest.mark.parametrize("final", [False, True])
def test_calls_are_the_rows_stepped_and_only_live_particles_step(final):
    rows = []

    def step(x, t, rng):
        assert len(x) and (t < 6).all() and (x > -2).all() and (final or (x < 7).all())
        rows.append(len(x))
        return gaussian_step(x, t, rng)

    process = dr.Process(0, step, position, horizon=6, stop=lambda x, t: x[:, 0] <= -2)
    result = dr.estimate((process.final if final else process) >= 7, rel_error=0.1, seed=0)
    assert result.calls == sum(rows)
    assert len(result.paths.whole) == 20


@pytest.mark.parametrize(
    ("event", "truth", "budget"),
    [(downhill >= 8, LAW.sum(), 1_000_000), (gaussian.final >= 7, stats.norm.sf(3.5), 200_000)],
)
def test_auto_spends_a_budget(event, truth, budget):
    result = dr.estimate(event, max_calls=budget, seed=0)
    assert_agrees(result, truth, 0.08)
    assert 0.9 * budget < result.calls <= budget


@pytest.mark.slow
def test_auto_grows_its_rounds():
    result = dr.estimate(downhill >= 8, rel_error=0.015, seed=0)
    assert_agrees(result, LAW.sum(), 0.015)
    assert result.details["rounds"] <= 5
    assert result.details["particles"] > 30_000


@pytest.mark.parametrize("event", [gaussian >= 0.5, gaussian.final >= 0.5])
def test_a_common_event_is_plain_monte_carlo(event):
    result = dr.estimate(event, seed=0)
    hits = result.value * result.details["particles"]
    assert len([level for level in result.levels if "level" in level]) == 1
    assert result.rel_error == pytest.approx(np.sqrt((1 - result.value) / hits))


@pytest.mark.parametrize("options", [{}, {"max_calls": 10**4}])
def test_an_event_that_holds_at_the_start(options):
    result = dr.estimate(gaussian <= 0, seed=0, **options)
    assert (result.status, result.value, result.calls) == ("complete", 1, 0)
    assert result.paths.whole[0].tolist() == [[0]]


def process(score=position, **options):
    return dr.Process(0, gaussian_step, score, horizon=3, **options)


IMPOSSIBLE = {
    "constant": process(lambda x, t: 0 * t) > 0,
    "clipped": process(lambda x, t: np.minimum(x[:, 0], 3)) > 3,
    "bounded": walk(DOWNHILL, 1, lambda x, t: -1 / x[:, 0].clip(1), stop=lambda x, t: x == 0) > 0,
    "too far": walk(DOWNHILL, horizon=5) >= 6,
    "stopped at once": process(stop=lambda x, t: x[:, 0] <= 0) >= 1,
    "final, constant": process(lambda x, t: 0 * t).final > 0,
    "final, too far": walk(DOWNHILL, horizon=3).final >= 4,
    "final, stopped": process(stop=lambda x, t: t == 2).final >= 0,
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "bounded")) for x in IMPOSSIBLE]
)
def test_an_impossible_event(name):
    result = dr.estimate(IMPOSSIBLE[name], seed=0)
    assert (result.status, result.value) == ("not_reached", 0)
    assert 0 < result.confidence_interval()[1] < 1e-3
    assert result.warnings
    assert result.calls < 50_000_000
    assert result.samples(3).shape == (0, 1)


def test_hitting_times_and_whole_paths_follow_the_law_given_the_event():
    """A strong favour makes the unweighted particles far too early."""
    method = dr.PathSplitting(40_000, favour=0.5, paths=400)
    result = dr.estimate(downhill >= 8, method, seed=0)
    paths, truth = result.paths, np.cumsum(LAW) / LAW.sum()
    assert np.abs(np.cumsum(np.bincount(paths.times, paths.weights, 41)) - truth).max() < 0.05
    lengths = np.array([len(path) - 1 for path in paths.whole])
    assert np.abs(np.cumsum(np.bincount(lengths, minlength=41)) / 400 - truth).max() < 0.1
    assert (paths.states == 8).all() and (result.samples(7) == 8).all()
    for path in paths.whole:
        assert (path[0, 0], path[:-1].max(), path[-1, 0]) == (0, 7, 8)
        assert (np.abs(np.diff(path[:, 0])) == 1).all()


def test_whole_paths_to_a_final_score_are_bridges():
    result = dr.estimate(gaussian.final >= 6, dr.InteractingParticles(30_000, paths=300), seed=0)
    paths = np.array(result.paths.whole)[:, :, 0]
    off_the_line = paths[:, 2] - paths[:, 4] / 2
    assert paths.shape == (300, 5) and (paths[:, 4] >= 6).all()
    assert off_the_line.mean() == pytest.approx(0, abs=0.3)
    assert off_the_line.std() == pytest.approx(1, abs=0.2)


def same_paths(one, other):
    pairs = zip(one.paths.whole, other.paths.whole, strict=True)
    return one == other and all(np.array_equal(*pair) for pair in pairs)


def test_same_paths_on_workers(two_workers):
    def ask():
        return dr.estimate(gaussian >= 4, dr.PathSplitting(500, paths=5), seed=0, chunks=200)

    with dask.config.set(scheduler=two_workers):
        remote = ask()
    assert len(remote.paths.whole) == 5 and same_paths(remote, ask())


@pytest.mark.parametrize("final", [False, True])
def test_long_stages_are_cut_into_segments_that_resume(final, monkeypatch, tmp_path):
    monkeypatch.setattr(tuning, "SEGMENT", 2)
    monkeypatch.setattr(
        "dask_rare.sampling.particles.placement.selection_times", lambda horizon: (3,)
    )
    process = dr.Process(0, gaussian_step, position, horizon=6)
    event = (process.final if final else process) >= 5
    method = (dr.InteractingParticles if final else dr.PathSplitting)(600, paths=3)
    steps = []
    expected = dr.estimate(event, method, seed=0, chunks=500, progress=steps.append)
    assert max(np.diff([result.calls for result in steps])) <= 2 * 1000
    for _ in range((len(steps) - 2) // 3):
        with pytest.raises(Interruption):
            options = {"checkpoint": tmp_path, "progress": interrupt_after(3)}
            dr.estimate(event, method, seed=0, chunks=500, **options)
    assert same_paths(dr.estimate(event, method, checkpoint=tmp_path), expected)
    assert same_paths(dr.load(tmp_path), expected) and len(expected.paths.whole) == 3


def test_memory_is_far_below_particles_times_steps():
    event = dr.Process(0, gaussian_step, position, horizon=1000) >= 40
    tracemalloc.start()
    try:
        result = dr.estimate(event, dr.PathSplitting(5000, levels=[], paths=5), seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(result.paths.whole) == 5
    assert peak < 5000 * 1000 * 8 / 10


def test_a_step_with_its_own_random_numbers_gets_no_false_paths():
    own = np.random.default_rng(0)
    process = dr.Process(0, lambda x, t, rng: gaussian_step(x, t, own), position, horizon=4)
    result = dr.estimate(process >= 5, dr.PathSplitting(500, paths=5), seed=0)
    assert result.status == "complete" and result.paths.whole == ()
    assert any("from rng" in message for message in result.warnings)


def test_intervals_reach_further_up_and_nest():
    skewed = allowances.skewed(plain := LogStudent(-9, 0.3, 10))
    assert skewed.interval(0.95)[0] == plain.interval(0.95)[0]
    assert plain.interval(0.95)[1] < skewed.interval(0.95)[1] < skewed.interval(0.99)[1]


def test_no_two_records_share_a_name():
    """The later one would be read from a checkpoint in place of the earlier."""
    assert len(set(records._names.values())) == len(records._names)


def test_rounds_count_by_size_and_an_extinct_one_as_zero():
    rounds = Replicates((100, 300), (0, 0), (Bound(), LogStudent(np.log(0.2), 0.1, 99)))
    assert rounds.estimate.point() == pytest.approx(0.15)
    assert Replicates((100,), (0,), (Bound(),)).estimate.interval(0.95) == (0, 1)


@pytest.mark.parametrize(
    ("name", "truth"), [("well_transition", 1.045e-9), ("aircraft_conflict", 1.1e-7)]
)
def test_examples_on_the_command_line(name, truth):
    arguments = ["--method=path-splitting", "--n=2000", "--set=keep=0.2", "--seed=0", "--json"]
    outcome = CliRunner().invoke(main, ["run", f"dask_rare.examples.processes:{name}", *arguments])
    result = json.loads(outcome.stdout)
    assert abs(result["log_value"] - np.log(truth)) < 4 * result["rel_error"] < 1.2


def test_a_method_with_no_size_and_no_goal_ends():
    walk = dr.Process(
        [0.0], lambda x, t, rng: x + rng.normal(size=x.shape), lambda x, t: x[:, 0], horizon=4
    )
    for event, method in (
        (walk >= 6, dr.PathSplitting),
        (walk.final >= 6, dr.InteractingParticles),
    ):
        result = dr.estimate(event, method(None), seed=1)
        assert result.status == "complete" and result.details["rounds"] == 1
