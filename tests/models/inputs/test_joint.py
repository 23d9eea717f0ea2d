"""Copulas, against closed forms and SciPy's multivariate laws."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from dask_rare.models.inputs import GaussianCopula, Joint, NatafCopula, StudentCopula, as_inputs

CORRELATION = np.array([[1, 0.6, -0.3], [0.6, 1, 0.1], [-0.3, 0.1, 1]])
SCALES = np.array([1e-2, 2, 30])
COVARIANCE = CORRELATION * np.outer(SCALES, SCALES)


def sample(inputs, n):
    return inputs.to_physical(inputs.draw(n, np.random.default_rng(1)), pytest.fail)


@pytest.mark.parametrize("covariance", [COVARIANCE, [[1, 2, 0], [2, 4, 0], [0, 0, 0]], np.eye(3)])
def test_a_multivariate_normal_has_its_mean_and_covariance(covariance):
    inputs = as_inputs(stats.multivariate_normal([1, 2, 3], covariance, allow_singular=True))
    assert (inputs.to_physical(np.zeros((1, inputs.dim)), pytest.fail) == [1, 2, 3]).all()
    root = inputs.to_physical(np.eye(inputs.dim), pytest.fail) - [1, 2, 3]
    np.testing.assert_allclose(root.T @ root, covariance, rtol=1e-10)


@pytest.mark.parametrize(
    "law",
    [
        stats.multivariate_normal([1, 2, 3], COVARIANCE),
        stats.multivariate_t([1, 2, 3], COVARIANCE, df=4),
    ],
)
def test_elliptical_densities_match_scipy(law):
    inputs = as_inputs(law)
    x = inputs.to_physical(3 * inputs.draw(200, np.random.default_rng(1)), pytest.fail)
    np.testing.assert_allclose(inputs.logpdf(x), law.logpdf(x), rtol=1e-8)


def test_correlated_lognormals_have_the_right_density():
    inputs = Joint([stats.lognorm(scale) for scale in (0.5, 1, 2)], CORRELATION)
    logs = stats.multivariate_normal(cov=CORRELATION * np.outer([0.5, 1, 2], [0.5, 1, 2]))
    x = inputs.to_physical(6 * inputs.draw(200, np.random.default_rng(1)), pytest.fail)
    np.testing.assert_allclose(inputs.logpdf(x), logs.logpdf(np.log(x)) - np.log(x).sum(axis=1))
    assert inputs.logpdf(np.array([[1.0, -1, 1]])) == -np.inf


def test_laws_without_a_density_say_why():
    with pytest.raises(ValueError, match="singular"):
        Joint(2, 1.0).logpdf(np.zeros((1, 2)))
    with pytest.raises(ValueError, match=r"'count'.*discrete"):
        Joint({"size": stats.expon(), "count": stats.poisson(2)}, 0.5).logpdf(np.ones((1, 2)))


@pytest.mark.parametrize(
    ("marginals", "pearson", "normal"),
    [
        ([stats.norm(1, 2), stats.norm()], -0.7, -0.7),
        ([stats.norm(), stats.norm()], 1.0, 1.0),
        ([stats.uniform(), stats.uniform(3, 2)], 0.5, 2 * np.sin(np.pi / 12)),
        ([stats.lognorm(1.5)] * 2, 0.4, np.log1p(0.4 * np.expm1(2.25)) / 2.25),
        ([stats.norm(), stats.lognorm(1)], -0.5, -0.5 * np.sqrt(np.e - 1)),
        ([stats.bernoulli(0.5)] * 2, 0.8, np.sin(0.4 * np.pi)),
        ([stats.bernoulli(0.5)] * 2, -1.0, -1.0),
    ],
)
def test_nataf_matches_closed_forms(marginals, pearson, normal):
    (tie,) = Joint(marginals, NatafCopula(pearson)).entries.ties
    matched = tie.copula.correlation[0, 1]
    assert matched == pytest.approx(normal, abs=1e-9)


def test_nataf_samples_have_the_correlation_asked_for():
    inputs = Joint([stats.gamma(2), stats.poisson(1), stats.beta(1, 3)], NatafCopula(CORRELATION))
    batches = [np.corrcoef(x.T) for x in np.split(sample(inputs, 400_000), 40)]
    error = stats.sem(batches)
    assert error.max() < 0.003
    assert (np.abs(np.mean(batches, axis=0) - CORRELATION) <= 4 * error + 1e-12).all()


def test_nataf_refuses_what_the_marginals_cannot_have():
    with pytest.raises(ValueError, match=r"'a'.*'b'.*-0\.6449 to 1"):  # 1 - pi**2 / 6
        Joint({"a": stats.expon(), "b": stats.expon()}, NatafCopula(-0.7))
    for heavy in stats.t(2), stats.cauchy(), stats.pareto(1.5), stats.bernoulli(0):
        with pytest.raises(ValueError, match=r"input 1.*variance"):
            Joint([stats.norm(), heavy], NatafCopula(0.3))
    with pytest.raises(ValueError, match=r"matches pearson.*semi-definite"):
        Joint([stats.expon()] * 3, NatafCopula(1.45 * np.eye(3) - 0.45))


def test_student_extremes_come_together_as_often_as_they_should():
    df, correlation, tail, n = 3, 0.3, 0.005, 400_000
    level = stats.t.isf(tail, df)

    def given_first(first):
        spread = np.sqrt((df + first**2) * (1 - correlation**2) / (df + 1))
        return stats.t.pdf(first, df) * special.stdtr(
            df + 1, (correlation * first - level) / spread
        )

    both = integrate.quad(given_first, level, np.inf)[0]
    x = sample(Joint([stats.uniform()] * 2, StudentCopula(correlation, df)), n)
    for extreme in x < tail, x > 1 - tail:
        assert (np.abs(extreme.sum(axis=0) - n * tail) < 4 * np.sqrt(n * tail)).all()
        assert abs(extreme.all(axis=1).sum() - n * both) < 4 * np.sqrt(n * both)


def test_a_student_copula_is_accurate_far_out():
    inputs = Joint([stats.t(4)] * 2, StudentCopula(0.0, 4))
    x = inputs.to_physical(np.array([[2.0, -3, 30]]), pytest.fail)
    scale = np.sqrt(4 / stats.chi2.ppf(special.ndtr(-30), 4))
    np.testing.assert_allclose(x, [[2 * scale, -3 * scale]], rtol=1e-7)


@pytest.mark.parametrize("copula", [GaussianCopula, NatafCopula, lambda m: StudentCopula(m, 4)])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5], [0.4, 1]], "symmetric"),
        ([[2, 0.5], [0.5, 1]], "diagonal"),
        ([[1, np.nan], [np.nan, 1]], "finite"),
        (1.5, "between -1 and 1"),
        ([0.1, 0.2], "square"),
        (1.9 * np.eye(3) - 0.9, "semi-definite"),
        ("strong", "numbers"),
    ],
)
def test_bad_matrices_are_refused(copula, matrix, message):
    with pytest.raises((TypeError, ValueError), match=f"(correlation|pearson) must.*{message}"):
        copula(matrix)


def test_bad_joints_are_refused():
    with pytest.raises(ValueError, match="copula is for 3 inputs, but marginals has 2"):
        Joint([stats.norm()] * 2, CORRELATION)
    with pytest.raises(TypeError, match="copula must"):
        Joint(2, None)
    with pytest.raises(TypeError, match=r"marginals\[1\]"):
        Joint([stats.norm(), "3"], 0.5)
    with pytest.raises(ValueError, match="df"):
        StudentCopula(0.5, 0.1)
    with pytest.raises(ValueError, match="inputs must be symmetric"):
        as_inputs(stats.multivariate_normal(cov=[[1, 0.9], [0.1, 1]]))
