"""`tail_quantile`, by every method that answers it."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import dask_rare as dr
from dask_rare.cli.commands import main
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

METHODS = {"auto": None, "splitting": dr.Splitting(4000), "last-particle": dr.LastParticle(300)}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def first(x):
    return x[:, 0]


normal = dr.Model(first, 1)


def holds(result, truth, level=0.9999):
    low, high = result.confidence_interval(level)
    return low <= truth <= high


@every_method
@pytest.mark.parametrize(
    ("law", "probability", "tail", "error"),
    [
        (stats.norm(-50, 3), 1e-6, "upper", 0.01),
        (stats.norm(2), 1e-6, "lower", 0.03),
        (stats.pareto(2), 1e-4, "upper", 0.15),
        (stats.norm(3), 0.3, "upper", 0.03),
        (stats.norm(3), 0.9, "lower", 0.03),
    ],
)
def test_value_interval_and_samples_are_in_the_users_units(method, law, probability, tail, error):
    result = dr.tail_quantile(dr.Model(first, law), probability, method, tail=tail, seed=0)
    assert_agrees(result, (law.isf if tail == "upper" else law.ppf)(probability), error)
    assert result.rel_error == pytest.approx(result.standard_error / abs(result.value))
    assert result.curve.probability(result.value) == pytest.approx(probability, rel=0.02)
    points = result.samples(20) * (1 if tail == "upper" else -1)
    assert len(points) == 20
    assert points.min() >= (result.value if tail == "upper" else -result.value) - 0.1


@every_method
@pytest.mark.parametrize(("tail", "probability"), [("upper", 1e-4), ("lower", 1e-2)])
def test_a_discrete_score_gives_one_of_its_values(method, tail, probability):
    law = stats.poisson(9)
    result = dr.tail_quantile(dr.Model(first, law), probability, method, tail=tail, seed=0)
    truth = law.isf(probability) if tail == "upper" else law.ppf(probability)
    assert result.status == "complete"
    assert result.value == round(result.value)
    assert abs(result.value - truth) <= 1
    assert holds(result, truth)


@every_method
def test_an_atom_beyond_doubt_has_no_error(method):
    model = dr.Model(lambda x: np.floor(x[:, 0]), 1)
    result = dr.tail_quantile(model, stats.norm.sf(2.5), method, rel_error=1e-3, seed=0)
    assert (result.status, result.value, result.standard_error) == ("complete", 2.0, 0.0)
    assert result.confidence_interval() == (2.0, 2.0)


@every_method
def test_the_edge_of_an_atom_ends_with_both_values_and_a_warning(method):
    model = dr.Model(lambda x: np.floor(x[:, 0]), 1)
    result = dr.tail_quantile(model, stats.norm.sf(2), method, rel_error=0.05, seed=0)
    assert result.confidence_interval(0.9999) == (1.0, 2.0)
    assert result.status == "not_reached"
    assert any("edge of a gap" in message for message in result.warnings)


@every_method
@pytest.mark.parametrize("probability", [0.5, 1e-3])
def test_a_quantile_at_zero_ends_with_a_warning(method, probability):
    model = dr.Model(first, stats.norm(-stats.norm.isf(probability)))
    result = dr.tail_quantile(model, probability, method, rel_error=0.05, seed=0)
    assert result.status == "not_reached"
    assert holds(result, 0.0)
    assert 0 < result.standard_error < 0.05
    assert any("too near 0" in message for message in result.warnings)


@every_method
def test_a_probability_too_near_one_ends_with_advice(method):
    result = dr.tail_quantile(normal, 1 - 1e-9, method, rel_error=0.02, seed=0)
    assert holds(result, stats.norm.ppf(1e-9))
    assert any("other tail" in message for message in result.warnings)


@every_method
def test_a_plateau_gives_only_the_side_that_is_known(method):
    result = dr.tail_quantile(dr.Model(lambda x: x.clip(-2), 1), 1e-9, method, tail="lower", seed=0)
    assert (result.status, result.value) == ("not_reached", -2.0)
    assert result.confidence_interval() == (-np.inf, -2.0)
    assert any("plateau" in message for message in result.warnings)


@every_method
def test_a_plateau_that_holds_the_quantile_is_an_answer(method):
    result = dr.tail_quantile(dr.Model(lambda x: x.clip(None, 1), 1), 0.05, method, seed=0)
    assert (result.status, result.confidence_interval()) == ("complete", (1.0, 1.0))
    assert (result.samples(5) >= 1).sum() == 5


@every_method
def test_infinite_scores_and_failures(method):
    endless = dr.Model(lambda x: np.where(x[:, 0] > 1, np.inf, x[:, 0]), 1)
    assert dr.tail_quantile(endless, 0.05, method, seed=0).value == np.inf
    failing = dr.Model(lambda x: np.where(x[:, 1] > 0, np.nan, x[:, 0]), 2, on_failure="safe")
    assert_agrees(dr.tail_quantile(failing, 1e-3, method, seed=0), stats.norm.isf(2e-3), 0.05)
    for choice in ("safe", "event"):
        broken = dr.Model(lambda x: x[:, 0] * np.nan, 1, on_failure=choice)
        assert dr.tail_quantile(broken, 1e-3, method, seed=0).status == "not_reached"


@every_method
@pytest.mark.parametrize("budget", [1, 30, 5000])
def test_a_short_budget_leaves_a_valid_side(method, budget):
    result = dr.tail_quantile(normal, 1e-30, method, max_calls=budget, rel_error=1e-4, seed=0)
    assert result.status == "budget"
    assert result.calls <= budget
    assert holds(result, stats.norm.isf(1e-30))
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize("method", [None, dr.LastParticle()], ids=["auto", "last-particle"])
@pytest.mark.parametrize("budget", [2600, 30_000])
def test_a_method_with_no_size_fits_the_budget(method, budget):
    result = dr.tail_quantile(normal, 1e-6, method, max_calls=budget, seed=0)
    assert_agrees(result, stats.norm.isf(1e-6), 4 / budget**0.5)
    assert 0.6 * budget < result.calls <= budget


@pytest.mark.parametrize(
    ("model", "probability", "chosen", "why"),
    [
        (normal, 1e-6, "importance sampling", "fewer calls"),
        (normal, 0.1, "splitting", "not small"),
        (
            dr.Model(first, dr.Density(lambda n, rng: rng.normal(size=n), lambda x: -(x**2) / 2)),
            1e-4,
            "splitting",
            "standard normals",
        ),
    ],
)
def test_auto_says_what_it_chose(model, probability, chosen, why):
    result = dr.tail_quantile(model, probability, seed=0)
    assert_agrees(result, stats.norm.isf(probability), 0.02)
    assert result.details["chosen"] == chosen
    assert why in result.details["reason"]


def test_auto_finds_the_mode_that_the_score_hides():
    """The second input leads the climb, but the first one makes the tail."""
    model = dr.Model(lambda x: np.maximum(np.where(x[:, 0] > 3.5, 2 * x[:, 0], 0), x[:, 1]), 2)
    assert_agrees(dr.tail_quantile(model, 1e-7, seed=0), 2 * stats.norm.isf(1e-7), 0.005)


def test_given_levels_that_fall_short_say_so():
    result = dr.tail_quantile(normal, 1e-9, dr.Splitting(2000, levels=[1, 2]), seed=0)
    assert result.status == "not_reached"
    assert holds(result, stats.norm.isf(1e-9))
    assert "levels" in result.warnings[0]


@pytest.mark.parametrize("options", [[], ["--method", "last-particle", "--n", "100"]])
def test_command_line(tmp_path, options):
    (tmp_path / "m.py").write_text("import dask_rare as dr\nm = dr.Model(lambda x: x[:, 0], 1)\n")
    arguments = [f"{tmp_path / 'm.py'}:m", "--quantile", "1e-4", "--tail", "lower", *options]
    output = CliRunner().invoke(main, ["run", *arguments, "--seed", "0", "--json"]).stdout
    found = json.loads(output)
    assert found["kind"] == "quantile"
    assert abs(found["value"] - stats.norm.ppf(1e-4)) < 4 * found["standard_error"] < 0.5
