"""Correlations by label, by pair and by rank, and the repair of rounded ones."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import dask_rare as dr

LAWS = {"R": stats.lognorm(0.2), "S": stats.gumbel_r(), "W": stats.expon()}
TABLE = pd.DataFrame([[1, 0.6, 0], [0.6, 1, -0.2], [0, -0.2, 1]], [*"RSW"], [*"RSW"])
COPULAS = [lambda x: x, dr.GaussianCopula, dr.NatafCopula, lambda x: dr.StudentCopula(x, 4)]


def sample(inputs, n):
    return inputs.to_physical(inputs.draw(n, np.random.default_rng(0)), pytest.fail)


@pytest.mark.parametrize("copula", COPULAS)
def test_labels_and_pairs_give_the_matrix_in_the_order_of_the_inputs(copula):
    plain = dr.Joint(LAWS, copula(TABLE.to_numpy()))
    for stated in (
        TABLE.loc[[*"WRS"], [*"WRS"]],
        TABLE.loc[[*"SWR"], [*"WRS"]],
        TABLE.loc[[*"WRS"], [*"WRS"]].reset_index(drop=True),
        pd.DataFrame(TABLE.to_numpy()),
        {("W", "S"): -0.2, ("R", "S"): 0.6},
    ):
        inputs = dr.Joint(LAWS, copula(stated))
        assert inputs.describe() == plain.describe()
        assert np.array_equal(sample(inputs, 5), sample(plain, 5))


def test_a_constant_may_have_a_row_or_none():
    laws = LAWS | {"R": 3}
    for stated in TABLE, TABLE.to_numpy(), TABLE.loc[[*"WS"], [*"WS"]], -0.2:
        assert dr.Joint(laws, stated).describe()[-1] == "GaussianCopula(-0.2) of S, W"


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        (TABLE.rename(index={"W": "w"}, columns={"W": "w"}), "names 'w', and it lacks 'W'"),
        (TABLE.iloc[:2, :2], "lacks 'W'.*give pairs"),
        (TABLE.rename(index={"W": "V"}), "same labels on both sides"),
        (TABLE.rename(index={"W": "S"}, columns={"W": "S"}), "distinct labels"),
        (TABLE.reset_index(), "column of names the index"),
        ({("R", "V"): 0.5}, "names 'V'"),
        ({("R", "S"): 0.5, ("S", "R"): 0.4}, "one value"),
        ({("R", "R"): 0.5}, "pairs of two inputs"),
        ({("R", "S"): 1.5}, r"between -1 and 1: \['R', 'S'\]"),
        ({("R", "S"): 0.9, ("S", "W"): 0.9}, "semi-definite.*more than rounding"),
    ],
)
def test_a_mismatch_is_refused(stated, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        dr.Joint(LAWS, stated)


@pytest.mark.parametrize(
    ("copula", "measure"),
    [
        (dr.GaussianCopula(0.6, rank="spearman"), stats.spearmanr),
        (dr.GaussianCopula(0.6, rank="kendall"), stats.kendalltau),
        (dr.StudentCopula(0.6, 3, rank="kendall"), stats.kendalltau),
    ],
)
def test_samples_have_the_rank_correlation_asked_for(copula, measure):
    x = sample(dr.Joint([stats.expon(), stats.gumbel_r()], copula), n := 100_000)
    assert abs(measure(*x.T).statistic - 0.6) < 4 * 0.7 / np.sqrt(n)


def test_what_cannot_be_correlated_is_refused():
    with pytest.raises(ValueError, match="input 1, whose discrete values tie"):
        dr.Joint([stats.norm(), stats.poisson(2)], dr.GaussianCopula(0.5, rank="spearman"))
    with pytest.raises(ValueError, match="no formula"):
        dr.StudentCopula(0.5, 4, rank="spearman")
    with pytest.raises(ValueError, match="rank must be"):
        dr.GaussianCopula(0.5, rank="pearson")
    with pytest.raises(ValueError, match="'W', which is a Conditional"):
        dr.Joint(LAWS | {"W": dr.Conditional(lambda R: stats.norm(R))}, TABLE)


@pytest.mark.parametrize(("size", "decimals"), [(4, 2), (30, 2), (30, 3)])
def test_a_rounded_matrix_is_repaired_by_a_small_change(size, decimals):
    angles = np.linspace(0, 2, size)
    rounded = np.cos(angles[:, None] - angles).round(decimals)
    with pytest.warns(dr.RareWarning, match="repaired") as caught:
        (tie,) = dr.Joint(size, rounded).entries.ties
    change = np.abs(tie.copula.correlation - rounded).max()
    assert 0 < change <= min(0.01, -np.linalg.eigvalsh(rounded)[0])
    assert np.linalg.eigvalsh(tie.copula.correlation)[0] > 0
    (warning,) = caught
    assert f"largest change is {change:.2g}" in str(warning.message)
    assert warning.filename == __file__
