"""Kinds of event that hide a mode, or that make a search run away."""

import warnings

import numpy as np
import pytest
from scipy import integrate, signal, stats

import dask_rare as dr
from dask_rare.engine import stopping
from dask_rare.engine.run import Goal, Run
from dask_rare.examples import static
from dask_rare.methods.auto import summaries, tuning
from dask_rare.models.subject import Question
from dask_rare.sampling.design_points import exploration, multistart
from dask_rare.sampling.design_points.lockstep import margins_at
from dask_rare.sampling.design_points.state import ModeSearch
from dask_rare.stats.weighted_mean import Draws
from tests.harness import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::dask_rare.RareWarning")

NORMAL = stats.norm()
TAIL = NORMAL.sf


def rare_load():
    inputs = {
        "strength": stats.norm(9, 1.5),
        "hit": stats.bernoulli(3e-9),
        "load": stats.norm(8, 2),
    }
    model = dr.Model(lambda strength, hit, load: strength - hit * load, inputs)
    return model < 0, TAIL(6) + 3e-9 * TAIL(1 / 2.5)


def narrow_band():
    level = dr.Model(lambda x: x.sum(axis=1) / 2, 4)
    return (level > 2) & (level < 2.002), TAIL(2) - TAIL(2.002)


def six_at_once():
    return static.corners(25, (2.0,), 6).event, TAIL(2) ** 6


def hidden_shapes():
    problem = static.hidden_shapes(30)
    return problem.event, problem.probability


def yearly_loads():
    ageing = 4.5 + 0.01 * np.arange(40)
    model = dr.Model(lambda x: (x[:, 1:] + 0.5 * x[:, :1] - ageing).max(axis=1), 41)

    def given(shared):
        return NORMAL.pdf(shared) * -np.expm1(NORMAL.logcdf(ageing - 0.5 * shared).sum())

    return model > 0, integrate.quad(given, -8, 8, epsabs=0)[0]


def first_passage():
    """A moving sum over two steps, which passes 7 at one step or at its neighbour too."""
    model = dr.Model(lambda x: signal.lfilter([1, 1], 1, x)[:, 1:].max(axis=1), 300)
    twice = integrate.quad(lambda z: NORMAL.pdf(z) * TAIL(7 - z) ** 2, 0, 12, epsabs=0)[0]
    return model > 7, 299 * TAIL(7 / 2**0.5) - 298 * twice


@pytest.mark.parametrize(
    "kind", [rare_load, narrow_band, six_at_once, hidden_shapes, yearly_loads, first_passage]
)
def test_each_is_right_at_a_sane_cost(kind):
    event, truth = kind()
    result = dr.estimate(event, rel_error=0.04, seed=0)
    assert_agrees(result, truth, 0.04)
    assert result.details["chosen"] == "importance sampling"
    assert result.calls < 60_000


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("baseline", [0, 50])
def test_an_expectation_finds_a_rare_large_loss(sign, baseline):
    def cost(x):
        return baseline * (1 + 0.1 * x[:, 0]) + sign * 1e9 * np.maximum(
            x[:, 1:].sum(axis=1) / 2 - 4.5, 0
        )

    result = dr.expectation(dr.Model(cost, 5), seed=0)
    assert_agrees(result, baseline + sign * 1e9 * (NORMAL.pdf(4.5) - 4.5 * TAIL(4.5)), 0.02)
    assert result.calls < 30_000


def test_an_expectation_outlives_a_failure_far_in_a_tail():
    model = dr.Model(lambda x: np.where(x[:, 0] < -6.5, np.nan, 3 + x[:, 0]), 2)
    result = dr.expectation(model, seed=0)
    assert_agrees(result, 3, 0.02)
    assert "tails were searched" in result.warnings[0]


def test_a_quantile_finds_a_hidden_mode():
    def score(x):
        return np.maximum(x[:, 0], 20 * (x[:, 1] - 4.2) + 4.5)

    result = dr.tail_quantile(dr.Model(score, 10), TAIL(4.5) + TAIL(4.2), rel_error=0.003, seed=0)
    assert_agrees(result, 4.5, 0.003)


