import numpy as np
import pytest
from scipy import integrate, special, stats

from dask_rare import truncated

INF = np.inf
#: Ours, and SciPy's whole law.
CONTINUOUS = {
    "normal": (truncated.normal(2, 3), stats.norm(2, 3)),
    "exponential": (truncated.exponential(2), stats.expon(scale=2)),
    "gamma": (truncated.gamma(3, 2), stats.gamma(3, scale=2)),
    "uniform": (truncated.uniform(-1, 9), stats.uniform(-1, 10)),
    "frozen": (truncated.of(stats.t(4), loc=1, scale=2), stats.t(4, 1, 2)),
    "new-style": (truncated.of(stats.Normal(mu=2, sigma=3)), stats.norm(2, 3)),
}
DISCRETE = {
    "bernoulli": (truncated.bernoulli(0.3), stats.bernoulli(0.3)),
    "poisson": (truncated.of(stats.poisson(2)), stats.poisson(2)),
}
CUTS = [
    ("above", (1,), [(1, INF)]),
    ("below", (4,), [(-INF, 4)]),
    ("between", (0, 3), [(0, 3)]),
    ("between", (1, 7.5), [(1, 7.5)]),
    ("outside", (1, 6), [(-INF, 1), (6, INF)]),
    ("outside", (0, 0), [(-INF, INF)]),
]


def draws(law, n=4000):
    return law.sample(n, np.random.default_rng(1))


def inside(x, pieces):
    return np.any([(low <= x) & (x <= high) for low, high in pieces], axis=0)


@pytest.mark.parametrize(("cut", "bounds", "pieces"), CUTS)
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_continuous_law_is_scipys_cut_down(name, cut, bounds, pieces):
    ours, whole = CONTINUOUS[name]
    law, x = getattr(ours, cut)(*bounds), np.linspace(-3.1, 12, 40)

    def mass(x):
        return sum(whole.cdf(np.clip(x, low, high)) - whole.cdf(low) for low, high in pieces)

    expected = whole.pdf(x) * inside(x, pieces) / mass(INF)
    np.testing.assert_allclose(np.exp(law.logpdf(x)), expected, rtol=1e-7)
    assert inside(draws(law), pieces).all()
    assert stats.kstest(mass(draws(law)) / mass(INF), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(("cut", "bounds", "pieces"), CUTS)
@pytest.mark.parametrize("name", DISCRETE)
def test_a_discrete_law_keeps_its_bounds(name, cut, bounds, pieces):
    ours, whole = DISCRETE[name]
    law, x = getattr(ours, cut)(*bounds), np.arange(40)
    expected = whole.pmf(x) * inside(x, pieces)
    expected /= expected.sum()
    np.testing.assert_allclose(np.exp(law.logpdf(x)), expected, rtol=1e-9)
    assert law.logpdf(0.5) == -INF
    counts = np.bincount(draws(law).astype(int), minlength=40)
    assert (stats.binom.sf(counts - 1, 4000, expected) > 1e-5).all()


@pytest.mark.parametrize(
    ("law", "low", "high"),
    [
        (truncated.normal().above(200), 200, 200.2),
        (truncated.normal().between(-60.01, -60), -60.01, -60),
        (truncated.normal().outside(-90, 40), 40, 41),
        (truncated.exponential().above(5000), 5000, 5040),
        (truncated.exponential().below(1e-200), 0, 1e-200),
        (truncated.gamma(6).below(1e-30), 0, 1e-30),
        (truncated.gamma(6).above(600), 600, 640),
        (truncated.of(stats.weibull_min(2)).above(20), 20, 21),
        (truncated.of(stats.rice(1)).above(15), 15, 18),
    ],
)
def test_far_tails_are_normalised_and_drawn_from(law, low, high):
    x = np.linspace(low, high, 4001)
    cumulative = integrate.cumulative_simpson(
        np.exp(law.logpdf(x)) * (high - low), dx=1 / 4000, initial=0
    )
    assert cumulative[-1] == pytest.approx(1, rel=1e-5)
    assert stats.kstest(np.interp(draws(law), x, cumulative), "uniform").pvalue > 1e-4


def test_every_row_has_its_own_law():
    means, lows = np.array([0.0, 5, -3]), np.array([-INF, 9, 40])
    law = truncated.normal(means, 2).above(lows)
    x = law.sample(3, np.random.default_rng(1))
    expected = stats.norm.logpdf(x, means, 2) - special.log_ndtr((means - lows) / 2)
    np.testing.assert_allclose(law.logpdf(x), expected)
    assert (x > lows).all()
    assert draws(truncated.bernoulli([0, 1, 1e-30]).above([0, 0, 1]), 3).tolist() == [0, 1, 1]


def test_cuts_add_up():
    twice, once = truncated.normal().above(1).below(2).above(0), truncated.normal().between(1, 2)
    assert twice.logpdf([0.5, 1.5]).tolist() == once.logpdf([0.5, 1.5]).tolist()


def test_a_linear_law_with_a_jump_and_a_gap():
    law = truncated.linear([0, 2, 2, 3, 3, 4], [0, 4, 0, 0, 3, 1])
    x = np.linspace(0, 4, 4001)
    density = np.where(x < 2, 2 * x, (x >= 3) * (9 - 2 * x)) / 6
    np.testing.assert_allclose(np.exp(law.logpdf([-1, 1, 2.5, 3.5, 5])), [0, 1 / 3, 0, 1 / 3, 0])
    assert stats.kstest(np.interp(draws(law), x, density.cumsum() / 1000), "uniform").pvalue > 1e-4


@pytest.mark.parametrize(
    "law",
    [
        truncated.normal().between(2, 1),
        truncated.normal().above(INF),
        truncated.normal().outside(-INF, INF),
        truncated.uniform().above(2),
        truncated.gamma(2).below(-1),
        truncated.bernoulli(0.5).between(0.2, 0.8),
        truncated.of(stats.beta(2, 2)).above(1),
        truncated.linear([0, 1], [0, 0]),
    ],
)
def test_an_empty_law_has_no_draws_and_no_density(law):
    assert np.isnan(draws(law, 5)).all()
    assert (law.logpdf([0.5, 1.5, 3]) == -INF).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: truncated.normal(scale=0), "scale must be positive"),
        (lambda: truncated.normal(INF), "loc must be finite"),
        (lambda: truncated.normal().above([0, np.nan]), "low must not be NaN"),
        (lambda: truncated.normal(np.zeros((3, 1))), "one for each row"),
        (lambda: truncated.normal("far"), "loc must be numbers"),
        (lambda: truncated.normal().above(0).outside(1, 2), "only cut"),
        (lambda: truncated.normal().outside(1, 2).above(0), "after outside"),
        (lambda: truncated.uniform(1, 1), "high - low"),
        (lambda: truncated.bernoulli(1.5), "from 0 to 1"),
        (lambda: truncated.linear([1, 0], [1, 1]), "rising"),
        (lambda: truncated.linear([0, 1], [1, -1]), "negative"),
        (lambda: truncated.linear([0, 1], [1]), "equally many"),
        (lambda: truncated.of(3), "SciPy distribution"),
        (lambda: truncated.of(stats.norm([0, 1])), "loc and scale instead"),
        (lambda: truncated.of(stats.poisson(2), loc=1), "continuous laws only"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
