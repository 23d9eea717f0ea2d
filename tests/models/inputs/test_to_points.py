"""The map from physical values back to the space in which methods work."""

import numpy as np
import pytest
from scipy import special, stats

import dask_rare as dr
from dask_rare.models.inputs import as_inputs
from dask_rare.models.inputs.base import unheard

SCORES = np.array([-30.0, -12, -6, -1, 0, 0.3, 6, 12, 30])[:, None]
CORRELATION = [[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]]
LAWS = [stats.gumbel_r(20, 4), stats.lognorm(0.3), stats.gamma(2.5)]


@pytest.mark.parametrize(
    "law",
    [*LAWS, stats.norm(3, 2), stats.t(4), stats.fisk(3), stats.weibull_min(2), stats.cauchy()],
    ids=lambda law: law.dist.name,
)
def test_both_tails_keep_their_digits(law):
    inputs = as_inputs(law)
    x = inputs.to_physical(SCORES, unheard)
    np.testing.assert_allclose(inputs.to_points(x), SCORES, rtol=0, atol=1e-8)


def test_a_tail_that_scipy_takes_as_one_minus_the_rest():
    points = as_inputs(stats.uniform(-1, 1)).to_points([[-1e-30]])
    assert points[0, 0] == pytest.approx(-special.ndtri(1e-30), abs=1e-9)


@pytest.mark.parametrize(
    ("law", "values"),
    [
        (stats.poisson(3), [0, 1, 3, 60]),
        (stats.bernoulli(1e-20), [0, 1]),
        (stats.geom(0.2), [1, 2, 900]),
        (stats.randint(-2, 3), [-2, 0, 2]),
        (stats.rv_discrete(values=([0.1, 0.7], [0.3, 0.7])), [0.1, 0.7]),
    ],
)
def test_a_discrete_value_halves_its_cell(law, values):
    inputs, x = as_inputs(law), np.array(values, float)[:, None]
    points = inputs.to_points(x.astype(np.float32))
    assert np.array_equal(inputs.to_physical(points, unheard), x)
    np.testing.assert_allclose(special.ndtr(-points), law.sf(x) + law.pmf(x) / 2, rtol=1e-7)


@pytest.mark.parametrize(
    ("law", "outside", "inside"),
    [
        (stats.lognorm(0.3), [-1, np.nan, np.inf], [1]),
        (stats.uniform(2, 3), [1.99, 5.01], [2, 5]),
        (stats.poisson(3), [-1, 2.5], [2]),
        (stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=False), [1.5], [0.5, 2.5]),
        (dr.Density(lambda n, rng: rng.random(n), lambda x: np.where(x < 1, 0, -np.inf)), [2], [0]),
    ],
)
def test_values_that_the_law_never_takes_give_nan(law, outside, inside):
    points = as_inputs(law).to_points(np.array([*outside, *inside])[:, None])[:, 0]
    assert np.isnan(points).tolist() == [True] * len(outside) + [False] * len(inside)


@pytest.mark.parametrize(
    "inputs",
    [
        dr.Joint(LAWS, CORRELATION),
        dr.Joint(LAWS, dr.NatafCopula(CORRELATION)),
        dr.Joint(LAWS, np.eye(3)),
        dr.Joint(LAWS, [[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]]),
        dr.Joint(LAWS, dr.StudentCopula(CORRELATION, 4)),
        dr.Joint([*LAWS[:2], stats.poisson(2)], CORRELATION),
        stats.multivariate_normal([1, 2, 3], np.diag([4.0, 0, 1]), allow_singular=True),
        stats.multivariate_t([1, 2, 3], CORRELATION, df=3),
    ],
)
def test_dependent_inputs_come_back(inputs):
    inputs = as_inputs(inputs)
    drawn = 3 * inputs.draw(50, np.random.default_rng(0))
    points = inputs.to_points(x := inputs.to_physical(drawn, unheard))
    np.testing.assert_allclose(inputs.to_physical(points, unheard), x, rtol=1e-7)
    if inputs.dim <= inputs.size and not inputs.support()[2].any():
        np.testing.assert_allclose(points, drawn, rtol=0, atol=1e-8)


def test_a_row_that_breaks_a_perfect_correlation_gives_nan():
    points = dr.Joint([stats.norm(), stats.norm()], 1.0).to_points([[1, 1], [1, 2]])
    np.testing.assert_allclose(points, [[1], [np.nan]])


def test_the_shape_is_checked():
    with pytest.raises(ValueError, match=r"shape \(n, 2\), not \(2,\)"):
        as_inputs(2).to_points([1, 2])
