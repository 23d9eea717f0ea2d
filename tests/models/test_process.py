"""What a process accepts, what its events mean, and how its faults are reported."""

import numpy as np
import pandas as pd
import pytest

import dask_rare as dr
from dask_rare.sampling.particles import tuning
from tests.lattices import gaussian_step, position

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

PLAIN = dr.PathSplitting(40, levels=[])


def count_up(x, t, rng):
    return x + 1


def process(**changes):
    return dr.Process(
        **{"start": 0, "step": gaussian_step, "score": position, "horizon": 5, **changes}
    )


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"horizon": None}, ValueError, "never stops"),
        ({"horizon": 0}, ValueError, "horizon"),
        ({"horizon": 2.5}, ValueError, "horizon"),
        ({"start": [[0, 1]]}, ValueError, "start"),
        ({"start": []}, ValueError, "start"),
        ({"start": [np.nan]}, ValueError, "start"),
        ({"start": "origin"}, TypeError, "start"),
        ({"start": [0, [1, 2]]}, TypeError, "start"),
        ({"step": 1}, TypeError, "step"),
        ({"stop": True}, TypeError, "stop"),
        ({"importance": 2}, TypeError, "importance"),
    ],
)
def test_bad_arguments(changes, error, words):
    with pytest.raises(error, match=words):
        process(**changes)


def test_bad_events():
    with pytest.raises(ValueError, match="threshold"):
        process() >= np.nan  # noqa: B015
    with pytest.raises(ValueError, match="horizon"):
        process(horizon=None, stop=position).final  # noqa: B018
    with pytest.raises(TypeError, match="do not combine"):
        (process() > 1) | (process() < -1)
    with pytest.raises(TypeError, match="neither true nor false"):
        0 < process() < 1  # noqa: B015
    assert repr(np.float64(3) < process().final) == "Event(score > 3.0 at the horizon)"


def nan_later(x, t, rng=None):
    return np.where(t[:, None] == 2, np.nan, x)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"step": lambda x, t, rng: x[:, 0]}, "step returned shape"),
        ({"step": lambda x, t, rng: x + t}, r"step returned shape.*t\[:, None\]"),
        ({"step": lambda x, t, rng: None}, "step must return real numbers"),
        ({"step": nan_later}, "step returned NaN at t = 2"),
        ({"step": lambda x, t, rng: 1 / 0}, "step raised ZeroDivisionError"),
        ({"step": lambda x, t, rng: np.arange(3)[x]}, "NumPy array of integers"),
        ({"score": nan_later}, "score returned NaN at t = 2, x = "),
        ({"score": lambda x, t: x.sum()}, "score returned shape"),
        ({"importance": nan_later}, "importance returned NaN at t = 2"),
        ({"stop": lambda x, t: x[:, 0] + 0.5}, "stop returned neither true nor false"),
        ({"start": lambda n, rng: np.zeros((3, n, 1))}, "start returned shape"),
        ({"start": lambda n, rng: np.full(n, np.nan)}, "start returned NaN"),
    ],
)
def test_faults_of_the_users_code(changes, words):
    with pytest.raises(dr.ModelError, match=words):
        dr.estimate(process(**changes) >= 100, dr.PathSplitting(40, levels=[50]), seed=0)


def test_a_process_that_never_stops(monkeypatch):
    monkeypatch.setattr(tuning, "PATIENCE", 4000)
    endless = process(horizon=None, stop=lambda x, t: t < 0)
    with pytest.raises(dr.ModelError, match="never to stop"):
        dr.estimate(endless >= 1e9, dr.PathSplitting(20), seed=0)


