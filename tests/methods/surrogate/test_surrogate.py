from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.engine.run import Goal, Run
from dask_rare.examples import static
from dask_rare.methods.auto.stages import AdaptiveMixture
from dask_rare.methods.auto.surrogate import HandedOver
from dask_rare.models.subject import Question
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.refining import Mode
from dask_rare.sampling.surrogate import audit, choosing, method, terms, tuning
from dask_rare.sampling.surrogate.locating import Region
from tests.harness import assert_agrees, assert_covers

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

TAIL = stats.norm.sf
SPARSE = np.append([0.6, 0.8], np.zeros(98))
SLOW = pytest.mark.slow


def slanted(x):
    return x[:, :2] @ [0.6, 0.8]


def fragile(x):
    return np.where(x[:, 2] > 2, np.nan, slanted(x))


def both(x):
    return {"sag": x[:, 0], "stress": 1e8 * x[:, 1]}


STRUCK = [stats.norm(), stats.bernoulli(0.01)]
TWO = dr.Model(both, 4)
#: An event, its probability, the calls, and the most that the error may be.
KINDS = {
    "four modes with kinks": (
        static.four_branches().event,
        static.four_branches().probability,
        200,
        0.02,
    ),
    "decades": (dr.Model(lambda x: np.exp(4 * slanted(x)), 4) > np.exp(18), TAIL(4.5), 100, 0.02),
    "rounded": (dr.Model(lambda x: np.round(slanted(x), 1), 3) > 4.45, TAIL(4.45), 150, 0.1),
    "plateau": (dr.Model(lambda x: np.maximum(slanted(x), 2), 3) > 4, TAIL(4), 150, 0.04),
    "failed points": (dr.Model(fragile, 3, on_failure="safe") > 4, TAIL(4) * TAIL(-2), 200, 0.1),
    "discrete": (
        dr.Model(lambda x: x[:, 0] + 2 * x[:, 1], STRUCK) > 5,
        0.99 * TAIL(5) + 0.01 * TAIL(3),
        150,
        0.04,
    ),
    "100 inputs": (dr.Model(lambda x: x @ SPARSE + 0 * x[:, 5], 100) > 4, TAIL(4), 400, 0.04),
    "either output": ((TWO["sag"] > 4) | (TWO["stress"] > 4.2e8), TAIL(4) + TAIL(4.2), 100, 0.02),
    "both outputs": ((TWO["sag"] > 3) & (TWO["stress"] > 2e8), TAIL(3) * TAIL(2), 100, 0.03),
}
QUICK = "decades", "either output"


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[] if kind in QUICK else [SLOW]) for kind in KINDS]
)
def test_each_kind_of_score(kind):
    event, truth, calls, error = KINDS[kind]
    result = dr.estimate(event, dr.Surrogate(), max_calls=calls, seed=0)
    assert_agrees(result, truth, error)
    assert (result.details["chosen"], result.calls) == ("surrogate", calls)
    assert len(result.levels) <= 12


class Wrong:
    """A surrogate that is sure of a limit state in the wrong place, and at the wrong angle."""

    def __init__(self, offset):
        self.offset = offset

    def mean(self, points):
        return points @ [0.8, 0.6] - self.offset

    def predict(self, points):
        return self.mean(points), 1e3 * self.mean(points), np.zeros(len(points), int)


@pytest.mark.parametrize("offset", [3.8, pytest.param(4.4, marks=SLOW)])
def test_a_wrong_surrogate_leaves_no_bias_and_an_interval_that_covers(offset, monkeypatch):
    monkeypatch.setattr(tuning, "LEAST_POOL", 4000)
    for extra in "signed_sample", "curve":  # which need a real process
        monkeypatch.setattr(terms, extra, lambda *arguments: None)
    monkeypatch.setattr(tuning, "MEAN_DRAWS_PER_CALL", 20)
    question, found = Question("probability", dr.Model(slanted, 2) > 4), []
    mode = Mode(Gaussian.shifted(offset * np.array([0.8, 0.6])), np.log(TAIL(offset)))
    for seed in range(120):
        run = Run(question, Goal(), seed, None)
        state = method.SurrogateSampler().start(run)
        region = Region((mode,), mode.log_mass)
        found.append(method._corrected(run, state, Wrong(offset), region, 400).found)
    ratios = np.array([one.point() for one in found]) / TAIL(4)
    assert abs(TAIL(offset) / TAIL(4) - 1) > 0.8
    assert abs(ratios.mean() - 1) < 4 * stats.sem(ratios) < 0.15
    assert_covers([low <= TAIL(4) <= high for low, high in (x.interval(0.95) for x in found)])


def test_where_it_does_not_fit_it_says_so_and_hands_over():
    problem = static.oblique_planes(20, (4.5, 4.6, 4.7), (0.1, 1, 5))
    result = dr.estimate(problem.event, dr.Surrogate(), max_calls=2000, seed=0)
    assert_agrees(result, problem.probability, 0.1)
    assert result.details["chosen"] == "importance sampling"
    assert "surrogate was given up" in result.details["reason"]


