import json
import math
import tracemalloc

import numpy as np
import pytest
from scipy import integrate, stats

import dask_rare as dr
from dask_rare.examples import sums
from dask_rare.methods.conditioned_walk.method import suits
from dask_rare.models.subject import Question
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("error::dask_rare.RareWarning")

NORMAL, EXPONENTIAL, UNIFORM = stats.norm(), stats.expon(), stats.uniform()
tail, gamma, binom = stats.norm.sf, stats.gamma, stats.binom


def walk(event, n=1000, seed=1, **options):
    return dr.estimate(event, dr.ConditionedWalk(n), seed=seed, **options)


def between(mean, low, high):
    return (mean >= low) & (mean <= high)


def excess(deductible, terms=20):
    return dr.SampleMean(EXPONENTIAL, terms, lambda x: np.maximum(x - deductible, 0))


def excess_tail(deductible, total, terms=20):
    counts = np.arange(1, terms + 1)
    return binom.pmf(counts, terms, math.exp(-deductible)) @ gamma.sf(total, counts)


def with_jumps(chance, size, terms=20):
    parts = [stats.Normal(), stats.Normal(mu=size, sigma=1.0)]
    return dr.SampleMean(stats.Mixture(parts, weights=[1 - chance, chance]), terms)


def doubled(x):
    x *= 2
    return x


counts = dr.SampleMean(stats.poisson(2), 20)
decimals = dr.SampleMean(stats.bernoulli(0.1), 30, lambda x: 0.1 + 0.6 * x)
irrational = dr.SampleMean(stats.bernoulli(1e-3), 7, lambda x: math.e + math.pi * x)
squares = dr.SampleMean(NORMAL, 3, np.square)
jumps = np.arange(21)

EXACT = {
    "one term": (dr.SampleMean(NORMAL, 1) > 13, tail(13)),
    "two terms": (dr.SampleMean(EXPONENTIAL, 2) > 50, gamma.sf(100, 2)),
    "1e-198": (dr.SampleMean(NORMAL, 25) > 6, tail(30)),
    "near zero": (dr.SampleMean(EXPONENTIAL, 10) < 1e-20, gamma.cdf(1e-19, 10)),
    "near a bound": (dr.SampleMean(UNIFORM, 20) > 0.99, 0.2**20 / math.factorial(20)),
    "common": (dr.SampleMean(NORMAL, 25) > -0.2, tail(-1)),
    "certain": (dr.SampleMean(EXPONENTIAL, 5) > -1, 1.0),
    "constant": (dr.SampleMean(NORMAL, 5, np.ones_like) >= 1, 1.0),
    "narrow": (between(dr.SampleMean(NORMAL, 25), 1.2, 1.2004), tail(6) - tail(6.002)),
    "narrow at the mean": (between(dr.SampleMean(NORMAL, 25), -2e-4, 2e-4), 1 - 2 * tail(1e-3)),
    "new style": (dr.SampleMean(stats.Normal(mu=1e6, sigma=0.01), 25) < 1e6 - 0.012, tail(6)),
    "tiny units": (dr.SampleMean(stats.norm(0, 1e-30), 25) > 1.2e-30, tail(6)),
    "above a count": (counts > 4, stats.poisson.sf(80, 40)),
    "from a count": (counts >= 4, stats.poisson.sf(79, 40)),
    "below a count": (counts < 0.5, stats.poisson.cdf(9, 40)),
    "one count": (between(counts, 4, 4), stats.poisson.pmf(80, 40)),
    "no count": (counts <= 0, math.exp(-40)),
    "any success": (dr.SampleMean(stats.bernoulli(1e-9), 20) > 0, binom.sf(0, 20, 1e-9)),
    "above a decimal": (decimals > 0.4, binom.sf(15, 30, 0.1)),
    "from a decimal": (decimals >= 0.4, binom.sf(14, 30, 0.1)),
    "above the least": (irrational > math.e, binom.sf(0, 7, 1e-3)),
    "the greatest": (irrational >= math.e + math.pi, 1e-21),
    "too many values to list": (
        dr.SampleMean(stats.geom(1e-6), 5) > 6e6,
        stats.nbinom.sf(3e7 - 5, 5, 1e-6),
    ),
    "small squares": (squares < 1e-8, stats.chi2.cdf(3e-8, 3)),
    "three intervals": (
        (squares < 1e-4) | between(squares, 9, 9.5) | (squares > 10),
        1 - np.diff(stats.chi2.cdf([3e-4, 27, 28.5, 30], 3))[::2].sum(),
    ),
    "indicator": (
        dr.SampleMean(NORMAL, 20, lambda x: abs(x) > 3) >= 0.3,
        binom.sf(5, 20, 2 * tail(3)),
    ),
    "pole": (
        dr.SampleMean(stats.uniform(-1, 2), 30, lambda x: np.log(abs(x))) < -2.3,
        gamma.sf(69, 30),
    ),
    "infinite by rounding": (
        dr.SampleMean(UNIFORM, 30, lambda x: -np.log1p(-x)) > 2,
        gamma.sf(60, 30),
    ),
    "overwriting": (dr.SampleMean(NORMAL, 25, doubled) > 2.4, tail(6)),
    "deductible": (excess(3) > 1, excess_tail(3, 20)),
    "any excess": (excess(20) > 0, excess_tail(20, 0)),
    "no excess": (excess(0.2) <= 0, (1 - math.exp(-0.2)) ** 20),
    "rare jumps": (
        with_jumps(1e-6, 15.0) > 1.5,
        binom.pmf(jumps, 20, 1e-6) @ tail((30 - 15 * jumps) / math.sqrt(20)),
    ),
    "light side of a heavy law": (dr.SampleMean(stats.levy(), 20) < 0.5, stats.levy.cdf(0.025)),
    "common under a heavy law": (dr.SampleMean(stats.levy(), 20) < 400, stats.levy.cdf(20)),
}


