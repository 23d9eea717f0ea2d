import tracemalloc

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare import truncated
from dask_rare.examples import conditionals as examples
from dask_rare.examples import static
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

SMALL = {"n": 4000, "states": 20, "pilot": 800}


def total(x):
    return x.sum(axis=1)


def rest(x, i):
    return total(x) - x[:, i]


def normal_sum(x, i, threshold):
    return truncated.normal().above(threshold - rest(x, i))


def normal_maximum(x, i, threshold):
    x[:, i] = -np.inf
    return truncated.normal().above(np.where(x.max(axis=1) < threshold, threshold, -np.inf))


def run(subject, conditionals, seed=1, **settings):
    ask = dr.expectation if isinstance(subject, dr.Model) else dr.estimate
    return ask(subject, dr.MarkovChainIS(conditionals, **SMALL | settings), seed=seed)


def said(result, words):
    return any(words in message for message in result.warnings)


PLANE = static.plane(3, 1e-4)
WRONG = {
    "mean": lambda x, i, threshold: truncated.normal(0.2).above(threshold - rest(x, i)),
    "narrow": lambda x, i, threshold: normal_sum(x, i, threshold + 0.002),
    "wide": lambda x, i, threshold: normal_sum(x, i, threshold - 0.002),
    "uncut": lambda x, i, threshold: truncated.normal(),
    "own value": lambda x, i, threshold: truncated.normal().above(threshold - total(x)),
    "capped": lambda x, i, threshold: normal_sum(x, i, threshold).below(5.5),
}


def test_the_bridge_network_has_its_variance_cut_500_fold():
    problem = examples.bridge()
    result = run(
        problem.subject, problem.conditionals, n=2000, states=100, density="non-parametric"
    )
    plain = dr.expectation(problem.subject, dr.MonteCarlo(2000), seed=1)
    assert_agrees(result, problem.truth, plain.rel_error / 500**0.5)


@pytest.mark.parametrize(
    ("settings", "printed"),
    [
        ({"density": "mixture"}, 0.0162),
        ({"density": "block", "blocks": 3}, 0.054),
        ({"density": "block", "blocks": [[5, 0], [1, 2], [3, 4]]}, 0.0221),
        ({"density": "semi-parametric"}, 0.0363),
    ],
)
def test_the_two_sided_walk_at_a_sixteenth_of_the_printed_draws(settings, printed):
    problem = examples.two_sided_walk()
    result = run(problem.subject, problem.conditionals, n=6250, states=100, **settings)
    assert_agrees(result, problem.truth, 2 * 4 * printed)
    means = result.samples(500).mean(axis=1)
    assert ((means > 1.3) | (means < -1.31)).all()
    assert 0.2 < (means > 0).mean() < 0.8


def test_a_sum_of_lognormals():
    problem = examples.lognormal_sum(0.7, 5e5)
    assert problem.truth == pytest.approx(1.9003e-5, rel=1e-3)
    assert_agrees(run(problem.subject, problem.conditionals, n=8000), problem.truth, 0.01)


def test_the_dodecahedron():
    problem = examples.dodecahedron(1e-2)
    assert_agrees(run(problem.subject, problem.conditionals, n=2000), problem.truth, 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("problem", "settings", "error"),
    [
        (lambda: examples.lognormal_sum(0.9, 5e17), {"states": 80}, 0.003),
        (lambda: examples.dodecahedron(1e-16), {"pilot": 2000}, 0.01),
        (examples.portfolio, {"density": "semi-parametric", "pilot": 400}, 0.2),
    ],
    ids=["lognormals", "dodecahedron", "portfolio"],
)
def test_the_deep_and_the_large_examples(problem, settings, error):
    problem = problem()
    assert_agrees(run(problem.subject, problem.conditionals, **settings), problem.truth, error)


def test_a_violated_support_condition_warns_and_widens_the_error_bar():
    """No sweep from a few states reaches a first input below all of their cuts."""
    result = run(PLANE.event, normal_sum, n=50_000, states=2, density="non-parametric")
    assert said(result, "support condition fails")
    shortfall = 1 - result.value / PLANE.probability
    assert shortfall > 0.1
    assert result.details["missed"] == pytest.approx(shortfall, abs=0.1)
    assert result.confidence_interval()[1] > PLANE.probability


@pytest.mark.parametrize("density", ["semi-parametric", "mixture"])
def test_the_marginal_part_covers_what_the_states_do_not(density):
    result = run(PLANE.event, normal_sum, n=50_000, states=6, density=density)
    assert not said(result, "support condition")
    assert_agrees(result, PLANE.probability, 0.05)


