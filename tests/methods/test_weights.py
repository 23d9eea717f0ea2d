"""Sums of weighted draws against NumPy, and their warnings against proposals of known quality."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dask_rare.stats.weighted_mean import Draws, merged


def draws_of(terms):
    with np.errstate(divide="ignore"):
        return Draws.of(len(terms), np.log(np.abs(terms)), np.sign(terms))


@settings(deadline=None, max_examples=60)
@given(st.integers(0, 1000), st.lists(st.integers(0, 600), max_size=6), st.sampled_from([0, 1e6]))
def test_merged_blocks_agree_with_numpy(seed, cuts, offset):
    rng = np.random.default_rng(seed)
    terms = offset + rng.standard_t(3, 600) * (rng.random(600) < 0.7)
    draws = merged(map(draws_of, np.split(terms, sorted(cuts))))
    assert (draws.count, draws.hits) == (600, np.count_nonzero(terms))
    assert draws.mean().point() == pytest.approx(terms.mean())
    assert draws.mean().details()["sampling_error"] == pytest.approx(
        stats.sem(terms) / abs(terms.mean())
    )
    assert draws.ess == pytest.approx(np.abs(terms).sum() ** 2 / (terms**2).sum())
    assert draws.fourths * np.abs(terms).max() ** 4 == pytest.approx((terms**4).sum())
    assert np.exp(draws.largest) == pytest.approx(np.sort(np.abs(terms))[-256:])


def test_terms_too_small_for_a_float_keep_their_logarithm():
    logs = np.random.default_rng(0).standard_normal(500)
    plain, tiny = (Draws.of(800, logs - shift).probability() for shift in (5, 2005))
    assert plain.point() == pytest.approx(np.exp(logs - 5).sum() / 800)
    assert tiny.log_point() == pytest.approx(plain.log_point() - 2000)
    assert tiny.relative_error() == pytest.approx(plain.relative_error())


def test_no_hits_bound_nothing():
    draws = merged([Draws.of(10, np.empty(0)), Draws.of(5, np.full(5, -np.inf))])
    assert (draws.count, draws.ess, draws.diagnoses()) == (15, 0, ())
    assert draws.probability().interval(0.95) == (0, 1)


def test_equal_terms_leave_room_for_a_miss():
    low, high = Draws.of(100, np.full(100, math.log(0.5))).probability().interval(0.95)
    assert 0.48 < low < 0.495 < 0.5 < high


@pytest.mark.parametrize("shape", [-0.5, 0.0, 0.3, 0.6, 1.0])
def test_tail_shape_agrees_with_scipy_and_the_truth(shape):
    rng, ours = np.random.default_rng(0), []
    for _ in range(30):
        terms = np.sort(stats.genpareto(shape).rvs(10_000, random_state=rng))
        ours.append(draws_of(terms).tail_shape())
    fitted = stats.genpareto.fit(terms[-255:] - terms[-256], floc=0)[0]
    assert ours[-1] == pytest.approx(fitted, abs=0.08)
    assert np.mean(ours) == pytest.approx(shape, abs=0.04 + 4 * stats.sem(ours))


def normal_tail(means, spreads):
    """Terms for the first coordinate above 4, under a normal proposal."""

    def terms(n, rng):
        z = rng.standard_normal((n, len(means)))
        x = means + z * spreads
        return np.exp((z * z - x * x).sum(axis=1) / 2) * np.prod(spreads) * (x[:, 0] > 4)

    return terms


GOOD = {
    "shifted": normal_tail([4], [1]),
    "wide": normal_tail([3], [2]),
    "a little astray": normal_tail([4, 0.4, 0.4, 0.4], [1] * 4),
    "lognormal": lambda n, rng: rng.lognormal(0, 0.8, n),
    "either sign": lambda n, rng: rng.standard_normal(n),
    "counts": lambda n, rng: rng.poisson(1, n).astype(float),
    "counts with jitter": lambda n, rng: rng.poisson(1, n) + 1e-3 * rng.random(n),
    "constant": lambda n, rng: np.full(n, 3.0),
}
BAD = {
    "shifted too far": normal_tail([7.5], [1]),
    "narrow": normal_tail([4], [0.1]),
    "narrow across": normal_tail([4, 0], [1, 0.4]),
    "wide in many inputs": normal_tail([4] + [0] * 19, [1] + [2] * 19),
    "infinite variance": lambda n, rng: rng.pareto(1.25, n),
    "the same, behind an offset": lambda n, rng: 1e4 + rng.pareto(1.25, n),
}


def warning_rate(terms, n):
    rng = np.random.default_rng(0)
    return np.mean([bool(draws_of(terms(n, rng)).diagnoses()) for _ in range(60)])


@pytest.mark.parametrize("n", [1000, 10_000])
@pytest.mark.parametrize("name", GOOD)
def test_good_weights_hardly_ever_warn(name, n):
    assert warning_rate(GOOD[name], n) <= 0.05


@pytest.mark.parametrize("n", [1000, 10_000])
def test_bad_weights_nearly_always_warn(n):
    """Not always: a sample that happens to hold none of the large weights looks healthy."""
    rates = {name: warning_rate(terms, n) for name, terms in BAD.items()}
    assert np.mean(list(rates.values())) >= 0.93, rates
    assert min(rates.values()) >= 0.75, rates


def test_the_allowance_is_the_largest_term_once_more_and_a_few_misses():
    terms = np.r_[np.ones(99), 11.0]
    found = draws_of(terms).probability()
    parts = found.details()
    assert parts["sampling_error"] == pytest.approx(stats.sem(terms) / 1.1)
    assert parts["allowance"] == pytest.approx(math.hypot((11 - 1.1) / 110, 1.96 / 100))
    assert math.hypot(parts["sampling_error"], parts["allowance"]) == pytest.approx(found.rel_error)


def test_sums_of_powers_give_the_error_bar_of_the_terms_themselves():
    """As a quantile's curve keeps them."""
    logs = np.random.default_rng(0).standard_normal(40) - 900
    sums = [*(np.logaddexp.reduce(power * logs) for power in (1, 2, 4)), logs.max()]
    whole, kept = Draws.of(300, logs), Draws.of_log_sums(300, np.array(sums))
    assert vars(kept.log_mean()) == pytest.approx(vars(whole.log_mean()))


@pytest.mark.parametrize(("sigma", "n"), [(1.0, 30), (1.5, 100), (2.0, 500)])
def test_intervals_hold_on_about_ten_effective_draws(sigma, n):
    """Where the sampling error alone does not: the allowance is needed."""
    rng, held, bare = np.random.default_rng(0), [], []
    for _ in range(2000):
        logs = rng.normal(-20 - sigma**2 / 2, sigma, n)
        found = Draws.of(n, logs).log_mean()
        gap = abs(found.log_value + 20)
        held.append(gap <= stats.t.ppf(0.975, max(found.df, 1)) * found.rel_error)
        bare.append(gap <= 1.96 * found.details()["sampling_error"])
    assert np.mean(held) > 0.93 > 0.92 > np.mean(bare)