@pytest.mark.parametrize("name", EXACT)
def test_agrees_with_exact_values(name):
    event, truth = EXACT[name]
    result = walk(event)
    assert_agrees(result, truth, 0.02)
    rows = result.samples(20)
    assert all(eval(event.formula(), {"score": x}) for x in event.models[0].score(rows))


@pytest.mark.parametrize(
    ("problem", "twisted"),
    [(sums.normal_mean(), stats.norm(0.56)), (sums.exponential_mean(), stats.expon(scale=1.67))],
    ids=["normal", "exponential"],
)
def test_has_far_less_variance_than_the_best_twist(problem, twisted):
    ours = walk(problem.event, 2000)
    plain = dr.estimate(problem.event, dr.ImportanceSampling([twisted] * 100, 2000), seed=1)
    assert_agrees(plain, problem.probability, 0.08)
    assert_agrees(ours, problem.probability, plain.rel_error / 10)


def test_a_two_sided_set_is_sampled_on_both_sides():
    problem = sums.two_sided_walk(100, 0.6, -0.62)
    result = walk(problem.event, 2000)
    assert_agrees(result, problem.probability, 0.005)
    below = int((result.samples(1000).mean(axis=1) < 0).sum())
    assert stats.binomtest(below, 1000, tail(6.2) / problem.probability).pvalue > 1e-4
    assert result.details["twist"] == pytest.approx((-0.62, 0.6), rel=1e-3)


def test_goes_below_the_smallest_float():
    with pytest.warns(dr.RareWarning, match="log_value"):
        result = walk(dr.SampleMean(NORMAL, 25) > 10)
    assert abs(result.log_value - stats.norm.logsf(50)) < 4 * result.rel_error < 0.04


def test_what_the_table_misses_is_counted_and_reported():
    spike = dr.SampleMean(NORMAL, 2, lambda x: abs(x - 1e-3) < 5e-4)
    with pytest.warns(dr.RareWarning):
        result = walk(spike > 0, 200_000)
    assert any("narrow features" in message for message in result.warnings)
    assert_agrees(result, binom.sf(0, 2, tail(5e-4) - tail(1.5e-3)), 0.1)


