"""Calling the user's score: what is accepted, and what each mistake is told."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_rare as dr
from tests.harness import assert_agrees

QUICK = dr.MonteCarlo(2000)


def first(x):
    return x[:, 0]


def run(model, threshold=1, method=QUICK, **options):
    return dr.estimate(model >= threshold, method, seed=0, **options)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda y: y[:, None],
        list,
        lambda y: pd.Series(y, index=np.arange(len(y))[::-1]),
        pd.DataFrame,
        lambda y: y.astype(int),
        lambda y: y.astype(np.float32),
        lambda y: y >= 1,
    ],
    ids=["column", "list", "series", "frame", "ints", "float32", "booleans"],
)
def test_accepted_outputs(wrap):
    assert run(dr.Model(lambda x: wrap(np.floor(x[:, 0])), 2)) == run(dr.Model(first, 2))


@pytest.mark.parametrize(
    "score",
    [
        lambda x: x.sum(),
        lambda x: x,
        lambda x: x[0] + x[1],
        lambda x: x[:, :1].T,
        lambda x: math.exp(x[0]),
        lambda x: x[0] if x[0] > 0 else x[1],
    ],
)
@pytest.mark.parametrize("on_failure", ["raise", "safe"])
def test_code_for_one_point_is_told_of_vectorized(score, on_failure):
    with pytest.raises(dr.ModelError, match="vectorized=False"):
        run(dr.Model(score, 2, on_failure=on_failure))


@pytest.mark.parametrize("output", [None, "high", 1j])
@pytest.mark.parametrize("vectorized", [True, False])
def test_what_is_no_real_number_is_refused(output, vectorized):
    with pytest.raises(dr.ModelError, match="real numbers"):
        run(dr.Model(lambda x: output, 1, vectorized=vectorized))


def test_a_scalar_model_must_return_one_number():
    with pytest.raises(dr.ModelError, match="one number"):
        run(dr.Model(lambda x: x, 2, vectorized=False))


def test_scalar_and_vectorized_models_agree():
    inputs = {"a": stats.expon(), "b": stats.norm()}
    results = [
        run(dr.Model(lambda a, b: a - b, inputs), chunks=500),
        run(dr.Model(lambda b, a: float(a) - b, inputs, vectorized=False), chunks=500),
    ]
    assert results[0] == results[1]


def raises_beyond(x):
    if np.any(x > 2):
        raise ArithmeticError("the solver diverged")
    return x.sum(axis=-1)


def nan_beyond(x):
    return np.where(x > 2, np.nan, x).sum(axis=-1)


def masked_beyond(x):
    return np.ma.masked_greater(x, 2)[..., 0]


@pytest.mark.parametrize("score", [raises_beyond, nan_beyond, masked_beyond])
@pytest.mark.parametrize("vectorized", [True, False])
class TestFailures:
    def test_the_error_shows_the_point(self, score, vectorized):
        with pytest.raises(dr.ModelError, match="on_failure") as caught:
            run(dr.Model(score, 1, vectorized=vectorized))
        assert float(re.search(r"x=\[(.*?)\]", str(caught.value))[1]) > 2

    def test_just_the_failing_points_are_counted(self, score, vectorized):
        with pytest.warns(dr.RareWarning, match="failed at"):
            inside, outside = (
                run(dr.Model(score, 1, vectorized=vectorized, on_failure=choice), chunks=500)
                for choice in ("event", "safe")
            )
        beyond_one, beyond_two = (run(dr.Model(first, 1), t, chunks=500).value for t in (1, 2))
        assert inside.value == beyond_one
        assert outside.value == pytest.approx(beyond_one - beyond_two)
        assert inside.failures == outside.failures == round(2000 * beyond_two)


def test_the_users_frames_and_exception_are_kept():
    with pytest.raises(dr.ModelError) as caught:
        run(dr.Model(raises_beyond, 1))
    assert isinstance(caught.value.__cause__, ArithmeticError)
    assert re.findall(r", in (\w+)", caught.value.frames) == ["raises_beyond"]


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
def test_rows_scored_again_to_find_failures_stay_in_the_budget():
    rows = []

    def counted(x):
        rows.append(len(x))
        return raises_beyond(x)

    result = run(dr.Model(counted, 1, on_failure="safe"), max_calls=3000)
    assert result.calls == sum(rows) <= 3000


def test_a_failure_leaves_a_checkpoint_that_resumes_with_on_failure(tmp_path):
    def score(x):
        return np.where(x[:, 0] > 4.5, np.nan, x[:, 0])

    method = dr.Splitting(2000)
    with pytest.raises(dr.ModelError, match="NaN"):
        run(dr.Model(score, 1), 5, method, checkpoint=tmp_path)
    assert dr.load(tmp_path).levels
    with pytest.warns(dr.RareWarning, match="failed at"):
        result = run(dr.Model(score, 1, on_failure="event"), 5, method, checkpoint=tmp_path)
    assert_agrees(result, stats.norm.sf(4.5), 0.4)
    with pytest.raises(dr.CheckpointError, match="on_failure"):
        run(dr.Model(score, 1, on_failure="safe"), 5, method, checkpoint=tmp_path)


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: dr.Model(3, 1), TypeError, "score"),
        (lambda: dr.Model(first, 1, on_failure="skip"), ValueError, "on_failure"),
        (lambda: dr.Model(first, 1, vectorized="no"), TypeError, "vectorized"),
        (lambda: dr.Model(first, {"load": stats.norm()}), TypeError, "load"),
        (lambda: dr.Model(lambda a, b: a, 2), TypeError, "one array"),
        (lambda: dr.Model(first, 1) > np.nan, ValueError, "threshold"),
        (lambda: dr.Model(first, 1) > "3", TypeError, "threshold"),
        (lambda: dr.Model(first, 1) > dr.Model(first, 2), ValueError, "same inputs"),
    ],
)
def test_refusals(build, error, words):
    with pytest.raises(error, match=words):
        build()


def test_a_rule_written_with_or_is_named_once_and_told_what_to_write():
    pair = {"count": 2, "failure": 1e-3, "repair": 1}
    system = dr.RepairableSystem({"a": pair, "b": pair}, lambda a, b: a == 2 or b == 2)
    with pytest.raises(dr.ModelError, match=r"(?s)^down raised ValueError.*\(a\) \| \(b\)"):
        dr.estimate(system.goes_down())


def test_a_solver_that_chokes_on_arrays_is_told_of_vectorized():
    def solver(load):
        return float(f"{load!r}")  # as when writing an input file

    with pytest.raises(dr.ModelError, match="vectorized=False"):
        run(dr.Model(solver, {"load": stats.norm()}))
