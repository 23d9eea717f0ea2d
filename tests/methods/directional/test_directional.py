import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import dask_rare as dr
from dask_rare.cli.commands import main
from dask_rare.sampling.directions.strata import Strata
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

both = pytest.mark.parametrize("method", [dr.Directional, dr.DirectionalStratification])
tail = stats.norm.sf


def squares(x):
    return (x * x).sum(axis=1)


def plane(dim, probability):
    return dr.Model(lambda x: x.sum(axis=1), dim) > stats.norm.isf(probability) * dim**0.5


def among(*spans):
    return dr.Model(lambda x: sum((a < x[:, 0]) & (x[:, 0] < b) for a, b in spans), 2) > 0


SHAPES = {
    "thin slab": (among((4, 4.02)), tail(4) - tail(4.02), 0.2),
    "two slabs": (among((3, 3.3), (3.6, 9)), tail(3) - tail(3.3) + tail(3.6), 0.05),
    "ball": (dr.Model(lambda x: squares(x - [4, 0]), 2) < 1, stats.ncx2.cdf(1, 2, 16), 0.1),
    "origin inside": (dr.Model(squares, 5) < 1e-4, stats.chi2.cdf(1e-4, 5), 0.01),
    "origin and far": (
        dr.Model(lambda x: (squares(x) < 1e-5) | (x[:, 0] > 4.5), 2) > 0,
        stats.chi2.cdf(1e-5, 2) + tail(4.5),
        0.03,
    ),
    "sphere": (dr.Model(squares, 50) > stats.chi2.isf(1e-10, 50), 1e-10, 0.01),
    "very deep": (plane(2, 1e-40), 1e-40, 0.1),
}


@both
@pytest.mark.parametrize("name", SHAPES)
def test_shapes(method, name):
    event, truth, error = SHAPES[name]
    assert_agrees(dr.estimate(event, method(), seed=0), truth, error)


def test_thin_stretches_are_weighted_for_being_missed():
    result = dr.estimate(among((2, 2.1)), dr.Directional(20_000, resolution=1.0), seed=0)
    assert_agrees(result, tail(2) - tail(2.1), 0.05)


def test_thin_gaps_refine_the_grid_or_warn():
    comb = among(*((3 + k, 3.6 + k) for k in np.arange(0, 6, 0.8)))
    assert dr.estimate(comb, dr.Directional(2000), seed=0).details["resolution"] < 0.25
    assert "resolution" in dr.estimate(comb, dr.Directional(2000, 0.3), seed=0).warnings[0]


@both
@pytest.mark.parametrize("budget", [60, 700, 4426])
def test_a_budget_is_spent_and_counted(method, budget):
    rows = []
    model = dr.Model(lambda x: rows.append(len(x)) or x.sum(axis=1), 2)
    result = dr.estimate(model > 4, method(), max_calls=budget, seed=0)
    low, high = result.confidence_interval(0.9999)
    assert result.status == "complete"
    assert 0.7 * budget < result.calls == sum(rows) <= budget
    assert low <= tail(4 / 2**0.5) <= high


@both
def test_few_hits_warn_and_the_interval_holds(method):
    result = dr.estimate(plane(40, 1e-8), method(), seed=0)
    low, high = result.confidence_interval()
    assert low <= 1e-8 <= high
    assert "effective sample size is only" in result.warnings[0]
    assert result.details["interval"] == "log-Student, open above"


@both
def test_no_hits_give_a_bound(method):
    result = dr.estimate(dr.Model(lambda x: squares(x - 1), 8) < 0.01, method(500), seed=0)
    assert (result.status, result.value) == ("not_reached", 0.0)
    assert stats.ncx2.cdf(0.01, 8, 8) < result.confidence_interval()[1] < 0.01


@both
def test_inputs_are_ranked_by_influence(method):
    model = dr.Model(lambda a, b, c: abs(c) + 0.5 * a, dict.fromkeys("abc", stats.norm()))
    details = dr.estimate(model > 5, method(), seed=0).details
    assert details["ranking"] == ("c", "a", "b")
    assert details["influence"] == pytest.approx([0.75, 0.2, 0.05], abs=0.05)


