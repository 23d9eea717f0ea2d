"""When a run stops, and what its status and details then say."""

import math

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.engine.method import Summary
from dask_rare.engine.run import Goal
from dask_rare.engine.stopping import shortfall, verdict
from dask_rare.results.estimates import Bound, LogStudent
from dask_rare.sampling.cross_entropy import mixtures
from dask_rare.stats.diagnoses import FewEffective

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

normal = dr.Model(lambda x: x[:, 0], 1)
SURE, LUCKY = LogStudent(-9, 0.09, 1000), LogStudent(-9, 0.09, 5)


def test_an_error_must_meet_the_target_at_its_upper_confidence_limit():
    assert shortfall(LUCKY, 0.1) == pytest.approx(0.81 * 5 / stats.chi2.ppf(0.1, 5))
    assert shortfall(SURE, 0.1) < 1 < shortfall(SURE, 0.1, ["text", FewEffective(10, 50)])


@pytest.mark.parametrize(
    ("summary", "target", "spent", "status"),
    [
        (Summary(SURE, True), 0.1, "", "complete"),
        (Summary(SURE, False), 0.1, "", "running"),
        (Summary(SURE, False), 0.1, "max_time", "budget"),
        (Summary(LUCKY, True), 0.1, "", "running"),
        (Summary(LUCKY, True), None, "", "complete"),
        (Summary(LUCKY, True), 0.1, "max_calls", "complete"),
        (Summary(SURE, True), 0.01, "max_calls", "budget"),
        (Summary(SURE, True, obstacle="no way"), 0.01, "", "not_reached"),
        (Summary(LUCKY, True, obstacle="no way"), 0.1, "", "complete"),
        (Summary(Bound(), True), 0.1, "", "not_reached"),
    ],
)
def test_statuses(summary, target, spent, status):
    given, why = verdict(summary, Goal(target), spent)
    assert (given, bool(why)) == (status, status != "running")


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ({"rel_error": 0.1}, "complete", "rel_error=0.1 was met"),
        ({"max_calls": 500}, "complete", "size or the budget"),
        ({"rel_error": 1e-4, "max_calls": 500}, "budget", "max_calls"),
        ({"rel_error": 1e-6, "max_time": 0.05}, "budget", "max_time"),
    ],
)
def test_details_say_why_the_run_ended(options, status, words):
    result = dr.estimate(normal > 1, dr.MonteCarlo(), seed=0, **options)
    assert (result.status, words in result.details["ended"]) == (status, True)


def test_an_exact_value_is_not_complete_at_a_target_below_its_rounding():
    event = dr.Network([(0, 1), (1, 2), (0, 2)], 0.1).disconnected(0, 1)
    result = dr.estimate(event, rel_error=1e-30)
    assert (result.status, result.value) == ("not_reached", pytest.approx(0.019))
    assert result.warnings == (result.details["ended"],)
    assert "rounding" in result.warnings[0]


@pytest.mark.parametrize(
    "method", [None, dr.Splitting(1000), dr.LastParticle(50), dr.Directional(200), dr.Twisting(500)]
)
def test_sampling_error_and_allowance_make_up_the_error(method):
    result = dr.estimate(dr.Model(lambda x: x.sum(axis=1), 2) > 5, method, seed=0)
    parts = result.details["sampling_error"], result.details["allowance"]
    assert math.hypot(*parts) == pytest.approx(result.rel_error)
    assert parts[0] > parts[1] >= 0


@pytest.mark.parametrize("method", [dr.MonteCarlo(1000), dr.ImportanceSampling(1, 1000), None])
def test_an_expectation_with_no_hits_claims_no_interval(method):
    loss = dr.Model(lambda x: 1e30 * (x[:, 0] > 40), 1)
    result = dr.expectation(loss, method, max_calls=20_000, seed=0)
    assert (result.status, result.value) == ("not_reached", 0)
    assert result.confidence_interval() == (-math.inf, math.inf)
    assert "at all" in result.warnings[0]


def test_a_score_that_has_not_varied_is_not_taken_for_exact():
    result = dr.expectation(dr.Model(lambda x: 7 + 0 * x[:, 0], 1), dr.MonteCarlo(1000), seed=0)
    assert result.value == pytest.approx(7)
    assert result.standard_error == pytest.approx(7 * 1.96 / 1000)
    assert "was 7 at all 1,000 draws" in result.warnings[0]


def test_a_plateau_is_bounded_by_its_ancestors_not_its_seeds():
    """A kernel that never moves leaves copies, which are no further trials."""
    model = dr.Model(lambda x: np.minimum(x[:, 0], 2.5), 1)
    method = dr.Splitting(10_000, levels=[1.3, 2.5 - 1e-9], kernel=lambda x, rng: x)
    result = dr.estimate(model > 3, method, seed=0)
    ancestors = 10_000 * stats.norm.sf(2.5)
    expected = stats.norm.sf(2.5) * 3.7 / ancestors
    assert expected < result.confidence_interval()[1] < 2.5 * expected


def test_the_last_draws_are_not_clipped_for_an_easier_level(monkeypatch):
    """The search is cut short at its first level, far from the event."""
    limits, draw = [], mixtures.Clipped.draw
    monkeypatch.setattr(
        mixtures.Clipped, "draw", lambda law, *rest: limits.append(law.limit) or draw(law, *rest)
    )
    dr.estimate(normal > 8, dr.CrossEntropy(pilot=1000), max_calls=2900, seed=0)
    assert limits and min(limits) > 8 + 1.5
