"""Laws whose parameters depend on other inputs."""

import math

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.models.inputs import as_inputs

SCORES = np.array([-25.0, -9, -2, -0.1, 0.5, 5, 9, 25])


def given(law):
    return as_inputs(
        {"a": stats.rv_discrete(values=([2, 5], [0.5, 0.5])), "b": dr.Conditional(law)}
    )


@pytest.mark.parametrize(
    "law",
    [
        lambda a: stats.lognorm(0.1 * a, scale=a),
        lambda a: stats.uniform(-a, a),
        lambda a: stats.truncnorm(-a, np.inf, a),
        lambda a: stats.gamma(3, scale=a),
        lambda a: stats.gamma(a),
        lambda a: stats.t(a),
        lambda a: stats.invgauss(a),
        lambda a: stats.poisson(a, loc=0.1),
        lambda a: stats.poisson(a - 2),
        lambda a: stats.binom(10 * a, 0.3),
        lambda a: stats.Normal(mu=a, sigma=a),
        lambda a: stats.exp(stats.Normal(mu=a, sigma=1)),
    ],
)
def test_both_tails_are_those_of_the_law_with_fixed_parameters(law):
    inputs, points = given(law), np.c_[np.repeat([-1.0, 1.0], len(SCORES)), np.tile(SCORES, 2)]
    x = inputs.to_physical(points, pytest.fail)
    for a, rows in zip((2.0, 5.0), np.split(x, 2), strict=True):
        fixed = as_inputs(law(a))
        exact = fixed.to_physical(SCORES[:, None], pytest.fail)
        np.testing.assert_allclose(rows[:, 1:], exact, rtol=1e-6)
        np.testing.assert_allclose(inputs.logpdf(rows), fixed.logpdf(rows[:, 1:]) + np.log(0.5))
    assert np.array_equal(inputs.to_physical(points[6:7], pytest.fail), x[6:7])
    back = inputs.to_physical(inputs.to_points(x[2:6]), pytest.fail)
    np.testing.assert_allclose(back, x[2:6], rtol=1e-7, atol=1e-9)


def test_a_tail_that_scipy_cannot_follow_is_warned_of():
    class Rough(stats.rv_continuous):
        def _cdf(self, x, rate):
            return 1 - np.exp(-rate * x)

        def _ppf(self, q, rate):
            return -np.log(1 - q) / rate

    inputs, heard = given(lambda a: Rough(a=0)(a)), []
    assert inputs.to_physical(np.array([[1.0, 4]]), pytest.fail)[0, 1] == pytest.approx(
        -stats.norm.logsf(4) / 5
    )
    for u in 8, 12:  # one minus the rest has a digit or two left, and then none
        assert np.isfinite(inputs.to_physical(np.array([[1.0, u]]), heard.append)).all()
        assert "far tail of input 'b', given a" in heard.pop()


def test_a_chain_in_any_order_is_the_multivariate_normal():
    inputs = as_inputs(
        {
            "c": [dr.Conditional(lambda b, sign=sign: stats.norm(sign * b)) for sign in (1, -1)],
            "b": dr.Conditional(lambda a, k: stats.norm(a, k)),
            "k": 2,
            "a": stats.norm(),
        }
    )
    root = np.array([[1, 0, 2, 1], [0, 1, -2, -1], [0, 0, 2, 1], [0, 0, 0, 1]])
    points = inputs.draw(9, np.random.default_rng(0))
    x = inputs.to_physical(points, pytest.fail)
    np.testing.assert_allclose(x[:, [0, 1, 2, 4]], points @ root.T)
    exact = stats.multivariate_normal(cov=root @ root.T).logpdf(points @ root.T)
    np.testing.assert_allclose(inputs.logpdf(x), exact)


def test_a_scale_of_zero_gives_one_value_and_no_density():
    inputs = given(lambda a: stats.gamma(a, scale=a - 2))
    x = inputs.to_physical(np.array([[-1.0, 3], [1, 0]]), pytest.fail)
    np.testing.assert_allclose(x[:, 1], [0, 3 * stats.gamma.median(5)])
    assert np.isnan(inputs.to_points([[2, 0], [2, 1]])[:, 0]).tolist() == [False, True]
    with pytest.raises(dr.ModelError, match="no density"):
        inputs.logpdf(x)


def test_parameters_that_fail_far_out_name_the_place():
    inputs = as_inputs({"a": stats.norm(9), "b": dr.Conditional(lambda a: stats.norm(0, a))})
    with pytest.raises(dr.ModelError, match=r"'b' has parameters .* at a=-1\.0"):
        inputs.to_physical(np.array([[0.0, 0], [-10, 0]]), pytest.fail)


@pytest.mark.parametrize(
    ("law", "cause"),
    [
        (lambda c: stats.norm(c), "depends on 'c', but the inputs are 'a', 'b'"),
        (lambda b: stats.norm(b), "cycle: 'b' depends on 'b'"),
        (lambda: stats.norm(), "names no input"),
        (lambda **x: stats.norm(), "by name"),
        (stats.norm(), "not one itself"),
        (lambda a: 2 * a, "returned ndarray"),
        (lambda a: stats.norm(math.exp(a)), "np.exp for math.exp"),
        (lambda a: stats.norm(a.mean()), "two answers for one row"),
        (lambda a: stats.norm(a[:, None]), "parameter of shape"),
        (lambda a: stats.zipf(a), "adding up its masses"),
        (lambda a: stats.gamma(-a), "out of range"),
    ],
)
def test_a_law_that_cannot_work_is_refused_at_once(law, cause):
    with pytest.raises((TypeError, ValueError, dr.ModelError), match=cause):
        given(law)


def test_a_longer_cycle_and_a_list_are_refused():
    a, b = dr.Conditional(lambda b: stats.norm(b)), dr.Conditional(lambda a: stats.norm(a))
    with pytest.raises(ValueError, match="'a' depends on 'b' depends on 'a'"):
        as_inputs({"a": a, "b": b})
    with pytest.raises(TypeError, match="must be a dict"):
        as_inputs([stats.norm(), a])
