"""Laws from their moments, and the score functions of those moments."""

import numpy as np
import pytest
from scipy import special, stats

import dask_rare as dr
from dask_rare.models.inputs import as_inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.models.inputs.moments import SHAPE_RANGES

CENTRED = ["norm", "gumbel_r", "gumbel_l", "logistic", "laplace"]
POSITIVE = [name for name in SHAPE_RANGES if name != "lomax"]
CORRELATION = [[1, 0.6, -0.3], [0.6, 1, 0.2], [-0.3, 0.2, 1]]


@pytest.mark.parametrize("cov", [0.002, 0.15, 2.5])
@pytest.mark.parametrize("name", [*CENTRED, "uniform", *POSITIVE])
def test_the_law_has_the_moments(name, cov):
    law = dr.from_moments(getattr(stats, name), mean=205e9, cov=cov)
    np.testing.assert_allclose([law.mean(), law.std()], [205e9, 205e9 * cov], rtol=1e-8)
    assert law.dist.name == name
    assert (law.support()[0] == 0) == (name in POSITIVE)


def test_other_ways_to_state_them():
    assert dr.from_moments(stats.expon, mean=3).stats() == (3, 9)
    assert dr.from_moments(stats.expon, mean=3, cov=1).stats() == (3, 9)
    assert dr.from_moments(stats.Normal, mean=-4, cov=0.5).stats() == (-4, 4)
    assert dr.from_moments(stats.beta, mean=0.2, std=0.1).stats() == pytest.approx((0.2, 0.01))
    assert dr.from_moments(stats.lomax, mean=1, std=2).stats() == pytest.approx((1, 4))


@pytest.mark.parametrize(
    "fixed",
    [
        2.5,
        np.array(2.5),
        dr.from_moments(stats.weibull_min, mean=2.5, std=0),
        stats.norm(2.5, 0),
        stats.uniform(2.5, 0),
        stats.lognorm(0, scale=2.5),
    ],
)
def test_no_deviation_makes_a_constant_with_no_coordinate(fixed):
    inputs = as_inputs([fixed, stats.norm()])
    assert inputs.to_physical(np.array([[-50.0]]), pytest.fail).tolist() == [[2.5, -50]]


