"""Each kind of marginal against values found another way, far into both tails."""

import cloudpickle
import numpy as np
import pytest
from scipy import special, stats
from scipy.special import ndtr

from dask_rare.models.inputs import as_inputs
from dask_rare.models.inputs.closed_forms import CLOSED_FORMS

SCORES = np.linspace(-36.9, 36.9, 1500)
NORMAL = stats.Normal(mu=10, sigma=2)
GAMMA = stats.make_distribution(stats.gamma)


def marginal(law):
    (only,) = as_inputs(law).marginals
    return only


def assert_quantiles(x, scores, cdf, sf, tolerance=3e-10):
    """The true normal score of each value is right, up to the rounding of that value."""
    rounding = 8 * np.abs(np.spacing(x))
    with np.errstate(all="ignore"):
        least, most = (
            np.where(scores < 0, special.ndtri(cdf(near)), -special.ndtri(sf(near)))
            for near in (x - rounding, x + rounding)
        )
    assert (least - tolerance <= scores).all()
    assert (scores <= most + tolerance).all()
    assert (x[1:] >= x[:-1]).all()


def name(law):
    return f"{law.dist.name}{law.args}" if hasattr(law, "dist") else None


FORMULAS = [
    stats.cauchy(1, 2),
    stats.expon(scale=3),
    stats.genextreme(-0.2),
    stats.genextreme(0),
    stats.genextreme(0.3),
    stats.genpareto(0.25),
    stats.genpareto(0),
    stats.gumbel_l(),
    stats.gumbel_r(60, 8),
    stats.halfnorm(),
    stats.invweibull(3),
    stats.laplace(1, 2),
    stats.logistic(),
    stats.lognorm(0.1, scale=300),
    stats.lomax(2.5),
    stats.norm(3, 2),
    stats.pareto(3),
    stats.rayleigh(),
    stats.truncnorm(-1, 2),
    stats.truncnorm(30, np.inf),
    stats.truncnorm(-np.inf, -3),
    stats.weibull_max(2),
    stats.weibull_min(1.5),
]
TABLES = [
    stats.gamma(6, scale=1 / 6),
    stats.gamma(1e4),
    stats.chi2(3),
    stats.beta(2, 5),
    stats.beta(1.5, 0.5),
    stats.beta(1e6, 1),
    stats.t(4),
    stats.t(30),
    stats.f(5, 20),
    stats.invgamma(8),
    stats.gennorm(1.3),
    stats.laplace_asymmetric(2),
    stats.dgamma(3),
]


@pytest.mark.parametrize("law", FORMULAS + TABLES, ids=name)
def test_both_tails_match_the_distribution_function(law):
    assert_quantiles(marginal(law).from_normal(SCORES, pytest.fail), SCORES, law.cdf, law.sf)


def half_normal_tails():
    return lambda x: special.erf(x / np.sqrt(2)), lambda x: 2 * ndtr(-x)


def mixture_tails(weight, mean, deviation):
    return (
        lambda x: (1 - weight) * ndtr(x) + weight * ndtr((x - mean) / deviation),
        lambda x: (1 - weight) * ndtr(-x) + weight * ndtr((mean - x) / deviation),
    )


def tails_of(law):
    return law.cdf, law.sf


class OnlyDensity(stats.rv_continuous):
    def _pdf(self, x):
        return x * np.exp(-x)


class OnlyTails(stats.rv_continuous):
    def _cdf(self, x):
        return -np.expm1(-x * x)

    def _sf(self, x):
        return np.exp(-x * x)


class OnlyLowerTail(stats.rv_continuous):
    def _cdf(self, x):
        return -np.expm1(-x)


class HiddenSpike(stats.rv_continuous):
    def _pdf(self, x):
        return (1 - 1e-9) * stats.norm.pdf(x) + 1e-9 * stats.norm.pdf(x, 100, 0.01)

    def _cdf(self, x):
        return mixture_tails(1e-9, 100, 0.01)[0](x)

    def _sf(self, x):
        return mixture_tails(1e-9, 100, 0.01)[1](x)


