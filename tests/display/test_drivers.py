"""What drives an event, where the answer is known."""

import numpy as np
import pytest
from scipy import special, stats

import dask_rare as dr
from dask_rare.results.margins import margins_of

RANKS = (np.arange(100_000) + 0.5) / 100_000


def drivers(event, method=None, **options):
    return dr.estimate(event, method, seed=1, **options).to_pandas("drivers").sort_values("column")


def distance(quantiles):
    return np.sqrt(np.mean((quantiles - special.ndtri(RANKS)) ** 2))


def test_a_plane_has_the_importance_factors_of_form(beam):
    table = beam.to_pandas("drivers")
    assert list(table.index) == ["load", "strength", "idle"]
    assert list(table.direction) == ["high", "low", "unclear"]
    assert list(table.share) == pytest.approx([0.64, 0.36, 0], abs=0.03)


@pytest.mark.parametrize(
    "law", [stats.norm(5, 2), stats.lognorm(1.5), stats.uniform(), stats.cauchy(), stats.gamma(0.3)]
)
def test_the_shift_does_not_depend_on_the_units(law):
    table = drivers(dr.Model(lambda x: x[:, 1], [law, law]) > law.isf(1e-5), rel_error=0.05)
    assert table["shift"].x1 == pytest.approx(
        distance(stats.norm.isf(1e-5 * (1 - RANKS))), rel=0.02
    )
    assert list(table.direction) == ["unclear", "high"]


def test_both_tails_leave_the_mean_alone_but_are_seen():
    table = drivers(dr.Model(lambda x: np.abs(x[:, 0]), 2) > 4)
    tails = -np.sign(RANKS - 0.5) * special.ndtri(special.ndtr(-4) * (1 - np.abs(2 * RANKS - 1)))
    assert table["shift"].x0 == pytest.approx(distance(tails), rel=0.02)
    assert list(table.direction) == ["both tails", "unclear"]


def test_a_narrow_band_is_seen():
    table = drivers(dr.Model(lambda x: np.abs(x[:, 0]), 2) < 1e-3, rel_error=0.05)
    assert table["shift"].x0 == pytest.approx(1, abs=0.01)
    assert table.direction.x0 == "middle"


def test_every_mode_is_seen():
    table = drivers(dr.Model(lambda x: x[:, :3].max(axis=1), 5) > 5)
    upper = stats.norm.isf(special.ndtr(-5) * 3 * (1 - RANKS))
    expected = distance(np.where(RANKS < 2 / 3, special.ndtri(1.5 * RANKS), upper))
    assert list(table["shift"][:3]) == pytest.approx([expected] * 3, rel=0.08)
    assert list(table.direction) == ["high"] * 3 + ["unclear"] * 2


def test_discrete_inputs():
    laws = [stats.bernoulli(0.01), stats.poisson(3, loc=0.1), stats.bernoulli(0.01), stats.zipf(3)]
    table = drivers(dr.Model(lambda x: x[:, 0], laws) >= 1, dr.MonteCarlo(100_000))
    assert table["shift"].x0 == pytest.approx(
        distance(stats.norm.isf(0.01 * (1 - RANKS))), rel=0.01
    )
    assert list(table.direction) == ["high", "unclear", "unclear", "unclear"]


def test_an_input_under_a_copula_moves_with_the_one_that_drives():
    joint = dr.Joint([stats.gumbel_r(), stats.lognorm(1)], [[1, -0.5], [-0.5, 1]])
    table = drivers(dr.Model(lambda x: x[:, 0], joint) > stats.gumbel_r.isf(special.ndtr(-6)))
    assert list(table["shift"]) == pytest.approx([6.22, 3.08], abs=0.1)
    assert list(table.direction) == ["high", "low"]


def test_inputs_known_by_their_density():
    laws = dr.Density(lambda n, rng: rng.laplace(size=(n, 2)), lambda x: -np.abs(x).sum(axis=1))
    table = drivers(dr.Model(lambda x: x[:, 1], laws) < np.log(0.1), dr.MonteCarlo(40_000))
    assert table["shift"].x1 == pytest.approx(distance(special.ndtri(0.05 * RANKS)), rel=0.03)
    assert list(table.direction) == ["unclear", "low"]


def test_few_ancestors_do_not_make_idle_inputs_drivers():
    table = drivers(dr.Model(lambda x: x[:, 0], 40) > 4, dr.Splitting(3000))
    assert list(table.direction) == ["high"] + ["unclear"] * 39


def test_the_links_of_a_network():
    """The second link never fails and the last hardly ever: the other two must both fail."""
    links = [("a", "b"), ("b", "c"), ("a", "c"), ("c", "d")]
    table = drivers(dr.Network(links, [1e-3, 0.0, 1e-3, 1e-12]).disconnected("a", "d"))
    failed = distance(stats.norm.isf(1e-3 * (1 - RANKS)))
    assert list(table["shift"]) == pytest.approx([failed, 0, failed, 0], abs=0.1)
    assert list(table.direction[:3]) == ["high", "constant", "high"]


def test_inputs_of_one_shape_share_a_table():
    laws = [stats.gumbel_r(loc, 2) for loc in range(500)]
    margins = margins_of(dr.Model(lambda x: x[:, 0], laws) > 0)
    assert margins.knots.size < 256
    assert margins[321].at([-2, 5]) == pytest.approx(laws[321].isf(special.ndtr([2, -5])))