@pytest.mark.parametrize("dim", [4, 40])
def test_the_stated_power_is_how_often_a_planted_mode_is_hit(dim, rng):
    beta, powers, hit = NORMAL.isf(1e-8), [], []
    for _ in range(300):
        normal = np.linalg.qr(rng.standard_normal((dim, 1)))[0][:, 0]
        search = ModeSearch(*[np.empty((0, dim))] * 5, log_known=np.log(1e-7))
        search, points = exploration.wide_draws(search, 24, rng)
        powers.append(search.power(np.log(1e-7)))
        hit.append((points @ normal > beta).any())
    assert 0.3 < np.mean(powers) < 0.9
    assert stats.binomtest(int(sum(hit)), len(hit), np.mean(powers)).pvalue > 0.001


@pytest.mark.parametrize("digits", [15, 5])
def test_a_search_finds_the_design_point_of_a_corner(digits):
    model = dr.Model(lambda x: np.round(np.expm1((x[:, :3] - [2, 3, 1]).min(axis=1)), digits), 12)
    run = Run(Question("probability", model > 0), Goal(), 0, None)
    start = np.full((1, 12), 0.1)
    search = ModeSearch.begin(12).with_only(start, margins_at(run, start))
    (point,) = multistart.searched(run, search, 1, 1000).design_points
    np.testing.assert_allclose(point, [2, 3, 1, *[0] * 9], atol=0.25)
    assert run.calls < 400


def test_a_default_goal_that_costs_too_much_ends_with_what_it_has(monkeypatch):
    monkeypatch.setitem(stopping.SANE_CALLS, True, 50_000)
    law = dr.Density(lambda n, rng: rng.laplace(size=(n, 1)), lambda x: -np.abs(x[:, 0]))
    result = dr.estimate(dr.Model(lambda x: x[:, 0], law) > 14, seed=0)
    assert result.status == "not_reached"
    assert "would take about" in result.details["ended"]
    low, high = result.confidence_interval(0.9999)
    assert low < stats.laplace.sf(14) < high < 10 * low


def test_a_goal_that_will_cost_a_hundred_times_more_is_said_at_once():
    seen = []
    with warnings.catch_warnings(), pytest.raises(dr.RareWarning, match="would take about"):
        warnings.simplefilter("error", dr.RareWarning)
        dr.estimate(static.plane().event, rel_error=2e-4, seed=0, progress=seen.append)
    assert seen[-1].calls < 100_000


def test_a_weak_search_is_shown_on_the_card_and_warned_of(monkeypatch):
    monkeypatch.setattr(tuning, "MOST_EXPLORING", 40)
    result = dr.estimate(static.plane().event, rel_error=0.05, seed=0)
    assert 0.1 < (power := result.details["search_power"]) < 0.9
    assert f"only a {power:.0%} chance" in result.warnings[0]
    assert "search power" in result._repr_html_()


def test_a_model_that_is_singular_at_its_medians():
    model = dr.Model(lambda x: x[:, 0] ** 2 / np.abs(x[:, 0]) + 0 / (x[:, 1] - x[:, 2]), 3)
    assert_agrees(dr.estimate(model > 4, rel_error=0.05, seed=0), 2 * TAIL(4), 0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_first_component_of_a_thin_band_lies_along_it(seed):
    event = dr.Model(lambda x: 0.001 - np.abs(x.sum(axis=1) / 2 - 2), 4) > 0
    run = Run(Question("probability", event), Goal(), seed, None)
    (mode,) = multistart.advance(run, ModeSearch.begin(4), 1000, 0).modes
    points = mode.component.draw(500, run.rng())
    assert np.mean(margins_at(run, points) >= 0) > 0.3


def test_a_budget_that_leaves_no_exploration_is_warned_of():
    run = Run(Question("probability", static.plane().event), Goal(), 0, None)
    search = multistart.advance(run, ModeSearch.begin(run.subject.inputs.dim), 1000, 0)
    precise = Draws.of(300, np.full(100, search.log_mass))
    assert "only a 0% chance" in summaries.doubts(precise, search, 0.0)[-1]
    draws = Draws.of(1000, np.full(70, search.log_mass))
    assert "before any search for further" in summaries.doubts(draws, search, 0.0)[-1]
    assert not summaries.doubts(draws, exploration.explored(run, search, 200), 0.0)