@pytest.mark.parametrize(
    ("family", "moments", "cause"),
    [
        (stats.lognorm, {"mean": -1, "std": 1}, "mean must be positive"),
        (stats.norm, {"mean": 1}, "mean alone does not settle"),
        (stats.norm, {"mean": 0, "cov": 0.1}, "mean is 0"),
        (stats.norm, {"mean": 1, "std": 1, "cov": 1}, "not both"),
        (stats.norm, {"mean": 1, "std": -1}, "std must be positive"),
        (stats.norm, {"mean": np.inf, "std": 1}, "finite"),
        (stats.expon, {"mean": 10, "std": 2}, r"deviation 10, not 2.*stats.expon\(8, 2\)"),
        (stats.genextreme, {"mean": 1, "std": 1}, "do not settle"),
        (stats.cauchy, {"mean": 1, "std": 1}, "no finite mean"),
        (stats.beta, {"mean": 0.5, "std": 0.6}, "No beta law"),
        (stats.lomax, {"mean": 1, "cov": 0.5}, "variation from 1 to"),
        (stats.norm(), {"mean": 1, "std": 1}, "parentheses"),
        (stats.poisson, {"mean": 1}, "continuous family"),
    ],
)
def test_moments_that_give_no_one_law_are_refused(family, moments, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        dr.from_moments(family, **moments)


def in_half_space(inputs, direction, index):
    """The means of both score functions where ``direction @ u > index``, by quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    along = index + 3 * (nodes + 1)
    weights = 3 * weights * stats.norm.pdf(along) / stats.norm.sf(index)
    across, masses = np.polynomial.hermite_e.hermegauss(5)
    a, b = direction
    points = along[:, None, None] * [a, b] + across[:, None] * [-b, a]
    scores = inputs.moment_scores(points.reshape(-1, 2))
    weights = np.outer(weights, masses / masses.sum()).ravel()
    return weights @ scores.by_mean, weights @ scores.by_std


def test_the_scores_of_a_linear_event_give_its_exact_sensitivities():
    hazard, direction = stats.norm.pdf(4) / stats.norm.sf(4), np.array([0.8, 0.6])
    by_mean, by_std = in_half_space(as_inputs(2), direction, 4)
    np.testing.assert_allclose(by_mean, hazard * direction)  # 3.380 and 2.535
    np.testing.assert_allclose(by_std, hazard * 4 * direction**2)  # 10.82 and 6.09


def test_correlated_lognormals_give_their_exact_sensitivities():
    def logs(means, stds):
        """The mean of log(X1 X2), and its slopes along the two coordinates."""
        sigmas = np.sqrt(np.log1p((stds / means) ** 2))
        return (np.log(means) - sigmas**2 / 2).sum(), sigmas @ [[1, 0], [0.6, 0.8]]

    def log_probability(means, stds):
        centre, slopes = logs(means, stds)
        return special.log_ndtr((centre - 9) / np.hypot(*slopes))

    means, stds, steps = np.array([10.0, 50]), np.array([3.0, 20]), 1e-5 * np.eye(2)
    laws = [dr.from_moments(stats.lognorm, mean=m, std=s) for m, s in zip(means, stds, strict=True)]
    centre, slopes = logs(means, stds)
    length = np.hypot(*slopes)
    found = in_half_space(dr.Joint(laws, 0.6), slopes / length, (9 - centre) / length)
    exact = [
        [log_probability(means + h, stds) - log_probability(means - h, stds) for h in steps],
        [log_probability(means, stds + h) - log_probability(means, stds - h) for h in steps],
    ]
    np.testing.assert_allclose(found, np.array(exact) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "copula"),
    [
        *((name, np.eye(3)) for name in [*CENTRED[:-1], *POSITIVE, "beta"]),
        *((name, CORRELATION) for name in ["norm", "gumbel_r", "weibull_min"]),
        *((name, dr.StudentCopula(CORRELATION, 4)) for name in ["norm", "gamma"]),
    ],
)
def test_the_scores_are_the_slopes_of_the_joint_density(name, copula):
    def inputs(mean, std):
        law = dr.from_moments(getattr(stats, name), mean=mean, std=std)
        laws = {"a": stats.uniform(), "k": 2, "b": law, "c": stats.gumbel_r()}
        return dr.Joint(laws | {"d": dr.Conditional(lambda b: stats.norm(b))}, copula)

    own, h = inputs(0.3, 0.06), 1e-5
    points = 1.5 * own.draw(20, np.random.default_rng(0))
    x, scores = own.to_physical(points, unheard), own.moment_scores(points)
    for found, (m, s) in (scores.by_mean, (h, 0)), (scores.by_std, (0, h)):
        rise = inputs(0.3 + m, 0.06 + s).logpdf(x) - inputs(0.3 - m, 0.06 - s).logpdf(x)
        np.testing.assert_allclose(found[:, 2], rise / (2 * h), rtol=1e-4, atol=1e-3)
        assert np.isnan(found).any(axis=0).tolist() == [*map(bool, scores.reasons)]
    assert [*map(bool, scores.reasons)] == [True, True, False, False, True]


@pytest.mark.parametrize(
    "law",
    [
        stats.truncnorm(-1, np.inf, 5, 2),
        stats.t(9, 1, 3),
        stats.lognorm(0.3, 7, 2),
        stats.weibull_max(3),
    ],
    ids=lambda law: law.dist.name,
)
def test_each_score_changes_its_own_moment_alone(law):
    inputs, u = as_inputs(law), np.linspace(-8, 8, 801)[:, None]
    weights, scores = 0.02 * stats.norm.pdf(u[:, 0]), inputs.moment_scores(u)
    gaps = inputs.to_physical(u, unheard) - law.mean()
    changes = np.hstack([np.ones_like(u), gaps, gaps**2 / (2 * law.std())]).T * weights
    found = changes @ np.hstack([scores.by_mean, scores.by_std])
    np.testing.assert_allclose(found, [[0, 0], [1, 0], [0, 1]], atol=1e-5)


@pytest.mark.parametrize(
    ("inputs", "reason"),
    [
        (stats.uniform(), "move its support"),
        (stats.expon(), "move its support"),
        (stats.genextreme(0.1), "move its support"),
        (stats.pareto(5), "move its support"),
        (stats.t(2), "no finite mean"),
        (stats.invweibull(1.5), "no finite mean"),
        (stats.burr(3, 4), "do not settle"),
        (stats.poisson(3), "discrete"),
        ([2, stats.norm()], "constant"),
        (stats.Mixture([stats.Normal(), stats.Uniform(a=0, b=1)]), "not of a family"),
        (dr.Joint(2, 1.0), "singular"),
        (dr.Density(lambda n, rng: rng.normal(size=n), stats.norm.logpdf), "Density"),
    ],
)
def test_a_score_that_does_not_exist_is_nan_with_a_reason(inputs, reason):
    inputs = as_inputs(inputs)
    scores = inputs.moment_scores(np.ones((2, inputs.dim)))
    assert reason in scores.reasons[0]
    assert np.isnan([scores.by_mean[:, 0], scores.by_std[:, 0]]).all()