SPIKE = [stats.Normal(), stats.Normal(mu=100, sigma=0.01)]
OTHERS = {
    "uniform": (stats.uniform(-2, 2), (lambda x: (1 + x / 2).clip(0), lambda x: -x / 2)),
    "fisk": (stats.fisk(3), (lambda x: 1 / (1 + x**-3), lambda x: 1 / (1 + x**3))),
    "triang": (stats.triang(0), (lambda x: x * (2 - x), lambda x: (1 - x).clip(0) ** 2)),
    "loguniform": (
        stats.loguniform(1, 2),
        (lambda x: np.log2(x).clip(0), lambda x: (1 - np.log2(x)).clip(0)),
    ),
    "truncnorm": (stats.truncnorm(0, np.inf), half_normal_tails()),
    "rice": (stats.rice(0), tails_of(stats.rayleigh())),
    "unfrozen": (stats.expon, tails_of(stats.expon())),
    "Normal": (NORMAL, tails_of(stats.norm(10, 2))),
    "Uniform": (stats.Uniform(a=0, b=4), tails_of(stats.beta(1, 1, scale=4))),
    "shifted": (2 * NORMAL + 1, tails_of(stats.norm(21, 4))),
    "exp": (stats.exp(NORMAL), tails_of(stats.lognorm(2, scale=np.exp(10)))),
    "truncate": (stats.truncate(NORMAL, 9), tails_of(stats.truncnorm(-0.5, np.inf, 10, 2))),
    "abs": (abs(stats.Normal()), half_normal_tails()),
    "made": (1 / GAMMA(a=8), tails_of(stats.invgamma(8))),
    "mixture": (stats.Mixture([stats.Normal(), NORMAL]), mixture_tails(0.5, 10, 2)),
    "rare part": (stats.Mixture(SPIKE, weights=[1 - 1e-9, 1e-9]), mixture_tails(1e-9, 100, 0.01)),
    "hidden spike": (HiddenSpike(), mixture_tails(1e-9, 100, 0.01)),
    "only density": (OnlyDensity(a=0), tails_of(stats.gamma(2))),
    "only tails": (OnlyTails(a=0), tails_of(stats.weibull_min(2))),
}


@pytest.mark.parametrize(("law", "tails"), OTHERS.values(), ids=OTHERS)
def test_other_laws_match_known_tails_and_survive_pickling(law, tails):
    scores = SCORES[np.abs(SCORES) < 36]
    original = marginal(law)
    restored = cloudpickle.loads(cloudpickle.dumps(original))
    x = original.from_normal(scores, pytest.fail)
    assert_quantiles(x, scores, *tails)
    np.testing.assert_array_equal(restored.from_normal(scores, pytest.fail), x)
    np.testing.assert_array_equal(restored.logpdf(x), original.logpdf(x))


def test_a_truncated_new_style_normal_keeps_its_parameters_when_pickled():
    restored = cloudpickle.loads(cloudpickle.dumps(marginal(stats.truncate(NORMAL, 9, 20))))
    x = np.array([9.5, 12.0, 19.0])
    np.testing.assert_allclose(restored.logpdf(x), stats.truncnorm(-0.5, 5, 10, 2).logpdf(x))


def test_pearson3_is_a_shifted_gamma_with_a_bound():
    found = marginal(stats.pearson3(-1))
    tail = ndtr(-np.abs(SCORES))
    gamma = np.where(SCORES < 0, stats.gamma.isf(tail, 4), stats.gamma.ppf(tail, 4))
    np.testing.assert_allclose(found.from_normal(SCORES, pytest.fail), 2 - gamma / 2, atol=1e-9)
    assert found.support == (-np.inf, 2)


def test_a_histogram_is_exact_and_skips_its_empty_bins():
    law = stats.rv_histogram(([1, 0, 3], [0, 1, 2, 4]), density=False)
    x = marginal(law(scale=2)).from_normal(special.ndtri([1e-200, 0.2, 0.4, 0.85]), pytest.fail)
    np.testing.assert_allclose(x, [8e-200, 1.6, 4.8, 7.2], rtol=1e-11)


@pytest.mark.parametrize("law", [stats.gamma(2.5), stats.t(5), stats.gumbel_r(3, 2)], ids=name)
def test_to_normal_undoes_from_normal(law):
    x = marginal(law).from_normal(SCORES, pytest.fail)
    np.testing.assert_allclose(marginal(law).to_normal(x), SCORES, rtol=0, atol=1e-9)


@pytest.mark.parametrize("law", [stats.dgamma(3), stats.beta(2, 5), stats.trapezoid(0.2, 0.8)])
def test_tables_rise_on_a_fine_grid(law):
    x = marginal(law).from_normal(np.linspace(-9, 9, 200_001), pytest.fail)
    assert (np.diff(x) >= 0).all()