def test_a_surrogate_that_missed_a_mode_never_has_the_last_word_in_silence():
    run = Run(
        Question("probability", dr.Model(lambda x: x[:, 0], 2) > 4), Goal(max_calls=60), 0, None
    )
    method = dr.Surrogate().resolve(run.question)
    state = method.start(run)
    while not method.summarise(run, state).settled:
        run.begin_step()
        state = method.step(run, state)
        run.ledger.steps += 1

    def warns(misfit):
        handed = HandedOver(replace(state, misfit=misfit), AdaptiveMixture().start(run))
        summary = method.summarise(run, handed)
        assert summary.estimate == state.found
        return any("may lack a failure mode" in str(text) for text in summary.warnings)

    assert warns(audit.MISSED)
    assert not warns("the budget has outgrown it")


def test_with_no_calls_for_another_method_it_warns():
    result = dr.estimate(dr.Model(lambda x: x[:, 0] > 3, 2) > 0, max_calls=60, seed=0)
    assert any("surrogate does not fit" in text for text in result.warnings)


def test_auto_chooses_it_for_a_scalar_model_and_stops_at_two_percent():
    event = dr.Model(lambda x: x[0] * x[1], [stats.lognorm(0.3)] * 2, vectorized=False) > 6
    result = dr.estimate(event, seed=0)
    assert_agrees(result, TAIL(np.log(6) / 0.18**0.5), 0.02)
    assert result.details["chosen"] == "surrogate"
    assert result.calls <= 400


@pytest.mark.parametrize("digits", [15, pytest.param(1, marks=SLOW)])
def test_a_quantile(digits):
    model = dr.Model(lambda x: np.round(-slanted(x), digits), 3)
    result = dr.tail_quantile(model, 1e-5, tail="lower", max_calls=120, seed=0)
    assert result.details["chosen"] == "surrogate"
    low, high = result.confidence_interval(0.99)
    assert low <= round(-stats.norm.isf(1e-5), digits) <= high <= low + 0.05 + 2.5 * 0.1**digits


@SLOW
def test_more_calls_are_never_worse_and_a_raised_budget_is_as_good(tmp_path):
    problem = static.paraboloid(6)
    ask = partial(dr.estimate, problem.event, seed=0)
    results = [ask(max_calls=calls) for calls in (150, 600, 4000, 40_000)]
    ask(max_calls=150, checkpoint=tmp_path)
    raised = ask(max_calls=600, checkpoint=tmp_path)
    for result in (*results, raised):
        assert_agrees(result, problem.probability, 0.02)
    errors = [max(result.rel_error, 0.003) for result in results]  # the surrogate's own sampling
    assert (np.diff(np.log(errors)) <= 0).all()
    assert raised.rel_error < 1.5 * errors[1]
    assert results[-1].details["control_variate"]


NAMED = {name: stats.norm(10, 2) for name in "abcdefgh"}


def curved(**x):
    return {"sag": np.log(np.exp(np.stack(list(x.values())) / 10).sum(axis=0) ** 2)}


def table(rng, n):
    x = {name: rng.normal(12.5, 3, n) for name in NAMED}
    return pd.DataFrame(curved(**x) | x)


def test_known_calls_teach_but_never_count(rng, tmp_path):
    event, frame = dr.Model(curved, NAMED)["sag"] > 6.8, table(rng, 120)
    frame.to_csv(tmp_path / "runs.csv", sep=";", decimal=",", index=False, encoding="utf-16")
    ask = partial(dr.estimate, event, max_calls=24, seed=0)
    cold, taught = ask(dr.Surrogate()), ask(dr.Surrogate(frame))
    assert ask(dr.Surrogate(tmp_path / "runs.csv")).value == pytest.approx(taught.value)
    assert (taught.calls, taught.details["known_calls"]) == (24, 120)
    assert taught.rel_error < min(cold.rel_error / 2, 0.5)
    with pytest.raises(ValueError, match="'c'"):
        ask(dr.Surrogate(frame.drop(columns="c")))


@SLOW
def test_known_calls_of_another_model_cost_precision_only(rng):
    event, frame = dr.Model(curved, NAMED)["sag"] > 6.8, table(rng, 120)
    truth = dr.estimate(event, rel_error=0.005, seed=1).value
    result = dr.estimate(
        event, dr.Surrogate(frame.assign(sag=frame.sag + 0.2)), max_calls=1200, seed=0
    )
    assert_agrees(result, truth, 0.3)


def test_what_it_cannot_take_is_refused():
    with pytest.raises(ValueError, match="up to 100 inputs"):
        dr.estimate(dr.Model(slanted, 101) > 4, dr.Surrogate())
    with pytest.raises(TypeError, match="Surrogate"):
        dr.expectation(dr.Model(slanted, 2), dr.Surrogate())
    with pytest.raises(TypeError, match="DataFrame"):
        dr.estimate(dr.Model(slanted, 2) > 4, dr.Surrogate(known=3))


def test_known_calls_on_the_bounds_of_a_law_are_not_far_out():
    inputs = dr.Model(slanted, [stats.uniform(), stats.norm()]).inputs
    points = choosing.drawn_in(inputs, inputs.to_points(np.array([[0, 1], [1, -1], [0.5, 7.0]])))
    np.testing.assert_allclose(points, [[-5.5, 1], [5.5, -1], [0, 7]], atol=1e-9)
