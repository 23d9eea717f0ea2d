import numpy as np
import pytest
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from dask_rare.proposals.gaussian_process import Design, GaussianProcess, likeliest


def design(points):
    return Design(points, np.ones((len(points), 1)), np.zeros(1, int))


def test_the_posterior_is_scikit_learns(rng):
    points, new = rng.standard_normal((2, 40, 3))
    values, lengths = np.sin(points @ [1, 2, 0.5]), np.array([1.5, 0.8, 3.0])
    logs = np.log([*lengths, 0.5, 1e-3, 1e-300])
    ours = GaussianProcess(design(points), values, np.zeros(40), logs)
    # (1 + r² / (2 alpha l²)) ** -alpha is ours for alpha = 2 and l = 1 / 2.
    kernel = kernels.RationalQuadratic(0.5, 2.0) + kernels.ConstantKernel(0.5)
    kernel = kernels.ConstantKernel(ours.variance) * (kernel + kernels.WhiteKernel(1e-3))
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(points / lengths, values)
    mean, deviation = theirs.predict(new / lengths, return_std=True)
    np.testing.assert_allclose(ours.mean(design(new)), mean, atol=1e-5)
    np.testing.assert_allclose(ours.deviation(design(new)), deviation, rtol=1e-4)
    covariance = theirs.predict(new / lengths, return_cov=True)[1]
    np.testing.assert_allclose(ours.covariance(design(new)), covariance, atol=1e-6)
    constant = 20 * (1 + np.log(2 * np.pi))
    assert -ours.deviance()[0] - constant == pytest.approx(theirs.log_marginal_likelihood_value_)


def test_the_gradient_of_the_likelihood(rng):
    points, roughness = rng.standard_normal((30, 3)), rng.random(30)
    start = np.append(rng.normal(-0.5, 1, 6), rng.normal(0, 4, 6))

    def deviance(parameters):
        values = np.abs(points[:, 0]) + points[:, 1]
        return GaussianProcess(design(points), values, roughness, parameters).deviance()

    differences = optimize.approx_fprime(start, lambda x: deviance(x)[0], 1e-6)
    np.testing.assert_allclose(deviance(start)[1], differences, atol=1e-3)


def test_a_free_direction_finds_an_oblique_ridge(rng):
    points, new = rng.standard_normal((2, 100, 8))
    values, wanted = (np.exp(-(x.sum(axis=1) ** 2) / 2) for x in (points, new))
    errors = []
    for directions in [], [0.3] * 8:
        prior = np.array([*[2.0] * 8, 0, -10, -10, *directions])
        fitted = likeliest(design(points), values, np.zeros(100), prior, prior, 80)
        process = GaussianProcess(design(points), values, np.zeros(100), fitted)
        errors.append(np.std(process.mean(design(new)) - wanted))
    assert errors[1] < 0.02 < 0.2 < errors[0]
