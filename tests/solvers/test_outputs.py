"""Several outputs of one score, and the events that are made of them."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.engine.run import Goal, Run
from dask_rare.models.subject import Question
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

SF = stats.norm.sf
Pair = namedtuple("Pair", "a b")
FORMS = {
    "dict": (lambda a, b: {"note": "converged", "a": a, "b": b}, "a", "b"),
    "tuple": (lambda a, b: (a, b), 0, -1),
    "named tuple": (lambda a, b: Pair(a, b), "a", 1),
    "array": (lambda a, b: np.array([a, b]).T, 0, 1),
    "pandas": (
        lambda a, b: (pd.DataFrame if np.ndim(a) else pd.Series)({"a": a, "b": b}),
        "a",
        "b",
    ),
}
NORMALS = {"a": stats.norm(), "b": stats.norm()}


def counted(event, n=500):
    return dr.estimate(event, dr.MonteCarlo(n), seed=1)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_outputs(form, vectorized):
    score, first, second = FORMS[form]
    model = dr.Model(score, NORMALS, vectorized=vectorized)
    a = dr.Model(lambda a, b: a, NORMALS, vectorized=vectorized)
    b = dr.Model(lambda a, b: b, NORMALS, vectorized=vectorized)
    assert counted((model[first] > 1) & (model[second] < 0)) == counted((a > 1) & (b < 0))
    with pytest.raises(dr.ModelError, match=r"(?s)\d outputs.*model\[.+\] > 3"):
        counted(model > 1)


def test_one_call_a_point_however_many_comparisons(tally):
    def solve(x):
        tally()
        return {"a": x[0], "b": x[1], "c": x[2]}

    model = dr.Model(solve, 3, vectorized=False)
    event = (model["a"] > 3.5) | (model["b"] > 3.5) | ~(model["c"] > -3.5) | (model["a"] < -9)
    result = dr.estimate(event, max_calls=100, seed=1)
    assert tally.take() == result.calls <= 100
    assert_agrees(result, 3 * SF(3.5), 0.3)
    for ask in (
        lambda: dr.tail_quantile(model["b"], 1e-3, max_calls=30, seed=1),
        lambda: dr.expectation(model["c"], dr.MonteCarlo(100), seed=1),
        lambda: counted(model["a"] < model["b"]),
        lambda: counted(dr.at_least(2, [model[name] > 0 for name in "abc"])),
    ):
        assert ask().calls == tally.take()


def test_models_of_the_same_function_share_its_calls(tally):
    def score(x):
        tally()
        return x[0]

    high, low = (dr.Model(score, 1, vectorized=False) for _ in range(2))
    assert counted((high > 1) | (low < -1)).calls == len(tally)


THREE = dr.Model(lambda x: x * [1, 1e3, 1e-3], 3)
PARTS = [THREE[0] > 3, THREE[1] > 3e3, THREE[2] > 3e-3]
P = SF(3)


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        (dr.at_least(2, PARTS), 3 * P**2 - 2 * P**3),
        (~dr.at_least(2, [~part for part in PARTS]), 3 * P**2 - 2 * P**3),
        (~(~PARTS[0] | ~PARTS[1]), P**2),
        (dr.at_least(1, PARTS) & (THREE[0] < -2), SF(2) * (2 * P - P**2)),
        (dr.Model(lambda x: x[:, 0] + 7, 2) < dr.Model(lambda x: x[:, 1], 2), SF(7 / 2**0.5)),
    ],
)
def test_rare_combinations(event, truth):
    assert_agrees(dr.estimate(event, rel_error=0.05, seed=1), truth, 0.05)


def test_ties_and_infinities_between_models():
    dice = dr.Model(lambda x: np.where(x > 2, np.inf, x), [stats.randint(1, 4)] * 2)
    events = dice[0] < dice[1], dice[0] <= dice[1], ~(dice[0] <= dice[1])
    less, at_most, more = (counted(event, 9000).value for event in events)
    assert less == pytest.approx(1 / 3, abs=0.02) and at_most == pytest.approx(2 / 3, abs=0.02)
    assert at_most + more == pytest.approx(1)


def test_at_least_of_a_sample_mean():
    mean = dr.SampleMean(stats.norm(), 25)
    event = dr.at_least(2, [mean > 0.8, mean > 1, mean < -2])
    assert_agrees(dr.estimate(event, dr.ConditionedWalk(2000), seed=1), SF(5), 0.02)


def test_a_method_sees_each_output():
    event = (THREE[1] > 0) | (THREE[2] > 0)
    run = Run(Question("probability", event), Goal(), 1, None)
    points = np.arange(6.0).reshape(2, 3)
    (outputs,) = run.collect(lambda task: task.outputs(points), [2])
    assert np.array_equal(outputs, points[:, 1:] * [1e3, 1e-3]) and run.calls == 2
    assert np.array_equal(THREE[1].score(points), outputs[:, 0])


def test_an_unused_output_may_fail():
    model = dr.Model(lambda x: {"a": x[:, 0], "b": np.nan * x[:, 0], "c": None}, 1)
    assert counted(model["a"] > 0).failures == 0
    with pytest.raises(dr.ModelError, match="'c' must return real numbers"):
        counted(model["c"] > 0)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_wrong_name_is_no_failed_point(vectorized):
    model = dr.Model(FORMS["dict"][0], NORMALS, vectorized=vectorized, on_failure="safe", retries=3)
    with pytest.raises(dr.ModelError, match=r"no output 'sag'. Its outputs are 'note', 'a', 'b'"):
        counted(model["sag"] > 0)
    with pytest.raises(dr.ModelError, match="one number, so it has no output 1"):
        counted(dr.Model(lambda a, b: a, NORMALS, vectorized=vectorized)[1] > 0)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: THREE[0][0], "one output already"),
        (lambda: THREE[:2], "name or its position"),
        (lambda: [*THREE], "one by one"),
        (lambda: dr.at_least(4, PARTS), "only 3 events"),
        (lambda: dr.at_least(0, PARTS), "k must"),
        (lambda: dr.at_least(1, PARTS[0]), "list of events"),
        (lambda: dr.at_least(1, [THREE[0]]), "list of events"),
    ],
)
def test_mistakes(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


LAWS = {"r": stats.norm(10, 2), "s": stats.expon(), "t": stats.uniform()}


def of(names, copula=None):
    laws = {name: LAWS[name] for name in names}
    return dr.Model(lambda **x: x, laws if copula is None else dr.Joint(laws, copula))


@pytest.mark.parametrize("names", [("rs", "sr"), ("r", "tsr"), ("rt", "ts"), ("r", "s")])
def test_named_laws_in_any_order_and_in_subsets(names):
    result = dr.estimate((of(names[0])["r"] < 4) & (of(names[1])["s"] > 5), seed=1)
    assert_agrees(result, SF(3) * np.exp(-5), 0.02)
    drawn = dict(zip(result.names, result.samples().T, strict=True))
    assert drawn["r"].max() < 4 and drawn["s"].min() > 5


def test_subsets_under_a_copula():
    whole = of("rst", [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    expected = counted((whole["r"] > 11) & (whole["s"] > 1)).value
    for part in (of("sr", dr.GaussianCopula(0.5)), of("s"), of("ts")):
        assert counted((whole["r"] > 11) & (part["s"] > 1)).value == expected
    for part in (of("sr"), of("sr", dr.GaussianCopula(0.4)), of("sr", dr.StudentCopula(0.5, 4))):
        with pytest.raises(ValueError, match="tie theirs together in the same way"):
            (whole["r"] > 11) & (part["s"] > 1)


def test_one_name_with_two_laws_is_refused():
    with pytest.raises(ValueError, match="'r' is"):
        (of("rs")["r"] > 0) | (dr.Model(lambda r: r, {"r": stats.norm()}) > 0)
