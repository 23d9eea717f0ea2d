"""Cross-entropy and variance minimisation, for probabilities and for expectations."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import dask_rare as dr
from dask_rare.cli.commands import main
from dask_rare.examples import importance as examples
from dask_rare.examples import static
from tests.cases.importance import scales, total, waits
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

FITTED = [dr.CrossEntropy, dr.VarianceMinimization]
one = dr.Model(lambda x: x[:, 0], 1)

SHAPES = {
    "100 inputs": static.plane(100, 1e-9),
    "two sides": static.two_sided(),
    "four branches": static.four_branches(),
    "decoy": static.decoy(),
    "ten modes": static.largest(),
    "bounded": static.balls(),
    "bernoulli": static.failures(20, 0.1, 11),
}


@pytest.mark.parametrize("name", SHAPES)
def test_shapes_within_a_budget(name):
    result = dr.estimate(SHAPES[name].event, dr.CrossEntropy(), max_calls=48_000, seed=0)
    assert_agrees(result, SHAPES[name].probability, 0.025)
    assert result.calls == 48_000


def test_discrete_beside_continuous_inputs():
    result = dr.estimate(examples.bit_error, dr.CrossEntropy(), max_calls=30_000, seed=0)
    assert_agrees(result, examples.bit_error_rate(), 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*FITTED, dr.Twisting])
@pytest.mark.parametrize("name", ["two sides", "four branches", "decoy"])
@pytest.mark.study
def test_coverage_on_several_regions(method, name):
    problem = SHAPES[name]
    results = [dr.estimate(problem.event, method(), rel_error=0.03, seed=s) for s in range(40)]
    intervals = np.array([result.confidence_interval() for result in results])
    covered = (intervals[:, 0] <= problem.probability) & (problem.probability <= intervals[:, 1])
    assert stats.binomtest(covered.sum(), 40, 0.95, "less").pvalue > 0.001


@pytest.mark.parametrize("family", [None, examples.bridge_family])
@pytest.mark.parametrize("method", FITTED)
def test_the_bridge_has_a_third_of_the_variance(method, family):
    plain = dr.expectation(examples.bridge, dr.MonteCarlo(40_000), seed=0)
    result = dr.expectation(examples.bridge, method(40_000, family=family), seed=0)
    assert_agrees(result, examples.BRIDGE_MEAN, 0.002)
    assert (plain.standard_error / result.standard_error) ** 2 > 2.8
    if family:  # as in Botev, L'Ecuyer and Tuffin, who fitted them to 1,000 draws
        assert result.details["parameters"] == pytest.approx((1.27, 1.1, 1, 1.28, 1.07), abs=0.08)


def test_each_method_finds_its_own_optimum():
    """Against quadrature, for a step function under centred normals."""
    family = dr.Family(lambda p: stats.norm(0, p[0]), [1.0], (0.8, None))
    steps = dr.Model(lambda x: 1 + 4 * (np.abs(x[:, 0]) > 1.5), 1)
    grid = np.linspace(-12, 12, 48_001)
    target = (1 + 4 * (np.abs(grid) > 1.5)) * stats.norm.pdf(grid)
    tried = np.linspace(1, 2, 201)
    moments = [(target**2 / stats.norm.pdf(grid, 0, spread)).sum() for spread in tried]
    optima = np.sqrt(target @ grid**2 / target.sum()), tried[np.argmin(moments)]
    assert abs(optima[0] - optima[1]) > 0.02
    for method, optimum in zip(FITTED, optima, strict=True):
        result = dr.expectation(steps, method(10, 5000, family=family), seed=0)
        assert result.details["parameters"][0] == pytest.approx(optimum, abs=0.008)


MEANS = {
    "either sign": (dr.Model(lambda x: x[:, 0] ** 3 - 2, 2), -2.0),
    "far tail": (dr.Model(lambda x: np.exp(5 * x[:, 0]), 3), np.exp(12.5)),
    "mostly zero": (
        dr.Model(lambda x: -np.maximum(x[:, 0] - 5, 0), 2),
        5 * stats.norm.sf(5) - stats.norm.pdf(5),
    ),
    "lognormal": (dr.Model(total, [stats.lognorm(0.5)] * 2), 2 * np.exp(0.125)),
    "counts": (dr.Model(total, [stats.poisson(0.5)] * 3), 1.5),
}


@pytest.mark.parametrize("method", [dr.CrossEntropy(), dr.Twisting(), None])
@pytest.mark.parametrize("name", MEANS)
def test_expectations(name, method):
    model, truth = MEANS[name]
    result = dr.expectation(model, method, max_calls=24_000, seed=0)
    assert_agrees(result, truth, 0.02)
    assert result.calls == 24_000


def test_plain_draws_are_used_where_they_do_as_well():
    nearly_constant = dr.Model(lambda x: 1000 + x[:, 0], 5)
    result = dr.expectation(nearly_constant, max_calls=20_000, seed=0)
    assert_agrees(result, 1000, 1.1e-3 / 18_000**0.5)
    easy = dr.expectation(waits, seed=0)
    assert_agrees(easy, 3, 0.02)
    assert easy.details["chosen"] == "Monte Carlo"
    assert easy.calls < 4000  # a check, the search of the tails, and one round


def test_a_score_that_is_always_zero_warns():
    with pytest.warns(dr.RareWarning, match="score was 0 at all"):
        result = dr.expectation(dr.Model(lambda x: 0 * x[:, 0], 1), max_calls=5000, seed=0)
    assert result.value == 0


def test_an_infinite_score_has_no_mean():
    with pytest.raises(dr.ModelError, match="infinite"):
        dr.expectation(dr.Model(lambda x: np.where(x[:, 0] > 1, np.inf, 1), 1), seed=0)


def test_wide_draws_stay_where_the_event_could_matter():
    model = dr.Model(lambda x: np.sqrt(x[:, 0]), stats.norm(10))
    result = dr.estimate(model > 15**0.5, dr.CrossEntropy(50_000), seed=0)
    assert_agrees(result, stats.norm.sf(5), 0.02)


def test_a_family_that_loses_a_region_warns():
    shifts = dr.Family(lambda p: stats.norm(p), [0.0])
    lopsided = dr.Model(lambda x: np.maximum(x[:, 0], np.where(x[:, 0] < -4.2, 9, -9)), 1) > 4
    with pytest.warns(dr.RareWarning, match="hardly ever visits"):
        dr.estimate(lopsided, dr.CrossEntropy(2000, family=shifts), seed=0)
    result = dr.estimate(one > 4, dr.CrossEntropy(2000, family=shifts), seed=0)
    assert result.warnings == ()
    assert result.details["parameters"] == pytest.approx([4.226], abs=0.05)


def test_a_family_with_names_and_discrete_inputs():
    model = dr.Model(lambda k, t: k * (t > 0), {"k": stats.poisson(1), "t": stats.norm()})
    family = dr.Family(lambda p: {"t": stats.norm(p[0]), "k": stats.poisson(p[1])}, [0, 1])
    result = dr.estimate(model >= 10, dr.VarianceMinimization(3000, 500, family=family), seed=0)
    assert_agrees(result, stats.poisson.sf(9, 1) / 2, 0.06)


def test_a_checkpoint_tells_families_apart(tmp_path):
    squared = dr.Family(lambda p: scales.make(p**2), [1.0], (1e-3, None))
    dr.estimate(waits > 9, dr.CrossEntropy(200, 200, family=scales), checkpoint=tmp_path)
    with pytest.raises(dr.CheckpointError, match="family"):
        dr.estimate(waits > 9, dr.CrossEntropy(200, 200, family=squared), checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: dr.CrossEntropy(keep=1.5), ValueError, "keep"),
        (lambda: dr.Twisting(pilot=2), ValueError, "pilot"),
        (lambda: dr.VarianceMinimization(n=0), ValueError, "n must"),
        (lambda: dr.CrossEntropy(family=stats.norm), TypeError, "family must be a Family"),
        (lambda: dr.Family(stats.norm, []), ValueError, "start"),
        (lambda: dr.Family(stats.norm, [1], (2, 3)), ValueError, "within bounds"),
        (lambda: dr.Family(stats.norm, [1], (1, 2, 3)), ValueError, "bounds must be"),
        (lambda: dr.Family(lambda p: "normal", [1]), TypeError, "what make returns"),
        (lambda: dr.estimate(one > 3, dr.CrossEntropy(family=scales)), ValueError, "has 3 inputs"),
    ],
)
def test_refusals(make, error, message):
    with pytest.raises(error, match=message):
        make()


MODEL_FILE = """
import dask_rare as dr
from scipy import stats
model = dr.Model(lambda x: x[:, 0], stats.expon())
event = model > 12
stretched = stats.expon(scale=4)
scales = dr.Family(lambda p: stats.expon(scale=p), [1], (0.1, None))
"""


@pytest.mark.parametrize(
    ("line", "truth"),
    [
        ("event --method importance-sampling --set proposal=stretched", np.exp(-12)),
        ("event --method twisting --set pilot=500", np.exp(-12)),
        ("event --method cross-entropy --set family=scales", np.exp(-12)),
        ("model --method variance-minimization --expectation", 1.0),
    ],
)
def test_command_line(line, truth, tmp_path):
    (path := tmp_path / "waiting.py").write_text(MODEL_FILE)
    arguments = f"run {path}:{line} --n 5000 --seed 0 --json".split()
    found = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)
    assert abs(found["value"] / truth - 1) < 4 * found["rel_error"] < 0.4
