"""Code that mixes up the rows of a batch is noticed, and sound code is left alone."""

import numpy as np
import pytest
from scipy import integrate, stats

import dask_rare as dr
from dask_rare.engine.task import Launch, Task
from dask_rare.models import repeatable
from tests.lattices import position

INPUTS = {"strength": stats.norm(10), "a": stats.norm(3, 0.5), "b": stats.norm(3, 0.5)}


def warnings_of(score):
    event = dr.Model(score, INPUTS, on_failure="safe") > 0
    task = Task(Launch(None, "", (0, 0, 0), np.ones(1), np.inf, np.inf), event, 0)
    repeatable.check_scores(event, task)
    assert task.usage.calls == 12
    return list(task.usage.warnings)


@pytest.mark.parametrize("reduce", [np.max, np.min, np.mean, np.sum, np.linalg.norm])
def test_a_reduction_needs_its_axis(reduce):
    assert not warnings_of(lambda strength, a, b: strength - reduce([a, b], axis=0))
    (warning,) = warnings_of(lambda strength, a, b: strength - reduce([a, b]))
    assert "cannot be trusted" in warning


def test_noise_in_the_score():
    rng = np.random.default_rng(0)
    assert warnings_of(lambda strength, a, b: strength - rng.normal(size=len(a)))


def shared_steps(strength, a, b):
    return integrate.solve_ivp(lambda t, y: np.sin(b * t) - a * y, (0, 1), strength).y[:, -1]


@pytest.mark.parametrize(
    "score",
    [
        shared_steps,
        lambda strength, a, b: np.where(a > 3, np.inf, np.where(b > 3, np.nan, strength)),
        lambda strength, a, b: np.where(a > 3, 1e308, -1e308),
        lambda strength, a, b: np.full(len(a), np.nan),
        lambda strength, a, b: np.subtract(strength, a, out=strength),
    ],
)
def test_sound_scores_pass(score):
    assert not warnings_of(score)


def walk(step, start=(0.0, 0.0)):
    process = dr.Process(start, step, position, horizon=20)
    return dr.estimate(process > 5, dr.PathSplitting(1000), seed=0)


@pytest.mark.parametrize("start", [0.0, lambda n, rng: rng.normal(size=n)], ids=["fixed", "random"])
def test_a_step_that_draws_one_number_for_all_paths(start):
    with pytest.raises(dr.ModelError, match=r"size=x\.shape"):
        walk(lambda x, t, rng: 0.9 * x + rng.normal(), start)


def test_a_step_may_move_a_column_without_noise():
    result = walk(lambda x, t, rng: x + np.column_stack([rng.normal(size=len(x)), t + 1]))
    assert 0.1 < result.value < 2 * stats.norm.sf(5 / 20**0.5)


@pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
@pytest.mark.parametrize(("axis", "warned"), [(None, True), (0, False)])
def test_the_default_method_makes_the_check_and_counts_it(axis, warned):
    def margin(x):
        rows.append(len(x))
        return 6 + x[:, 0] - np.max([x[:, 1], x[:, 2]], axis=axis)

    rows = []
    result = dr.estimate(dr.Model(margin, 3) < 0, max_calls=2600, seed=0)
    assert any("for the same point" in message for message in result.warnings) == warned
    assert sum(rows) == result.calls <= 2600
