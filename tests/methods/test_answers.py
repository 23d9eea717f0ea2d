"""Modes, sensitivities, the local tail curve and means given an event, against exact values."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.display import page, report
from dask_rare.results.sample import Sample
from dask_rare.sampling.answers.modes import failure_modes
from dask_rare.stats.event_means import event_means
from tests import answers

RUNS = {
    "auto": (dr.Auto(), {"rel_error": 0.03}),
    "splitting": (dr.Splitting(6000), {}),
    "surrogate": (dr.Surrogate(), {"max_calls": 100}),
}
NAMES = ["auto", "splitting", pytest.param("surrogate", marks=pytest.mark.slow)]
PLANE = dr.Model(lambda x: 0.8 * x[:, 0] + 0.6 * x[:, 1], 2)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(
    "problem", [answers.normal, pytest.param(answers.skewed, marks=pytest.mark.slow)]
)
def test_shares_and_sensitivities(problem, name):
    known, (method, goal) = problem(), RUNS[name]
    result = dr.estimate(known.event, method, seed=1, **goal)
    assert np.abs(np.concatenate(answers.errors_of(result, known))).max() < 4
    assert len(result.modes) == 2 and result.modes[0]["share_error"] < 0.15
    errors = result.to_pandas("sensitivity")["by_std_error"]
    assert (errors < 0.3 * np.abs(known.sensitivity).max()).all()
    assert "threshold" not in result.to_pandas("levels")
    if problem is answers.normal:
        first, second = sorted(result.modes, key=lambda mode: mode["reliability_index"])
        assert first["design_point"] == pytest.approx({"a": 3.2, "b": 2.4, "c": 0}, abs=0.02)
        assert first["importance"] == pytest.approx({"a": 0.64, "b": 0.36, "c": 0}, abs=0.01)
        assert second["reliability_index"] == pytest.approx(4.2, abs=0.01)
        assert second["comparisons"]["second < -4.2"] > 0.99


def test_no_modes_are_invented_among_many_inputs():
    event = dr.Model(lambda x: x.sum(axis=1), 300) > 3.5 * 300**0.5
    result = dr.estimate(event, dr.Splitting(2000), seed=1)
    assert result.modes == ()
    with pytest.raises(ValueError, match="too few independent points"):
        result.to_pandas("modes")


def test_copies_of_a_point_add_no_precision():
    values = np.random.default_rng(1).standard_normal((400, 1))
    once = Sample(values, np.zeros(400), np.arange(400))
    copied = once.take(np.repeat(np.arange(400), 25))
    assert event_means(once, values)[1] == pytest.approx(0.05, rel=0.1)
    assert event_means(copied, copied.points)[1] == pytest.approx(event_means(once, values)[1])
    assert np.isnan(event_means(replace(once, families=None), values)[1])


@pytest.mark.slow
def test_a_checkpoint_alone_gives_the_report(tmp_path):
    inputs = {"load": stats.norm(), "gap": stats.uniform(), "span": 2.0}
    event = dr.Model(lambda load, gap, span: span * load + gap, inputs) > 8
    result = dr.estimate(event, dr.Splitting(2000), seed=1, checkpoint=tmp_path / "run")
    loaded = dr.load(tmp_path / "run")
    assert loaded.modes == result.modes and loaded.modes[0]["design_point"]["span"] == 2
    assert json.loads(json.dumps(loaded.to_dict()))["modes"][0]["share"] == pytest.approx(1)
    table = loaded.to_pandas("sensitivity")
    assert table["by_mean"].isna().tolist() == [False, True, True]
    assert "support" in table["reason"]["gap"] and "constant" in table["reason"]["span"]
    assert loaded.to_pandas("drivers")["direction"]["span"] == "constant"
    order = "95% interval", "design point", "What drives", "Inputs", "seed", "version", "particles"
    for shown in report.text(loaded), page.page(loaded, "run").replace("<th>particles", ""):
        places = [shown.index(words) for words in order[:-1]] + [shown.rindex(order[-1])]
        assert places == sorted(places)
    assert "d log p / d mean" in loaded._repr_html_()
    older = replace(loaded, _answers=None)
    assert older.modes == () and "What drives" in page.page(older, "run")
    with pytest.raises(ValueError, match="no sensitivities"):
        older.to_pandas("sensitivity")


@pytest.mark.parametrize("name", [NAMES[0], NAMES[2]])
def test_the_curve_is_tight_near_the_threshold(name):
    method, goal = RUNS[name]
    curve = dr.estimate(dr.Model(lambda x: -x[:, 0], 2) < -4, method, seed=1, **goal).curve
    thresholds = np.array([-3.9, -4.0, -4.2, -4.4])
    low, high = curve.band(thresholds, 0.9999)
    assert ((low < stats.norm.cdf(thresholds)) & (stats.norm.cdf(thresholds) < high)).all()
    assert (high < 2 * low).all()
    assert np.isnan(curve.probability([0.0, -9.0])).all()
    assert curve.band(0.0)[1] == 1 and curve.band(-9.0)[0] == 0


@pytest.mark.parametrize("name", NAMES)
def test_expected_shortfall(name):
    (model, threshold, truth), (method, goal) = answers.shortfall(), RUNS[name]
    result = dr.expectation(model, method, given=model > threshold, seed=1, **goal)
    assert (result.kind, result.status) == ("expectation", "complete")
    assert abs(result.value - truth) < 4 * result.standard_error < 0.05 * truth
    assert result.details["probability"] == pytest.approx(stats.norm.sf(4), rel=0.6)


def test_the_mean_of_another_model_after_a_resume(tmp_path):
    first = dr.Model(lambda x: x[:, 0], 2)
    options = {"given": PLANE > 3, "seed": 1}
    whole = dr.expectation(first, dr.Splitting(2000), **options)
    truth = 0.8 * stats.norm.pdf(3) / stats.norm.sf(3)
    assert abs(whole.value - truth) < 4 * whole.standard_error < 0.4
    options["checkpoint"] = tmp_path / "run"
    with pytest.warns(dr.RareWarning, match="budget ended"):
        dr.expectation(first, dr.Splitting(2000), max_calls=4000, **options)
    assert dr.expectation(first, dr.Splitting(2000), **options) == whole
    with pytest.raises(dr.CheckpointError):
        dr.estimate(PLANE > 3, dr.Splitting(2000), checkpoint=tmp_path / "run")


def test_a_goal_beyond_the_kept_points_ends():
    with pytest.warns(dr.RareWarning, match="keeps only 10,000 points"):
        result = dr.expectation(PLANE, dr.MonteCarlo(), given=PLANE > 0, rel_error=0.004, seed=1)
    assert abs(result.value - np.sqrt(2 / np.pi)) < 4 * result.standard_error < 0.04


def test_bad_conditions():
    with pytest.raises(TypeError, match="given must be an event"):
        dr.expectation(PLANE, given=PLANE)
    with pytest.raises(TypeError, match="FORM gives no mean in an event"):
        dr.expectation(PLANE, dr.FORM(), given=PLANE > 3)


def test_terms_that_cancel_do_not_hide_a_mode(rng):
    """A few real hits, each foreseen by the surrogate, outweigh thousands of predicted ones."""
    points = rng.standard_normal((2000, 3))
    points[:, 0] = stats.truncnorm(3, np.inf).rvs(2000, random_state=rng)
    points[:600, 0] *= -1
    called = np.array([[-3.1, 2.5, -2.0], [-3.2, -2.5, 2.0], [3.1, 0.0, 0.0]])
    points = np.vstack([called, called, points])
    sample = Sample(
        points,
        np.log(np.repeat([500.0, 1.0], [6, 2000])),
        families=np.append([0, 1, 2], np.arange(2003)),
        signs=np.repeat([1.0, -1.0, 1.0], [3, 3, 2000]),
    )
    modes = failure_modes(dr.Model(np.sum, 3).inputs, sample, points, None, None)
    assert modes.shares == pytest.approx([0.7, 0.3])
    assert modes.physical[:, 0] == pytest.approx([3, -3], abs=0.2)