rising = process(step=count_up)
falling = process(step=lambda x, t, rng: x - 1)
stops_at_3 = process(step=count_up, stop=lambda x, t: x[:, 0] >= 3)
stops_at_5 = process(step=count_up, stop=lambda x, t: t == 5)
#: The event, and the step at which it happens, if it does.
MEANINGS = [
    (rising >= 3, 3),
    (rising > 3, 4),
    (falling <= -3, 3),
    (falling < -3, 4),
    (rising >= 5, 5),
    (rising > 5, None),
    (rising <= 0, 0),
    (stops_at_3 >= 3, 3),
    (stops_at_3 >= 4, None),
    (rising.final >= 5, 5),
    (rising.final > 5, None),
    (rising.final <= 4, None),
    (falling.final < -4, 5),
    (stops_at_3.final >= 0, None),
    (stops_at_5.final >= 5, 5),
    (process(score=lambda x, t: np.where(t == 2, np.inf, 0)) >= np.inf, 2),
    (process(score=lambda x, t: np.where(t == 2, np.inf, 0)) > np.inf, None),
]


@pytest.mark.parametrize(("event", "when"), MEANINGS)
def test_meaning(event, when):
    result = dr.estimate(event, dr.InteractingParticles(40) if event.final else PLAIN, seed=0)
    assert result.value == (when is not None)
    assert result.status == ("not_reached" if when is None else "complete")
    assert when is None or set(result.paths.times) == {when}


@pytest.mark.parametrize(
    ("start", "kind"),
    [
        (2, "f"),
        ([2, 0], "f"),
        (np.float32(2), "f"),
        (np.array([2], dtype=np.uint8), "i"),
        (lambda n, rng: np.full(n, 2), "i"),
        (lambda n, rng: [[2.0, 1.0]] * n, "f"),
    ],
)
def test_the_type_of_the_states(start, kind):
    kinds = set()

    def step(x, t, rng):
        kinds.add((x.dtype.kind, x.ndim, t.dtype.kind, t.ndim))
        return x + 1

    event = process(start=start, step=step) >= 5
    result = dr.estimate(event, dr.PathSplitting(10, levels=[3, 4]), seed=0)
    assert kinds == {(kind, 2, "i", 1)}
    assert set(result.paths.times) == {3}


def test_an_integer_start_does_not_truncate_real_steps():
    method = dr.PathSplitting(200, levels=[1, 2])
    whole, real = (process(start=np.array([zero])) >= 3 for zero in (0, 0.0))
    assert dr.estimate(whole, method, seed=0) == dr.estimate(real, method, seed=0)


def test_functions_may_write_into_their_arguments_and_return_other_containers():
    def step(x, t, rng):
        x += rng.standard_normal(x.shape)
        t[:] = -1
        return pd.DataFrame(x)

    def score(x, t):
        values = pd.Series(x[:, 0].copy())
        x[:], t[:] = 1e9, 1000
        return values

    rude = process(
        step=step, score=score, importance=score, stop=lambda x, t: list(score(x, t) < -2)
    )
    polite = process(importance=position, stop=lambda x, t: x[:, 0] < -2)
    method = dr.PathSplitting(200)
    assert dr.estimate(rude >= 5, method, seed=0) == dr.estimate(polite >= 5, method, seed=0)


def fall(x, t):
    return x[:, 0] < -1


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("process")
    event = process(stop=fall, importance=position) >= 3
    return path, dr.estimate(event, dr.PathSplitting(200, levels=[1]), seed=0, checkpoint=path)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"step": lambda x, t, rng: x + 1.001 * rng.standard_normal(x.shape)}, "the step gave"),
        ({"score": lambda x, t: np.minimum(x[:, 0], 2.9)}, "the score"),
        ({"stop": lambda x, t: x[:, 0] < -1.5}, "the stop"),
        ({"stop": lambda x, t: x[:, 0] < -0.5}, "the stop"),
        ({"stop": None}, "its stop"),
        ({"importance": lambda x, t: x[:, 0] - t}, "the importance"),
        ({"start": 0.1}, "the start"),
        ({"start": lambda n, rng: rng.random(n)}, "the start"),
        ({"horizon": 6}, "its horizon"),
    ],
)
def test_resuming_an_edited_process_is_refused(stored, changes, words):
    path, result = stored
    method, same = dr.PathSplitting(200, levels=[1]), {"stop": fall, "importance": position}
    with pytest.raises(dr.CheckpointError, match=words):
        dr.estimate(process(**same | changes) >= 3, method, checkpoint=path)
    assert dr.estimate(process(**same) >= 3, method, checkpoint=path) == result
