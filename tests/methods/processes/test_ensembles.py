"""`Auto` on processes with hidden routes and rare draws, and the weights of stretched draws."""

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.sampling.ensemble import ancestry
from dask_rare.sampling.ensemble.stretching import Stretched
from tests.harness import Interruption, assert_agrees, assert_covers, covers, interrupt_after
from tests.lattices import gaussian_step, hitting_law, position, walk
from tests.random_processes import random_process

pytestmark = pytest.mark.filterwarnings("error::dask_rare.RareWarning")


def empty(x, t):
    return x[:, 0] <= 0


def two_walks(x, t, rng):
    return x + np.array([1, 0.45]) * rng.standard_normal(x.shape)


def burst(x, t, rng):
    u = rng.random(x.shape)
    return x + np.where(u < 1e-8, 30, np.where(u < 0.3, 1, -1))


def claims(x, t, rng):
    return x + np.floor(10 * np.exp(0.5 * rng.standard_normal(x.shape))) - 14


def two_passes(z, t, rng):
    x, y = z.T
    hill, dip = 3 * np.exp(-x * x - (y - 1 / 3) ** 2), -3 * np.exp(-x * x - (y - 5 / 3) ** 2)
    right, left = -5 * np.exp(-((x - 1) ** 2) - y * y), -5 * np.exp(-((x + 1) ** 2) - y * y)
    along = 0.8 * x**3 - 2 * (x * (hill + dip) + (x - 1) * right + (x + 1) * left)
    across = 0.8 * (y - 1 / 3) ** 3 - 2 * (
        (y - 1 / 3) * hill + (y - 5 / 3) * dip + y * (right + left)
    )
    return z - 0.05 * np.c_[along, across] + np.sqrt(0.1 / 6.67) * rng.standard_normal(z.shape)


WORSE = stats.norm.sf(38 / 50**0.5) + stats.norm.sf(40 / 50**0.5)
named = dr.Process([0, 0], two_walks, lambda x, t: {"a": x[:, 0], "b": x[:, 1]}, horizon=50)
KNOWN = {
    "a route that starts behind": (
        dr.Process([0, 20], two_walks, lambda x, t: x.max(axis=1), horizon=50).final >= 38,
        WORSE,
    ),
    "two scores": ((named["a"].final >= 38) | (named.final["b"] <= -18), WORSE),
    "a rare burst": (dr.Process(np.array([1]), burst, position, stop=empty) >= 30, 2.5012e-8),
    "a burst in the middle of a draw": (
        walk({1: 0.3 - 1e-8, 30: 1e-8, -1: 0.7}, start=1, stop=empty) >= 30,
        2.5012e-8,
    ),
    "lognormal claims": (dr.Process(0, claims, position, horizon=50) >= 190, 1.8747e-8),
    "a rare start": (
        dr.Process(lambda n, rng: rng.pareto(2, n), lambda x, t, rng: x, position, horizon=1) > 1e5,
        (1 + 1e5) ** -2,
    ),
    "two passes": (
        dr.Process([-0.9, 0], two_passes, position, stop=lambda z, t: z[:, 0] <= -1) >= 1,
        2.6248e-8,
    ),
}


@pytest.mark.parametrize(
    "name", [pytest.param(x, marks=[pytest.mark.slow] * (x == "two passes")) for x in KNOWN]
)
def test_known_probability(name):
    event, truth = KNOWN[name]
    assert_agrees(dr.estimate(event, rel_error=0.1, seed=0), truth, 0.1)


