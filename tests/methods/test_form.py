"""FORM and SORM, against closed forms and OpenTURNS."""

import math

import numpy as np
import pytest
from scipy import stats

import dask_rare as dr
from dask_rare.display import page, report

PAIR = dr.Model(lambda x: x, 2)


def four_branches(x):
    along, across = (x[:, 0] + x[:, 1]) / np.sqrt(2), x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * across**2 - np.abs(along), 3 * np.sqrt(2) - np.abs(across))


def test_agrees_with_openturns():
    ot = pytest.importorskip("openturns")
    laws = ot.JointDistribution([ot.LogNormal(5.7, 0.1), ot.Gumbel(8, 60), ot.Normal(1, 0.1)])
    margin = ot.SymbolicFunction(["r", "s", "k"], ["r - k * s"])
    vector = ot.CompositeRandomVector(margin, ot.RandomVector(laws))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint(laws.getMean())
    (peer := ot.SORM(solver, ot.ThresholdEvent(vector, ot.Less(), 0.0))).run()
    theirs = peer.getResult()
    event = dr.Model(lambda x: x[:, 0] - x[:, 1] * x[:, 2], laws) < 0
    ours = dr.estimate(event, dr.SORM(draws=0), seed=1)
    index = ours.modes[0]["reliability_index"]
    assert index == pytest.approx(theirs.getHasoferReliabilityIndex(), abs=1e-3)
    for name in "Breitung", "Hohenbichler", "Tvedt":
        wanted = getattr(theirs, f"getGeneralisedReliabilityIndex{name}")()
        assert ours.details[f"{name.lower()}_index"] == pytest.approx(wanted, abs=1e-3)
    assert ours.calls < 60


@pytest.mark.slow
def test_finds_four_branches_and_resumes(tmp_path):
    event = dr.Model(four_branches, 2) <= 0
    whole = dr.estimate(event, dr.SORM(), seed=1)
    assert [x["reliability_index"] for x in whole.modes] == pytest.approx([3] * 4, abs=1e-3)
    assert whole.value == pytest.approx(4.457e-3, rel=0.03)
    with pytest.warns(dr.RareWarning, match="has not finished"):
        cut = dr.estimate(event, dr.SORM(), seed=1, max_calls=30, checkpoint=tmp_path / "run")
    assert cut.status == "budget" and cut.calls <= 30
    assert dr.estimate(event, dr.SORM(), checkpoint=tmp_path / "run") == whole


def test_a_saddle_is_no_mode():
    event = dr.Model(lambda x: x[:, 0] + 0.25 * x[:, 1] ** 2, 2) > 4
    modes = dr.estimate(event, dr.FORM(), seed=1).modes
    assert [x["reliability_index"] for x in modes] == pytest.approx([12**0.5] * 2, abs=1e-3)


@pytest.mark.parametrize(
    ("event", "truth"),
    [
        ((PAIR[0] > 3) | (PAIR[1] > 3), 1 - stats.norm.cdf(3) ** 2),
        ((PAIR[0] > 3) & (PAIR[1] < -4), stats.norm.sf(3) * stats.norm.sf(4)),
        ((PAIR[0] > 3) & (PAIR[1] > -1), stats.norm.sf(3) * stats.norm.sf(-1)),
        (PAIR[0] > -1, stats.norm.cdf(1)),
    ],
)
def test_systems_of_planes(event, truth):
    result = dr.estimate(event, dr.FORM(draws=0), seed=1)
    assert result.reliability_index == pytest.approx(stats.norm.isf(truth), abs=0.01)


def test_rounded_output():
    def printed(x):
        return float(f"{np.exp(0.3 * x[0] + 0.4 * x[1]):.5g}")

    event = dr.Model(printed, 2, vectorized=False) > np.exp(2)
    result = dr.estimate(event, dr.SORM(draws=0), seed=1)
    assert result.reliability_index == pytest.approx(4, abs=0.01)


def test_claims_no_interval():
    result = dr.estimate(PAIR[0] > 4, dr.FORM(), seed=1)
    assert all(map(math.isnan, (*result.confidence_interval(), result.standard_error)))
    for shown in repr(result), report.text(result), result._repr_html_(), page.page(result, "run"):
        assert "approximation" in shown and "nan " not in shown
    with pytest.raises(ValueError, match="takes no rel_error"):
        dr.estimate(PAIR[0] > 4, dr.FORM(), rel_error=0.1)
    with pytest.raises(ValueError, match="formula must be one of"):
        dr.SORM(formula="laplace")


def test_a_flat_score_has_no_design_point():
    with pytest.warns(dr.RareWarning, match="No design point"):
        result = dr.estimate(dr.Model(lambda x: 0 * x[:, 0], 2) > 1, dr.FORM(), seed=1)
    assert result.status == "not_reached" and result.confidence_interval() == (0, 1)
