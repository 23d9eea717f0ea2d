"""Exponential twisting: each law's twists, and the search for them."""

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.examples import importance as examples
from dask_rare.models.inputs import as_inputs
from dask_rare.stats.tilting import tilts_of
from tests.harness import assert_agrees
from tests.methods import test_odd_input as odd

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

QUICK = dr.Twisting(n=4000, pilot=1000)
LIGHT = {
    "normal": stats.norm(3, 2),
    "exponential": stats.expon(1, 2),
    "gamma": stats.gamma(0.5),
    "chi2": stats.chi2(5),
    "uniform": stats.uniform(1, 3),
    "gumbel": stats.gumbel_r(),
    "laplace": stats.laplace(),
    "weibull": stats.weibull_min(1.5),
    "inverse normal": stats.invgauss(0.5),
    "poisson": stats.poisson(3, loc=2),
    "geometric": stats.geom(0.3),
    "negative binomial": stats.nbinom(3, 0.01),
    "bernoulli": stats.bernoulli(0.3),
}


def marginal(law):
    return as_inputs(law).marginals[0]


@pytest.mark.parametrize("name", LIGHT)
def test_twisted_draws_have_the_asked_mean_and_weights_that_undo_the_twist(name):
    law, rng = LIGHT[name], np.random.default_rng(0)
    tilts = tilts_of(own := marginal(law))
    twists = tilts.twists(np.array([0.4]), 1e6)
    points = tilts.draw(twists, 40_000, rng)
    x = own.from_normal(points, print)[:, 0]
    weights = np.exp(tilts.log_normalisers(twists) - tilts.values(points) @ twists)
    assert tilts.heavy == (False, False)
    assert x.mean() == pytest.approx(law.mean() + 0.4 * law.std(), abs=4 * stats.sem(x))
    for point in law.ppf([0.1, 0.6, 0.99]):
        terms = weights * (x <= point)
        assert terms.mean() == pytest.approx(law.cdf(point), abs=4 * stats.sem(terms))


@pytest.mark.parametrize(
    ("law", "heavy"),
    [
        (stats.lognorm(0.2), (False, True)),
        (stats.pareto(3), (False, True)),
        (stats.weibull_min(0.8), (False, True)),
        (stats.t(10), (True, True)),
        (stats.cauchy(), (True, True)),
    ],
)
def test_heavy_tails_are_recognised(law, heavy):
    assert tilts_of(marginal(law)).heavy == heavy


def test_an_event_in_a_heavy_tail_is_refused():
    with pytest.raises(ValueError, match=r"upper tail of input 'load' .* no moment generating"):
        dr.estimate(odd.KNOWN["named"][0], QUICK, seed=0)


def test_the_light_tail_of_a_heavy_law_and_an_idle_heavy_input():
    model = dr.Model(lambda x: x[:, 0], [stats.lognorm(1), stats.cauchy()])
    result = dr.estimate(model < np.exp(-5), QUICK, seed=0)
    assert_agrees(result, stats.norm.sf(5), 0.1)
    assert result.details["twist"][1] == 0


def test_dependent_inputs_are_refused():
    with pytest.raises(ValueError, match="needs independent inputs"):
        dr.estimate(odd.KNOWN["correlated"][0], QUICK)


def test_inputs_of_either_sign_and_any_scale_get_the_twists_of_theory():
    inputs = {"strength": stats.norm(3e8, 3e7), "load": stats.norm(50, 40)}
    event = dr.Model(lambda strength, load: strength / 1e6 - load, inputs) < 0
    result = dr.estimate(event, dr.Twisting(n=10_000), seed=0)
    assert_agrees(result, stats.norm.sf(5), 0.04)
    assert result.details["twist"] == pytest.approx((-0.1e-6, 0.1), rel=0.15)
    assert 0.3 < result.details["hit_fraction"] < 0.7


def test_bit_error_rate():
    result = dr.estimate(examples.bit_error, dr.Twisting(), rel_error=0.03, seed=0)
    assert_agrees(result, examples.bit_error_rate(), 0.03)
    assert result.calls < 40_000


def test_the_exact_bit_error_rate_agrees_with_plain_draws():
    result = dr.estimate(examples.disturbance > 1, dr.MonteCarlo(100_000), seed=0)
    assert_agrees(result, examples.bit_error_rate(1), 0.04)


SUMS = {
    "small waits": (dr.Model(odd.total, [stats.expon()] * 20) < 4, stats.gamma.cdf(4, 20)),
    "small uniforms": (dr.Model(odd.total, [stats.uniform()] * 5) < 0.01, 1e-10 / 120),
    "rare failures": (
        dr.Model(odd.total, [stats.bernoulli(0.002)] * 12) >= 3,
        stats.binom.sf(2, 12, 0.002),
    ),
    "both ends": (dr.Model(lambda x: abs(odd.total(x)), 4) > 9, 2 * stats.norm.sf(4.5)),
}
KNOWN = {k: v for k, v in odd.KNOWN.items() if k not in ("named", "pareto", "correlated")} | SUMS


@pytest.mark.parametrize("name", KNOWN)
def test_known_probability(name):
    assert_agrees(dr.estimate(KNOWN[name][0], QUICK, seed=0), KNOWN[name][1], 0.1)


def test_odd_events():
    odd.test_certain_event(QUICK)
    odd.test_failed_points_count_as_told(QUICK, "event")
    odd.test_calls_are_counted_and_a_score_may_overwrite_its_argument(QUICK)
    for name in "constant", "bounded input":
        odd.test_impossible_event(QUICK, name)
