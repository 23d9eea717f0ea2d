"""Importance sampling from a user's proposal."""

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.sampling import planning
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

tail = stats.norm.sf
one = dr.Model(lambda x: x[:, 0], 1)
beam = dr.Model(lambda a, b: a - b, {"a": stats.norm(10), "b": stats.norm(4)})
laplace = dr.Density(lambda n, rng: rng.laplace(size=(n, 1)), lambda x: -np.abs(x[:, 0]))


def estimate(event, proposal, n=4000, **options):
    return dr.estimate(event, dr.ImportanceSampling(proposal, n), seed=0, **options)


def test_a_good_proposal_has_the_error_of_theory_and_no_warning():
    result = estimate(one > 5, stats.norm(5), 20_000)
    relative_variance = np.exp(25) * tail(10) / tail(5) ** 2 - 1
    assert_agrees(result, tail(5), 0.02)
    assert result.rel_error == pytest.approx((relative_variance / 20_000) ** 0.5, rel=0.05)
    assert result.details["effective_sample_size"] == pytest.approx(
        20_000 / (1 + relative_variance), rel=0.1
    )
    assert (result.calls, result.warnings) == (20_000, ())
    assert result.samples().mean() == pytest.approx(stats.norm.pdf(5) / tail(5), abs=0.02)


@pytest.mark.parametrize("proposal", [stats.norm(8.5), stats.norm(5, 0.05)])
def test_a_bad_proposal_warns(proposal):
    with pytest.warns(dr.RareWarning, match="cannot be trusted"):
        estimate(one > 5, proposal)


@pytest.mark.parametrize(
    "proposal",
    [
        {"b": stats.norm(7.2), "a": stats.norm(6.8)},
        [stats.norm(6.8), stats.norm(7.2)],
        dr.Joint({"b": stats.norm(7.2), "a": stats.norm(6.8)}, dr.GaussianCopula(0.3)),
    ],
)
def test_names_are_matched_in_any_order(proposal):
    result = estimate(beam < 0, proposal)
    assert_agrees(result, tail(6 / 2**0.5), 0.05)
    assert (np.diff(result.samples()) > 0).all()


def test_discrete_inputs_and_strictness():
    counts = dr.Model(lambda x: x[:, 0], stats.poisson(2))
    assert_agrees(estimate(counts > 12, stats.poisson(13)), stats.poisson.sf(12, 2), 0.05)
    assert_agrees(estimate(counts >= 12, stats.poisson(13)), stats.poisson.sf(11, 2), 0.05)


@pytest.mark.parametrize("goal", [{"max_calls": 5000}, {"rel_error": 0.03}])
def test_the_model_never_sees_a_draw_outside_its_support(goal):
    seen = []

    def root(x):
        seen.append(x.copy())
        return np.sqrt(x[:, 0])

    result = estimate(dr.Model(root, stats.expon()) < 0.1, stats.norm(0, 0.01), None, **goal)
    assert_agrees(result, stats.expon.cdf(0.01), 0.03)
    assert np.concatenate(seen).min() >= 0
    assert result.calls == sum(map(len, seen)) <= goal.get("max_calls", 5000)


@pytest.mark.parametrize("goal", [{"max_calls": 500}, {"max_calls": 500, "rel_error": 0.1}])
def test_a_proposal_wholly_outside_the_support_ends(goal):
    event = dr.Model(lambda x: x[:, 0], stats.expon()) > 1
    result = estimate(event, stats.uniform(-2, 1), None, **goal)
    assert (result.status, result.calls) == ("not_reached", 0)
    assert result.confidence_interval() == (0, 1)


@pytest.mark.parametrize(
    ("inputs", "proposal"),
    [
        (stats.norm(), stats.expon(1)),
        (stats.randint(0, 3), stats.rv_discrete(values=([0, 2], [0.5] * 2))),
    ],
)
def test_missing_support_is_warned_of(inputs, proposal):
    with pytest.warns(dr.RareWarning, match="misses part of the inputs"):
        estimate(dr.Model(lambda x: x[:, 0], inputs) > 1, proposal)


@pytest.mark.parametrize(
    ("shift", "threshold", "most"), [(0, 6, 0.003), (-1, 3.3, 0.03), (-6, 0, 1)]
)
def test_an_unseen_event_gets_a_bound_that_holds(shift, threshold, most):
    result = estimate(one > threshold, stats.norm(shift))
    assert (result.status, result.value) == ("not_reached", 0)
    assert tail(threshold) <= result.confidence_interval()[1] <= most


@pytest.mark.parametrize(
    ("event", "proposal", "message"),
    [
        (beam < 0, {"a": stats.norm(), "c": stats.norm()}, "names a, c, but the inputs are a, b"),
        (one > 0, {"a": stats.norm()}, "have no names"),
        (beam < 0, 3, "has 3 inputs, but the model has 2"),
        (beam < 0, {"b": stats.poisson(3), "a": stats.norm()}, "'b' is continuous, but"),
        (dr.Model(lambda x: x[:, 0], stats.poisson(1)) > 3, 1, "input 0 is discrete, but"),
        (one > 0, laplace, "proposal cannot be a Density"),
        (dr.Model(lambda x: x[:, 0], laplace) > 3, 1, "inputs cannot be a Density"),
        (beam < 0, dr.Joint(2, dr.GaussianCopula(1.0)), "must have a density"),
    ],
)
def test_refusals(event, proposal, message):
    with pytest.raises(ValueError, match=message):
        estimate(event, proposal)


def test_a_checkpoint_tells_proposals_apart(tmp_path):
    first = estimate(one > 4, stats.norm(4), checkpoint=tmp_path)
    assert estimate(one > 4, stats.Normal(mu=4), checkpoint=tmp_path) == first
    with pytest.raises(dr.CheckpointError, match="proposal"):
        estimate(one > 4, stats.norm(4.001), checkpoint=tmp_path)


def test_a_target_that_cannot_be_met_does_not_run_for_ever(monkeypatch):
    monkeypatch.setattr(planning, "patience", lambda run: 20_000)
    result = dr.expectation(one, dr.ImportanceSampling(1), rel_error=0.01, seed=0)
    assert result.status == "not_reached"
    assert "near 0" in result.warnings[-1]


def test_an_expectation_of_either_sign():
    model = dr.Model(lambda x: x[:, 0] ** 3 - 2, 1)
    assert_agrees(
        dr.expectation(model, dr.ImportanceSampling(stats.norm(0, 1.5)), seed=0), -2, 0.01
    )