@pytest.mark.parametrize(
    ("dim", "settings", "variant", "count"),
    [
        (3, {}, "ADS-2", 3),
        (12, {}, "ADS-2+", 8),
        (3, {"stratified": 2}, "ADS-2+", 2),
        (3, {"allocation": "even"}, "DSS", 3),
        (3, {"allocation": [1, 2, 2, 20]}, "DSS", 2),
    ],
)
def test_variants(dim, settings, variant, count):
    result = dr.estimate(plane(dim, 1e-4), dr.DirectionalStratification(**settings), seed=0)
    assert_agrees(result, 1e-4, 0.025 * dim)
    assert (result.details["variant"], len(result.details["stratified"])) == (variant, count)


def test_quadrants_get_their_shares_in_binary_order():
    shares = np.array([0.1, 0.2, 0.3, 0.4])
    directions, weights = Strata((0, 2), shares).draw(1000, 3, np.random.default_rng(0))
    quadrants = 2 * (directions[:, 0] > 0) + (directions[:, 2] > 0)
    assert np.bincount(quadrants) == pytest.approx(1000 * shares, abs=1)
    assert weights == pytest.approx(0.25 / shares[quadrants])


def test_samples_follow_the_law_in_the_event():
    points = dr.estimate(plane(2, 1e-6), dr.DirectionalStratification(), seed=0).samples()
    depths, least = points.sum(axis=1) / 2**0.5, stats.norm.isf(1e-6)
    assert depths.min() > least
    assert depths.mean() == pytest.approx(stats.truncnorm.mean(least, np.inf), abs=0.02)


@both
def test_what_it_cannot_answer_is_refused(method):
    laplace = dr.Density(lambda n, rng: rng.laplace(size=(n, 1)), lambda x: -abs(x).sum(axis=1))
    with pytest.raises(TypeError, match="Splitting"):
        dr.estimate(dr.Model(squares, laplace) > 3, method())
    with pytest.raises(TypeError, match="does not fit"):
        dr.tail_quantile(dr.Model(squares, 2), 1e-3, method())


@pytest.mark.parametrize(
    "settings",
    [
        {"n": 1},
        {"resolution": 5},
        {"allocation": "best"},
        {"allocation": [1, 2, 3]},
        {"allocation": [1, 0]},
        {"stratified": 13},
        {"stratified": 3},
        {"pilot": 1},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))[:7]):
        dr.estimate(plane(2, 1e-3), dr.DirectionalStratification(**settings))


@pytest.mark.parametrize(
    "options",
    [
        ["directional", "--set", "resolution=0.5"],
        ["directional-stratification", "--set", "allocation=even"],
        ["last-particle", "--set", "moves=10"],
    ],
)
def test_command_line(tmp_path, options):
    (tmp_path / "m.py").write_text("import dask_rare as dr\ne = dr.Model(lambda x: x[:, 0], 2) > 3")
    arguments = [f"{tmp_path / 'm.py'}:e", "--n", "500", "--seed", "0", "--method", *options]
    found = json.loads(CliRunner().invoke(main, ["run", *arguments, "--json"]).stdout)
    assert abs(found["value"] / tail(3) - 1) < 4 * found["rel_error"] < 0.7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("event", "calls", "error"),
    [
        (plane(5, 1e-6), 4426, 0.11),
        (dr.Model(lambda x: x[:, 4], 5) > stats.norm.isf(1e-6), 3957, 0.28),
    ],
)
def test_the_papers_two_planes(event, calls, error):
    runs, method = 150, dr.DirectionalStratification()
    results = [dr.estimate(event, method, max_calls=calls, seed=seed) for seed in range(runs)]
    covered = sum(low <= 1e-6 <= high for low, high in (r.confidence_interval() for r in results))
    assert covered >= 0.9 * runs
    assert np.sqrt(np.mean([(r.value / 1e-6 - 1) ** 2 for r in results])) <= error
