"""With a clock that ticks once a call, the time left is the calls left."""

import math

import pytest

import dask_rare as dr
from dask_rare.display.forecast import Forecast
from dask_rare.engine.run import Goal
from dask_rare.models.subject import Question

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")
normal = dr.Model(lambda x: x[:, 0], 1)


def forecasts(event, method, **goal):
    """The share of the calls made, the forecast over the calls then left, and its hedge."""
    results = []
    total = dr.estimate(event, method, **goal, seed=0, progress=results.append).calls
    forecast = Forecast(Question("probability", event), Goal(**goal), getattr(method, "n", None))
    lefts = [(result.calls, *forecast.left(result, result.calls)) for result in results]
    return [(x / total, left / (total - x), hedge) for x, left, hedge in lefts if x < total]


@pytest.mark.parametrize(
    ("event", "method", "goal", "factor"),
    [
        (normal > 2, dr.MonteCarlo(1_000_000), {}, 1.001),
        (normal > 2, dr.MonteCarlo(), {"rel_error": 0.005}, 1.3),
        (normal > 8, dr.Splitting(2000), {}, 2),
        (normal < -8, dr.Splitting(2000), {}, 2),
        (normal > 5, dr.Auto(), {"rel_error": 0.002}, 2),
    ],
)
def test_the_forecast_is_near_what_was_left(event, method, goal, factor):
    rows = forecasts(event, method, **goal)
    middle = [row for row in rows if 0.3 < row[0] < 0.85]
    assert middle
    assert all(1 / factor < ratio < factor and hedge == "about" for _, ratio, hedge in middle)
    assert all(ratio < 2 * factor or ratio == math.inf for share, ratio, _ in rows if share < 0.85)


def test_a_budget_alone_is_a_limit():
    first, *later = forecasts(normal > 2, dr.MonteCarlo(), max_calls=500_000)
    assert first[1] == math.inf
    assert later
    assert all(ratio == pytest.approx(1) and hedge == "at most" for _, ratio, hedge in later)
