"""Every law's draws follow its density: all that the estimate's being unbiased rests on."""

import numpy as np
import pytest
from scipy import stats

from dask_rare.proposals.defences import Wide, with_defence
from dask_rare.proposals.gaussian import Gaussian, Mixture
from dask_rare.proposals.half_spaces import HalfSpaces
from dask_rare.proposals.histograms import fit_histograms
from dask_rare.proposals.shells import Shell
from dask_rare.proposals.wedges import Wedge
from dask_rare.stats.geometry import CLIPPING_BIAS, limit_for, unit_rows

AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]


def product_law():
    points = np.random.default_rng(1).normal([1.0, 0, 0, -0.5], [0.8, 1, 1, 1.2], (4000, 4))
    return fit_histograms(points, np.full(4000, 1 / 4000), 4000)


LAWS = {
    "shifted": Gaussian.shifted(AXES[:, 0]),
    "narrow": Gaussian(AXES[:, :2], np.array([1.0, 0.3]), np.array([0.1, 1.5]), 0.7),
    "full": Gaussian(AXES, np.array([0.5, 0, 0, -0.5]), np.array([0.3, 0.8, 1, 2])),
    "shell": Gaussian(AXES[:, :1], np.ones(1), np.ones(1), 1.4, 9.0),
    "product": product_law(),
}


def assert_mean(terms, expected):
    assert stats.sem(terms) < 0.02 * expected
    assert abs(terms.mean() - expected) < 4 * stats.sem(terms)


@pytest.mark.parametrize("names", [*([name] for name in LAWS), list(LAWS)], ids="+".join)
def test_weighted_draws_follow_the_inputs_law(names):
    shares = np.arange(1.0, len(names) + 1)
    mixture = Mixture(tuple(LAWS[name] for name in names), shares / shares.sum())
    points = mixture.draw(600_000, np.random.default_rng(2))
    weights = np.exp(mixture.log_weights(points))
    assert_mean(weights, 1.0)
    assert_mean(weights * (points @ AXES[:, 0] > 1.1), stats.norm.sf(1.1))
    assert_mean(weights * ((points**2).sum(axis=1) > 7), stats.chi2.sf(7, 4))


def test_density_agrees_with_scipy():
    component, points = LAWS["narrow"], np.random.default_rng(3).standard_normal((20, 4))
    law = stats.multivariate_normal(component.centre, AXES * [0.01, 2.25, 0.49, 0.49] @ AXES.T)
    expected = stats.norm.logpdf(points).sum(axis=1) - law.logpdf(points)
    np.testing.assert_allclose(component.log_weights(points), expected)


def test_the_first_rows_of_a_draw_are_a_fair_sample():
    components = Gaussian.shifted(np.array([9.0])), Gaussian.shifted(np.array([-9.0]))
    points = Mixture(components, np.array([0.7, 0.3])).draw(10_000, np.random.default_rng(4))
    assert stats.binomtest(int((points[:1000] > 0).sum()), 1000, 0.7).pvalue > 1e-4


def test_reserves_fill_the_gaps_of_a_ring():
    angles = np.arange(6) * np.pi / 3
    ring = np.zeros((6, 30))
    ring[:, :2] = 8 * np.column_stack([np.cos(angles), np.sin(angles)])
    bare = Mixture(tuple(map(Gaussian.shifted, ring)), np.full(6, 1 / 6))
    gap = np.random.default_rng(5).standard_normal((1, 30))
    gap[0, :2] = 0, 8
    assert with_defence(bare, 8.0).log_weights(gap) < bare.log_weights(gap) - np.log(10)


@pytest.mark.parametrize("probability", [1e-2, 1e-9, 1e-40])
def test_clipping_moves_a_negligible_mass(probability):
    moved = 2 * 50 * stats.norm.sf(limit_for(np.log(probability), 50))
    assert moved / probability == pytest.approx(CLIPPING_BIAS)


RAYS = np.eye(4)[:3] + 0.2
SHAPED = {
    "shell": Shell.beyond(np.eye(4)[:2], 3.0),
    "wedge": Wedge(unit_rows(RAYS[:2]), np.array([1.0, 2.0]), np.array([0.5, 0.3])),
    "half-spaces": HalfSpaces(2 * RAYS, np.array([0.5, 0.3, 0.2])),
}


@pytest.mark.parametrize("component", SHAPED.values(), ids=SHAPED)
def test_a_shaped_components_density_is_that_of_its_draws(component, rng):
    """Half of the draws are the inputs' own, so the weights are bounded and have mean 1."""
    mixture = Mixture((component, Wide(Gaussian.scaled(4, 1.0))), np.array([0.5, 0.5]))
    points = mixture.draw(400_000, rng)
    weights = np.exp(mixture.log_weights(points))
    far = points @ unit_rows(RAYS)[1] > 2.5
    for terms, mean in (weights, 1.0), (weights * far, stats.norm.sf(2.5)):
        assert abs(terms.mean() - mean) < 4 * stats.sem(terms) < 0.05 * mean