DRAWS = {
    "uniform": (lambda rng, n: rng.uniform(2, 5, n), stats.uniform(2, 3)),
    "normal": (lambda rng, n: rng.normal(np.ones(n), 2), stats.norm(1, 2)),
    "by column": (lambda rng, n: rng.lognormal(0, 0.5, (2, n))[1], stats.lognorm(0.5)),
    "second call": (lambda rng, n: [rng.exponential(3, n) for _ in "ab"][1], stats.expon(0, 3)),
    "by SciPy": (lambda rng, n: stats.t(3).rvs(n, random_state=rng), stats.t(3)),
    "gamma": (lambda rng, n: rng.gamma(np.full(n, 2), 3), stats.gamma(2, scale=3)),
    "wald": (lambda rng, n: rng.wald(2, 3, n), stats.invgauss(2 / 3, scale=3)),
    "poisson": (lambda rng, n: rng.poisson(20, n), stats.poisson(20)),
    "binomial": (lambda rng, n: rng.binomial(40, np.full(n, 0.5)), stats.binom(40, 0.5)),
    "integers": (lambda rng, n: rng.integers(10**9, size=n), stats.randint(0, 10**9)),
    "joint": (lambda rng, n: rng.multivariate_normal([0], [[4]], n)[:, 0], stats.norm(0, 2)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_weighted_draws_have_their_law_far_into_both_tails(name):
    (draw, law), n = DRAWS[name], 20_000
    source = Stretched(np.random.default_rng(0), set())
    source.begin(n, 0.5, 1e-10)
    values, ratios = draw(source, n), source.ratios()
    for tail in (0.3, 1e-3, 1e-7):
        low, high = law.ppf(tail), law.isf(tail)
        for terms in (values <= low) / law.cdf(low), (values > high) / law.sf(high):
            assert abs((terms * ratios).mean() - 1) < 4 * stats.sem(terms * ratios) < 0.9


def masked(size):
    def step(x, t, rng):
        struck = rng.random(len(x)) < 0.3
        x[struck, 0] += size(rng, struck.sum())
        return x - 1

    return dr.Process(0, step, position, horizon=30)


def test_a_rare_draw_that_cannot_be_weighed_leaves_the_interval_open():
    event = masked(lambda rng, n: np.where(rng.exponential(size=n) > 20, 100, 2)) >= 24
    with pytest.warns(dr.RareWarning, match="rng.*exponential"):
        result = dr.estimate(event, rel_error=0.2, seed=0)
    assert result.confidence_interval()[1] == 1


def test_a_rare_outcome_that_moves_with_the_state_leaves_the_interval_open():
    def step(x, t, rng):
        u, up = rng.random(x.shape), 0.3 + 1e-3 * t[:, None]
        return x + np.where(u < up, 1, np.where(u < up + 1e-8, 30, -1))

    with pytest.warns(dr.RareWarning, match="middle of a uniform draw"):
        result = dr.estimate(dr.Process(0, step, position, horizon=40) > 15, rel_error=0.3, seed=0)
    assert result.confidence_interval()[1] == 1


def test_a_step_with_its_own_random_numbers_is_reported():
    own = np.random.default_rng(0)
    process = dr.Process(0, lambda x, t, rng: gaussian_step(x, t, own), position, horizon=4)
    with pytest.warns(dr.RareWarning, match="from rng"):
        dr.estimate(process > 7, rel_error=0.3, seed=0)


def test_the_levels_are_the_probabilities_of_lower_thresholds():
    result = dr.estimate(walk({-1: 0.3, 1: 0.7}, horizon=40) <= -16, rel_error=0.3, seed=0)
    shown = [entry for entry in result.levels if "level" in entry]
    assert [entry["threshold"] for entry in shown] == list(range(-2, -17, -2))
    for entry in shown:
        truth = hitting_law({1: 0.3, -1: 0.7}, -int(entry["threshold"]), 40).sum()
        assert abs(np.log(entry["value"] / truth)) < 4 * entry["rel_error"] < 2


def test_harmless_draws_that_cannot_be_weighed_bring_no_warning():
    result = dr.estimate(masked(lambda rng, n: rng.integers(1, 3, n)) >= 12, rel_error=0.1, seed=0)
    assert_agrees(result, hitting_law({-1: 0.7, 0: 0.15, 1: 0.15}, 12, 30).sum(), 0.1)


def test_draws_in_another_order_than_the_rows_are_not_stretched():
    """Their weights would go to other rows, and a rare draw would count as a common one."""

    def step(x, t, rng):
        return x + rng.standard_normal(x.shape)[::-1]

    result = dr.estimate(
        dr.Process(0, step, position, horizon=25).final > 22, rel_error=0.1, seed=0
    )
    assert_agrees(result, stats.norm.sf(4.4), 0.1)


def test_a_step_that_fails_far_from_the_event_is_left_to_splitting():
    def step(x, t, rng):
        assert (x > -15).all()
        return gaussian_step(x, t, rng)

    with pytest.warns(dr.RareWarning, match="may have been missed.*AssertionError"):
        result = dr.estimate(dr.Process(0, step, position, horizon=9) > 12, rel_error=0.2, seed=0)
    assert result.details["chosen"] == "PathSplitting"


def test_whole_paths_survive_pruning(monkeypatch):
    monkeypatch.setattr(ancestry, "PATH_VALUES", 10_000)
    result = dr.estimate(walk({1: 0.3, -1: 0.7}, horizon=40) >= 10, rel_error=0.2, seed=0)
    assert len(result.paths.whole) == 20
    for path in result.paths.whole:
        assert (path[0, 0], path[:-1].max(), path[-1, 0]) == (0, 9, 10)
        assert (np.abs(np.diff(path[:, 0])) == 1).all()


@pytest.mark.slow
def test_a_run_that_splitting_began_goes_on(tmp_path, monkeypatch):
    """As in a checkpoint of the first release."""
    event, truth = walk({1: 0.3, -1: 0.7}, horizon=20) >= 8, hitting_law({1: 0.3, -1: 0.7}, 8, 20)
    options = {"rel_error": 0.25, "seed": 0, "checkpoint": tmp_path}
    with monkeypatch.context() as patch, pytest.raises(Interruption):
        patch.setattr("dask_rare.methods.auto.method.Ensembles", lambda: dr.PathSplitting(None))
        dr.estimate(event, **options, progress=interrupt_after(3))
    assert_agrees(dr.estimate(event, **options), truth.sum(), 0.25)


def test_an_edited_step_is_refused_on_resume(tmp_path):
    def ask(scale):
        process = dr.Process(0, lambda x, t, rng: rng.normal(x, scale), position, horizon=4)
        return dr.estimate(process > 8, rel_error=0.2, seed=0, checkpoint=tmp_path)

    assert ask(1.0) == ask(1.0)
    with pytest.raises(dr.CheckpointError, match="the step gave"):
        ask(1.01)


def test_bad_unions():
    with pytest.raises(TypeError, match="all be at the horizon"):
        (named["a"] > 1) | (named["b"].final > 1)
    with pytest.raises(TypeError, match="do not combine with &"):
        (named["a"] > 1) & (named["b"] > 1)
    with pytest.raises(dr.ModelError, match=r"no output 'c'.*\['a', 'b'\]"):
        dr.estimate(named["c"] > 1)
    union = (named["a"] > 1) | (named["b"] <= 2)
    assert repr(union) == "Event(score['a'] > 1.0 or score['b'] <= 2.0 at some step)"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
def test_coverage_on_random_processes():
    problems = [random_process(seed) for seed in range(21)]
    results = [dr.estimate(x.event, rel_error=0.2, max_calls=2 * 10**6, seed=0) for x in problems]
    assert_covers(
        [covers(*pair) for pair in zip(results, (x.truth for x in problems), strict=True)]
    )
    assert sum(bool(result.warnings) for result in results) <= 4
