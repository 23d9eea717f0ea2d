"""Each kind of input gives an exact probability, and works in logs, tables and pictures."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import integrate, stats

import dask_rare as dr
from dask_rare.models.inputs.base import unheard
from dask_rare.sampling.known import read_known

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")


def labelled():
    laws = {"R": stats.norm(9, 1), "S": stats.norm(2, 1), "W": stats.norm(1, 0.5)}
    matrix = [[1, 0, 0.3], [0, 1, 0.4], [0.3, 0.4, 1]]
    table = pd.DataFrame(matrix, index=[*"WRS"], columns=[*"WRS"])
    variance = 2.25 - 2 * 0.4 + 2 * 0.3 * 0.5
    event = dr.Model(lambda R, S, W: R - S - W, dr.Joint(laws, table)) < 0
    return event, stats.norm.sf(6 / np.sqrt(variance))


def ranks():
    laws = {"a": stats.lognorm(1), "k": 2, "b": stats.norm(), "c": stats.lognorm(1)}
    inputs = dr.Joint(laws, dr.GaussianCopula({("c", "a"): 1 / 3}, rank="kendall"))
    return dr.Model(lambda a, k, b, c: np.log(a * c) + k * b, inputs) > 12, stats.norm.sf(
        12 / 7**0.5
    )


def constants():
    inputs = {"span": 3, "load": stats.expon(), "fixed": stats.norm(5, 0), "more": stats.expon()}
    event = dr.Model(lambda span, load, fixed, more: span * (load + more) + fixed, inputs) > 50
    return event, stats.gamma.sf(15, 2)


def moments():
    strength = dr.from_moments(stats.lognorm, mean=300, cov=0.1)
    load = dr.from_moments(stats.lognorm, mean=100, std=20)
    variances = np.log([1.01, 1.04])
    index = (np.log(3) - variances @ [0.5, -0.5]) / np.sqrt(variances.sum())
    return dr.Model(lambda x: x[:, 0] - x[:, 1], [strength, load]) < 0, stats.norm.sf(index)


def vectors():
    field = stats.multivariate_normal([1, 2, 3], 0.5 + 0.5 * np.eye(3))
    inputs = {"k": 2.0, "loads": [stats.norm(1, 2)] * 2, "field": field, "r": stats.norm(30, 1)}

    def margin(k, loads, field, r):
        return r - loads.sum(axis=-1) - k * field[..., 0] - field[..., 2]

    return dr.Model(margin, inputs) < 5, stats.norm.sf(18 / np.sqrt(1 + 8 + 7))


def student_block():
    inputs = [stats.multivariate_t([0, 0], [[1, 0.5], [0.5, 1]], df=5), 4, stats.uniform()]
    event = dr.Model(lambda x: (x[:, 0] + x[:, 1]) / x[:, 2], inputs) > 8
    return event, stats.t.sf(32 / np.sqrt(3), 5)


def conditional():
    height = stats.weibull_min(1.5, scale=2.8)

    def period(height):
        return stats.lognorm(0.07 + 0.14 * np.exp(-0.2 * height), scale=4 + height**0.7)

    inputs = {"period": dr.Conditional(period), "height": height}
    exact = integrate.quad(lambda h: height.pdf(h) * period(h).sf(180 / h), 8, 30, epsabs=0)[0]
    return dr.Model(lambda period, height: period * height, inputs) > 180, exact


def mixed_counts():
    """A Poisson count with a gamma mean is negative binomial."""
    inputs = {"rate": stats.gamma(3), "count": dr.Conditional(lambda rate: stats.poisson(rate))}
    return dr.Model(lambda rate, count: count, inputs) > 24, stats.nbinom.sf(24, 3, 0.5)


def openturns():
    ot = pytest.importorskip("openturns")
    copula = ot.NormalCopula(ot.CorrelationMatrix(2, [1, 0.5, 0.5, 1]))
    inputs = ot.JointDistribution([ot.LogNormal(1, 1), ot.Normal(2, 1)], copula)
    inputs.setDescription(["R", "S"])
    return dr.Model(lambda x: np.log(x[:, 0]) + x[:, 1], inputs) > 11, stats.norm.sf(8 / 3**0.5)


KINDS = [labelled, ranks, constants, moments, vectors, student_block, conditional, mixed_counts]
KINDS.append(openturns)


def agrees(result, exact, error):
    assert abs(result.value / exact - 1) < 4 * result.rel_error < 4 * error


@pytest.mark.parametrize("kind", KINDS)
def test_the_default_method(kind):
    event, exact = kind()
    agrees(dr.estimate(event, rel_error=0.04, seed=1, progress=False), exact, 0.041)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", [dr.Splitting(15_000), dr.CrossEntropy(10_000), dr.Directional(40_000)]
)
@pytest.mark.parametrize("kind", KINDS)
def test_other_methods(kind, method):
    event, exact = kind()
    agrees(dr.estimate(event, method, seed=2, progress=False), exact, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_a_resumed_run_has_the_same_bits_and_its_tables_name_the_entries(kind, tmp_path):
    (event, exact), options = kind(), {"method": dr.Splitting(5000), "seed": 3, "progress": False}
    assert dr.estimate(event, max_calls=12_000, checkpoint=tmp_path, **options).status == "budget"
    resumed = dr.estimate(kind()[0], checkpoint=tmp_path, **options)
    assert resumed.value == dr.estimate(event, **options).value
    agrees(resumed, exact, 0.3)
    stored = dr.load(tmp_path)
    names = event.inputs.names or [f"x{i}" for i in range(event.inputs.size)]
    assert [*stored.to_pandas("samples")] == [*names]
    drivers = stored.to_pandas("drivers").loc[[*names]]
    for law, shift in zip(event.inputs.marginal_laws, drivers["shift"], strict=True):
        assert shift < 1e-6 if law and law.is_constant else shift > 0
    stored.plot("inputs", inputs=names[:4], ax=Figure().subplots())


@pytest.mark.parametrize(
    "method",
    [
        dr.Twisting(5000),
        dr.DirectionalStratification(500),
        dr.ImportanceSampling(
            {"span": 3, "fixed": 5, "load": stats.expon(0, 8), "more": stats.expon(0, 8)}, 5000
        ),
        dr.MarkovChainIS(
            lambda x, i: dr.truncated.exponential().above(15 - x["load"] - x["more"] + x[i]), 2000
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_methods_that_look_at_each_input_pass_over_constants(method):
    event, exact = constants()
    result = dr.estimate(event, method, seed=1, progress=False)
    agrees(result, exact, 0.1)
    assert {*result.details.get("stratified", ())} <= {"load", "more"}


@pytest.mark.parametrize("kind", KINDS)
def test_physical_rows_come_back(kind):
    inputs = kind()[0].inputs
    x = inputs.to_physical(2 * inputs.draw(20, np.random.default_rng(0)), unheard)
    np.testing.assert_allclose(inputs.to_physical(inputs.to_points(x), unheard), x, rtol=1e-7)


def test_a_solver_gets_floats_and_vectors_and_its_log_names_the_entries(tmp_path):
    def solve(span, loads, sea, period):
        assert (type(span), type(period), loads.shape, sea.shape) == (float, float, (2,), (2,))
        return span * loads[1] + sea[0] + period

    inputs = {
        "span": 9,
        "loads": stats.gumbel_r([1, 2]),
        "sea": dr.Joint({"wind": stats.expon(), "wave": stats.gamma(2)}, 0.5),
        "period": dr.Conditional(lambda sea, span: stats.norm(sea[:, 1], span)),
    }
    event = dr.Model(solve, inputs, vectorized=False, log=tmp_path) > 0
    dr.estimate(event, dr.MonteCarlo(10), seed=1, progress=False)
    calls, names = dr.load_calls(tmp_path), event.inputs.names
    assert names == ("span", "loads[0]", "loads[1]", "sea[wind]", "sea[wave]", "period")
    assert calls["score"].equals(9 * calls["loads[1]"] + calls["sea[wind]"] + calls["period"])
    assert event.inputs.coordinate_columns == (1, 2, 3, 4, 5)
    x = event.inputs.to_physical(read_known(tmp_path, event).points, unheard)
    np.testing.assert_allclose(x, calls[[*names]], rtol=1e-7)


def test_models_share_blocks_constants_and_conditionals_by_name():
    field = stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]])

    def noisy(scale):
        return dr.Conditional(lambda field: stats.norm(field[:, 0], scale))

    first = dr.Model(lambda k, field, y: k * y, {"k": 2, "field": field, "y": noisy(1)})
    second = dr.Model(lambda y, z, field: z, {"y": noisy(1), "z": stats.norm(), "field": field})
    result = dr.estimate((first > 8) & (second > 2), rel_error=0.04, seed=1, progress=False)
    agrees(result, stats.norm.sf(4 / np.sqrt(2)) * stats.norm.sf(2), 0.041)
    for other, cause in (
        ({"field": field, "y": noisy(2)}, "two different conditional laws"),
        ({"field": [stats.norm()] * 2}, "tie theirs together in the same way"),
        ({"field": field, "k": 3}, "'k' is 2 in one, and 3"),
    ):
        with pytest.raises(ValueError, match=cause):
            (first > 0) | (dr.Model(lambda **x: 0, other) > 0)


def test_a_checkpoint_notices_another_conditional_law(tmp_path):
    def event(scale):
        inputs = {"a": stats.norm(), "b": dr.Conditional(lambda a: stats.norm(a, scale))}
        return dr.Model(lambda a, b: b, inputs) > 1

    dr.estimate(event(1), dr.MonteCarlo(100), checkpoint=tmp_path, progress=False)
    with pytest.raises(dr.CheckpointError, match="inputs"):
        dr.estimate(event(1.01), dr.MonteCarlo(100), checkpoint=tmp_path, progress=False)