def test_more_modes_than_states_is_noticed_though_the_density_is_positive():
    problem = static.largest(6, 4.5)
    method = dr.MarkovChainIS(normal_maximum, n=1000, states=3, pilot=2000)
    result = dr.estimate(problem.event, method, seed=1)
    assert said(result, "have missed about")
    assert result.confidence_interval()[1] > problem.probability > 1.3 * result.value


def test_a_target_that_the_missing_part_rules_out_ends_the_run():
    method = dr.MarkovChainIS(normal_sum, states=2, pilot=400, density="non-parametric")
    result = dr.estimate(PLANE.event, method, rel_error=0.05, seed=1)
    assert result.status == "not_reached"
    assert said(result, "support condition fails")
    assert said(result, "was not met: the draws miss")


@pytest.mark.parametrize("fault", WRONG)
def test_wrong_conditionals_warn_and_do_not_bias(fault):
    result = run(PLANE.event, WRONG[fault], n=20_000)
    assert said(result, "The conditionals are wrong")
    assert_agrees(result, PLANE.probability, 0.02 if fault in ("mean", "narrow", "wide") else 0.3)


@pytest.mark.parametrize("fault", WRONG)
def test_chib_refuses_wrong_conditionals(fault):
    with pytest.raises(dr.ModelError, match=r"conditionals are wrong.*the law of input \d"):
        dr.estimate(PLANE.event, dr.Chib(WRONG[fault], n=800), seed=1)


def test_conditionals_for_the_final_threshold_alone_are_enough():
    final = PLANE.event.threshold
    for given in (
        lambda x, i: normal_sum(x, i, final),
        lambda x, i, threshold: normal_sum(x, i, final),
    ):
        result = run(PLANE.event, given)
        assert not said(result, "wrong")
        assert_agrees(result, PLANE.probability, 0.05)


def both(subject, given, truth, error):
    ask = dr.expectation if isinstance(subject, dr.Model) else dr.estimate
    for method in dr.MarkovChainIS(given, **SMALL), dr.Chib(given, n=2000):
        result = ask(subject, method, seed=1)
        assert not said(result, "wrong")
        assert_agrees(result, truth, error)


def test_named_inputs_and_a_lower_tail():
    inputs = {"strength": stats.norm(300, 30), "load": stats.norm(100, 40)}

    def given(x, i, threshold):
        if i == "load":
            return truncated.normal(100, 40).above(x["strength"] - threshold)
        return truncated.normal(300, 30).below(x["load"] + threshold)

    event = dr.Model(lambda strength, load: strength - load, inputs) < 0
    both(event, given, stats.norm.sf(4), 0.15)
    result = run(event, given, density="block", blocks=[["load", "strength"]])
    assert_agrees(result, stats.norm.sf(4), 0.05)


def test_discrete_inputs_and_a_strict_comparison():
    def given(x, i, threshold):
        return truncated.bernoulli(0.1).above(threshold - rest(x, i))

    both(dr.Model(total, [stats.bernoulli(0.1)] * 6) > 3, given, stats.binom.sf(3, 6, 0.1), 0.2)


def test_a_combined_event():
    def given(x, i):
        return truncated.normal().outside(-4.2 - rest(x, i), 4 - rest(x, i))

    model = dr.Model(total, 2)
    both((model > 4) | (model < -4.2), given, stats.norm(0, 2**0.5).sf([4, 4.2]).sum(), 0.2)


def test_one_input():
    def given(x, i, threshold):
        return truncated.exponential().above(threshold)

    both(dr.Model(total, stats.expon()) > 8, given, np.exp(-8), 0.02)


def test_a_negative_expectation():
    model = dr.Model(lambda x: -x.prod(axis=1), [stats.expon(scale=3)] * 2)
    both(model, lambda x, i: truncated.gamma(2, 3), -9, 0.01)


def test_an_expectation_of_both_signs():
    def given(x, i):
        return truncated.linear([-1, 0, 3], [1, 0, 3])

    model = dr.Model(lambda x: x.prod(axis=1), [stats.uniform(-1, 4)] * 2)
    assert_agrees(run(model, given), 1, 0.02)
    with pytest.raises(dr.ModelError, match="both signs"):
        dr.expectation(model, dr.Chib(given, n=400), seed=1)


def test_an_expectation_that_no_plain_draw_sees():
    def given(x, i):
        return truncated.normal().above(6) if i else truncated.normal(1)

    model = dr.Model(lambda x: np.exp(x[:, 0]) * (x[:, 1] > 6), 2)
    result = run(model, given)
    assert said(result, "independent points")
    assert_agrees(result, np.exp(0.5) * stats.norm.sf(6), 0.01)