@pytest.mark.parametrize(
    ("event", "bound"),
    [
        (dr.SampleMean(UNIFORM, 20) > 1, 1e-290),
        (dr.SampleMean(NORMAL, 20) >= math.inf, 1e-290),
        (between(dr.SampleMean(NORMAL, 20), 3, 2), 1e-290),
        (between(counts, 3.01, 3.04), 1e-290),
        (dr.SampleMean(NORMAL, 3, np.sin) > 1.1, 2e-4),
    ],
    ids=repr,
)
def test_an_impossible_event_ends_with_a_bound(event, bound, tmp_path):
    with pytest.warns(dr.RareWarning):
        result = walk(event, None, rel_error=0.01, checkpoint=tmp_path)
    assert (result.status, result.value) == ("not_reached", 0)
    assert 0 < result.confidence_interval()[1] < bound
    assert dr.load(tmp_path) == result
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (dr.SampleMean(stats.t(30), 50) < -1, "lower tail .* heavy"),
        (dr.SampleMean(stats.pareto(3), 50) > 3, "upper tail .* heavy"),
        (dr.SampleMean(stats.lognorm(0.25), 50) > 3, "heavy"),
        (dr.SampleMean(stats.weibull_min(0.95), 50) > 3, "heavy"),
        (dr.SampleMean(stats.cauchy(), 50) > 1e6, "heavy"),
        (dr.SampleMean(stats.zipf(4), 50) > 3, "heavy"),
        (dr.SampleMean(stats.betanbinom(5, 9.3, 1), 50) > 3, "heavy"),
        (dr.SampleMean(NORMAL, 50, lambda x: x**3) > 5, "transform .* heavy"),
        (dr.SampleMean(NORMAL, 50, np.reciprocal) > 500, "heavy"),
        (dr.SampleMean(NORMAL, 50, lambda x: np.sin(1e7 * x)) > 0.6, "too quickly"),
        (dr.SampleMean(NORMAL, 50, lambda x: np.where(x > 2, np.inf, x)) > 1, "finite"),
        (dr.SampleMean(EXPONENTIAL, 2) > 500, "further into a tail"),
        (with_jumps(1e-13, 1e6) > 1.35, "scales too far apart"),
    ],
)
def test_unsuitable_terms_are_refused(event, cause):
    question = Question("probability", event)
    assert not suits(question)
    with pytest.raises(ValueError, match=f"{cause}.* Use Auto"):
        walk(event)


def test_a_cap_tames_a_heavy_law():
    """The first term is between 60 and 100 or at the cap, and the second makes up 160."""
    law = stats.pareto(3)
    short = integrate.quad(lambda x: law.pdf(x) * law.sf(160 - x), 60, 100, epsabs=0)[0]
    event = dr.SampleMean(law, 2, lambda x: np.minimum(x, 100)) > 80
    assert_agrees(walk(event), short + law.sf(100) * law.sf(60), 0.01)


def test_a_transform_may_tame_a_heavy_law():
    event = dr.SampleMean(stats.pareto(2), 10, np.log) > 2
    assert suits(Question("probability", event))
    assert_agrees(walk(event), gamma.sf(40, 10), 0.01)


def test_auto_walks_where_it_can_and_else_goes_on():
    light = dr.estimate(dr.SampleMean(NORMAL, 25) > 1.2, seed=1)
    assert_agrees(light, tail(6), 0.02)
    assert light.calls <= 1000
    heavy = dr.estimate(dr.SampleMean(stats.cauchy(), 2) > 1e4, rel_error=0.1, seed=1)
    assert_agrees(heavy, stats.cauchy.sf(1e4), 0.1)


def test_takes_only_events_of_one_sample_mean():
    mean, largest = dr.SampleMean(NORMAL, 3), dr.Model(lambda x: x.max(axis=1), 3)
    for event in largest > 3, (mean > 2) | (largest > 3), (mean > 2) & (squares < 5):
        with pytest.raises(TypeError, match="Auto"):
            walk(event)


@pytest.mark.parametrize(
    ("transform", "cause"),
    [(math.cos, "must take an array"), (np.sqrt, "nan near x=-"), (np.sum, "shape")],
)
def test_a_faulty_transform_is_named(transform, cause):
    with pytest.raises(dr.ModelError, match=f"(?s)The transform.*{cause}"):
        walk(dr.SampleMean(NORMAL, 5, transform) > 1)


def test_a_checkpoint_of_another_transform_is_refused(tmp_path):
    walk(dr.SampleMean(NORMAL, 5, np.abs) > 3, checkpoint=tmp_path)
    with pytest.raises(dr.CheckpointError, match="model has changed"):
        walk(dr.SampleMean(NORMAL, 5, np.square) > 3, checkpoint=tmp_path)


@pytest.mark.slow
def test_thousands_of_terms_are_not_all_kept():
    problem, n = sums.exponential_mean(3000, 1.27), 4000
    tracemalloc.start()
    try:
        result = walk(problem.event, n, chunks=n)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_agrees(result, problem.probability, 0.003)
    assert peak < 8 * 3000 * n / 3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two terms", "deductible", "from a count"])
@pytest.mark.study
def test_intervals_cover(name):
    event, truth = EXACT[name]
    intervals = [walk(event, 500, seed).confidence_interval() for seed in range(100)]
    covered = sum(low <= truth <= high for low, high in intervals)
    assert stats.binomtest(covered, 100, 0.95, alternative="less").pvalue > 1e-3
