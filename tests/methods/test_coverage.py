"""Each method's intervals hold, and it seldom warns, over problems drawn at random.

A method's runs are pooled into one binomial test. With 250 runs, a true coverage of 88% fails it
nineteen times in twenty. With 75, one of 78% does.
"""

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from tests import drawn
from tests.harness import assert_covers, covers

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")]

RUNS = 250
COSTLY = {"markov chain": 100, "chib": 100, "interacting": 150, "surrogate": 100}
BRIEF = 0.3  # of the runs, in CI; `make test-studies` makes them all
VERBS = {drawn.quantile: dr.tail_quantile, drawn.mean: dr.expectation}
GIVEN = drawn.given_the_sum
#: The problems, the method, its goal, and the most that its median error may be.
STUDIES = {
    "auto": (drawn.event, None, {"rel_error": 0.1}, 0.1),
    "auto, few calls": (drawn.event, None, {"max_calls": 3000}, 0.1),
    "surrogate": (drawn.small_event, None, {"max_calls": 70}, 0.03),
    "auto, quantile": (drawn.quantile, None, {}, 0.02),
    "auto, quantile, few calls": (drawn.quantile, None, {"max_calls": 4000}, 0.02),
    "auto, mean": (drawn.mean, None, {}, 0.02),
    "splitting": (drawn.event, dr.Splitting(3000), {"rel_error": 0.2}, 0.2),
    "splitting, quantile": (drawn.quantile, dr.Splitting(3000), {}, 0.04),
    "last particle": (drawn.small_event, dr.LastParticle(100), {}, 0.4),
    "cross-entropy": (drawn.event, dr.CrossEntropy(2000), {}, 0.08),
    "directional": (drawn.small_event, dr.DirectionalStratification(500), {}, 0.15),
    "markov chain": (drawn.normal_sum, dr.MarkovChainIS(GIVEN, 1000, 20, pilot=1000), {}, 0.1),
    "chib": (drawn.normal_sum, dr.Chib(GIVEN, 1000), {}, 0.1),
    "conditioned walk": (drawn.long_sum, dr.ConditionedWalk(300), {}, 0.03),
    "path splitting": (drawn.ruin, dr.PathSplitting(600), {"rel_error": 0.15}, 0.15),
    "interacting": (drawn.ending, dr.InteractingParticles(1500), {}, 0.25),
}


@pytest.mark.parametrize("share", [BRIEF, pytest.param(1, marks=pytest.mark.study)])
@pytest.mark.parametrize("name", STUDIES)
def test_coverage_and_false_alarms(name, share):
    draw, method, goal, most_error = STUDIES[name]
    verb, runs = VERBS.get(draw, dr.estimate), []
    for seed in range(int(share * COSTLY.get(name, RUNS))):
        arguments, truth = draw(np.random.default_rng(seed))
        result = verb(*arguments, method, seed=seed, **goal)
        figures = covers(result, truth), covers(result, truth, 0.5), bool(result.warnings)
        runs.append((*figures, result.rel_error, result.calls))
    held, held_by_half, warned, errors, calls = np.array(runs).T
    print(f"\n{name}: covered {held.mean():.1%}, by half {held_by_half.mean():.0%},", end=" ")
    print(f"warned {warned.mean():.1%}, error {np.median(errors):.3g}, calls {calls.mean():.0f}")
    assert_covers(held)
    assert np.median(errors) <= most_error
    assert stats.binomtest(int(warned.sum()), len(runs), 0.1, "greater").pvalue > 0.005


def test_the_check_notices_an_interval_that_is_a_quarter_too_short():
    scores = np.random.default_rng(0).standard_normal(RUNS)
    assert_covers(np.abs(scores) < 1.96)
    with pytest.raises(AssertionError):
        assert_covers(np.abs(scores) < 0.75 * 1.96)