@pytest.mark.parametrize("method", [dr.MarkovChainIS, dr.Chib])
def test_nothing_to_find(method):
    def given(x, i, threshold=1.5):
        return truncated.uniform().above(threshold)

    clipped = dr.Model(lambda x: np.minimum(x[:, 0], 0.9), stats.uniform())
    result = dr.estimate(clipped > 1.5, method(given, n=400), rel_error=0.1, seed=1)
    assert (result.status, result.value) == ("not_reached", 0)
    assert said(result, "plateau")
    zero = dr.Model(lambda x: 0 * x[:, 0], stats.uniform())
    assert said(dr.expectation(zero, method(given, n=400), rel_error=0.1, seed=1), "score was 0")


def test_a_budget_alone_is_spent():
    method = dr.MarkovChainIS(normal_sum, states=20)
    result = dr.estimate(PLANE.event, method, max_calls=40_000, seed=1)
    assert 36_000 < result.calls <= 40_000
    assert_agrees(result, PLANE.probability, 0.02)


@pytest.mark.slow
def test_memory_does_not_grow_with_draws_times_states():
    tracemalloc.start()
    try:
        method = dr.MarkovChainIS(normal_sum, n=10_000, states=400, pilot=800)
        dr.estimate(PLANE.event, method, seed=1, chunks=10_000)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 8 * 10_000 * 400 / 2


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (lambda x: None, TypeError, r"\(x, i, threshold\)"),
        (lambda x, i, level: None, TypeError, "under that name"),
        (lambda x, i: 1 / 0, dr.ModelError, "conditionals raised ZeroDivisionError"),
        (lambda x, i: stats.norm(), dr.ModelError, "not a law from dask_rare.truncated"),
        (lambda x, i: truncated.normal([0, 1]), dr.ModelError, r"shape \(2,\)"),
        (lambda x, i: truncated.bernoulli(0.5), dr.ModelError, "discrete law, but it is contin"),
        (lambda x, i: truncated.normal().above(x[:, 0] * np.nan), dr.ModelError, "not be NaN"),
    ],
)
def test_unusable_conditionals_are_named(given, error, message):
    with pytest.raises(error, match=message):
        run(dr.Model(total, 3) > 0, given)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"density": "kernel"}, "density must be one of"),
        ({"states": 0}, "states"),
        ({"pilot": 10}, "pilot must be at least 40"),
        ({"blocks": 2}, "blocks goes with"),
        ({"density": "block", "blocks": [0, 1, 2]}, "lists of inputs"),
        ({"density": "block", "blocks": [[0, 1, 2], []]}, "empty"),
        ({"density": "block", "blocks": [[0, 1], [1, 2]]}, "each of the 3 inputs once"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(PLANE.event, normal_sum, **settings)


@pytest.mark.slow
@pytest.mark.study
def test_chib_is_not_drawn_to_the_mode_that_its_pool_happens_to_favour():
    problem, method = static.largest(4, 4.0), dr.Chib(normal_maximum, n=2000)
    results = [dr.estimate(problem.event, method, seed=seed) for seed in range(40)]
    ratios = np.array([problem.probability / result.value for result in results])
    assert abs(ratios.mean() - 1) < 3 * ratios.std() / 40**0.5 < 0.1


def test_inputs_without_a_normalised_density_are_refused():
    inputs = dr.Density(lambda n, rng: rng.normal(size=(n, 3)), lambda x: -total(x**2) / 2)
    with pytest.raises(ValueError, match="cannot be a Density"):
        run(dr.Model(total, inputs) > 3, normal_sum)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [examples.bridge, lambda: examples.two_sided_walk(2)])
@pytest.mark.parametrize("method", [(dr.MarkovChainIS, SMALL), (dr.Chib, {"n": 2000})])
@pytest.mark.study
def test_intervals_cover_and_are_not_far_too_wide(problem, method):
    problem, (method, settings) = problem(), method
    ask = dr.expectation if isinstance(problem.subject, dr.Model) else dr.estimate
    results = [
        ask(problem.subject, method(problem.conditionals, **settings), seed=seed)
        for seed in range(30)
    ]
    low, high = np.array([result.confidence_interval() for result in results]).T
    covered = int(((low <= problem.truth) & (problem.truth <= high)).sum())
    assert stats.binomtest(covered, 30, 0.95, alternative="less").pvalue > 0.003
    assert np.std([(r.value - problem.truth) / r.standard_error for r in results]) > 0.4