def test_a_tail_that_cannot_be_inverted_is_reported_only_when_entered():
    inputs = as_inputs({"load": stats.norm(), "wear": OnlyLowerTail(a=0)})
    x = inputs.to_physical(np.array([[30.0, -30.0], [30.0, 5.0]]), pytest.fail)
    np.testing.assert_allclose(x[:, 1], -special.log_ndtr([30, -5]), rtol=1e-9)
    heard = []
    for score in 12.0, 20.0:
        assert np.isfinite(inputs.to_physical(np.array([[0, score]]), heard.append)).all()
    assert len(heard) == 2
    assert heard[0] == heard[1]
    assert "upper tail of input 'wear'" in heard[0]


DISCRETE = [
    stats.bernoulli(1e-20),
    stats.binom(1000, 0.3),
    stats.geom(1e-9),
    stats.hypergeom(30, 12, 6),
    stats.nbinom(5, 0.5),
    stats.nbinom(2, 1e-5),
    stats.poisson(3),
    stats.poisson(3, loc=-2),
    stats.poisson(1e4),
    stats.randint(-3, 10**6),
    stats.planck(0.5),
]


@pytest.mark.parametrize("law", DISCRETE, ids=name)
def test_discrete_values_are_the_exact_quantiles(law):
    scores = np.linspace(-35, 35, 400)
    x, tail = marginal(law).from_normal(scores, pytest.fail), ndtr(-np.abs(scores))
    upper = scores > 0
    smaller = np.where(upper, law.sf(x), law.cdf(x - 1))
    larger = np.where(upper, law.sf(x - 1), law.cdf(x))
    assert (smaller <= tail * (1 + 1e-11)).all()
    assert (tail <= larger * (1 + 1e-11)).all()


def test_a_discrete_law_with_two_endless_tails():
    scores = np.linspace(1, 37, 100)
    exact = np.ceil((-special.log_ndtr(-scores) - np.log1p(np.exp(-0.8))) / 0.8 - 1)
    for side in -1, 1:
        x = marginal(stats.dlaplace(0.8)).from_normal(side * scores, pytest.fail)
        np.testing.assert_array_equal(x, side * exact)


def test_every_closed_form_is_tested():
    tested = [*FORMULAS, *DISCRETE, *(law for law, _ in OTHERS.values())]
    assert set(CLOSED_FORMS) <= {law.dist.name for law in tested if hasattr(law, "dist")}


def test_a_heavy_discrete_tail_is_followed_beyond_the_list():
    scores = np.array([1.0, 3, 4, 5])
    x = marginal(stats.zipf(2)).from_normal(scores, pytest.fail)
    tail = ndtr(-scores) * np.pi**2 / 6
    assert (special.polygamma(1, x + 1) <= tail).all()
    assert (tail < special.polygamma(1, x)).all()
    with pytest.raises(ValueError, match="too many values"):
        marginal(stats.zipf(2)).atoms()


def test_a_discrete_law_whose_masses_break_down_warns():
    class Overflowing(stats.rv_discrete):
        def _pmf(self, k):
            return np.exp(-3) * 3.0**k / special.factorial(k)

    heard = []
    assert marginal(Overflowing()).from_normal(np.array([9.0]), pytest.fail) == 29
    marginal(Overflowing()).from_normal(np.array([36.0]), heard.append)
    assert len(heard) == 1


@pytest.mark.parametrize(
    ("law", "values", "masses"),
    [
        (stats.bernoulli(0.2), [0, 1], [0.8, 0.2]),
        (stats.Binomial(n=2, p=0.5), [0, 1, 2], [0.25, 0.5, 0.25]),
        (stats.binom(2, 0.5, loc=0.1), [0.1, 1.1, 2.1], [0.25, 0.5, 0.25]),
        (stats.poisson(0), [0], [1]),
        (stats.poisson_binom([0.5, 0.2]), [0, 1, 2], [0.4, 0.5, 0.1]),
        (stats.rv_discrete(values=([7, 2.5, 3], [1e-30, 1, 0])), [2.5, 7], [1, 1e-30]),
    ],
)
def test_atoms_masses_and_extreme_values(law, values, masses):
    found = marginal(law)
    atoms, log_masses = found.atoms()
    np.testing.assert_array_equal(atoms, values)
    np.testing.assert_allclose(np.exp(log_masses), masses)
    np.testing.assert_allclose(np.exp(found.logpdf(atoms)), masses)
    assert np.isneginf(found.logpdf(atoms + 0.25)).all()
    assert list(found.from_normal(np.array([-30.0, 30]), pytest.fail)) == [values[0], values[-1]]
