import numpy as np
import pytest

from dask_rare.proposals.fitting import fit_gaussian
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.refining import Mode, masses_of, mixture_of, refine
from dask_rare.proposals.shrinkage import clipped, denoise
from dask_rare.sampling.design_points.limit_state import nearest_point, rising_direction
from dask_rare.stats.geometry import effective_sample_size


def unit(rng, dim):
    vector = rng.standard_normal(dim)
    return vector / np.linalg.norm(vector)


def fit(points):
    n = len(points)
    return fit_gaussian(points, np.full(n, 1 / n), n)


@pytest.mark.parametrize("dim", [40, 300])
def test_noise_gets_no_axes(rng, dim):
    component = fit(rng.standard_normal((500, dim)))
    assert (len(component.spreads), component.sharpness) == (0, 1)
    assert component.scale == pytest.approx(1, abs=0.02)


def test_a_narrow_and_a_wide_direction_are_found(rng):
    axes = np.linalg.qr(rng.standard_normal((30, 30)))[0]
    component = fit(
        rng.standard_normal((3000, 30)) * [0.05, 3, *[1] * 28] @ axes.T + 5 * axes[:, 0]
    )
    assert component.spreads[[0, -1]] == pytest.approx([0.05, 3], rel=0.25)
    assert np.linalg.norm(component.centre - 5 * axes[:, 0]) < 0.2


def test_clipping_cuts_no_more_than_it_must(rng):
    log_weights = 8 * rng.standard_normal(1000)
    assert 50 <= effective_sample_size(clipped(log_weights, 50)) < 55
    even = np.exp(log_weights / 100)
    np.testing.assert_allclose(clipped(log_weights / 100, 50), even / even.sum())


@pytest.mark.parametrize(
    ("truth", "left"),
    [([5.0] * 3 + [0.0] * 497, 0.1), ([0.4] * 500, 0.1), (np.linspace(-3, 3, 500), 1.1)],
    ids=["sparse", "equal", "dense"],
)
def test_denoising_helps_where_it_can_and_does_no_harm(rng, truth, left):
    noise = 0.3 * rng.standard_normal(500)
    assert ((denoise(truth + noise, 0.09) - truth) ** 2).sum() < left * (noise @ noise)


DISTORTIONS = {
    "linear": lambda t: t,
    "heavy": lambda t: np.exp(9 * t),
    "whole": lambda t: np.floor(3 * t),
    "infinite": lambda t: np.where(t > 6.5, np.finfo(float).max, t),
}


@pytest.mark.parametrize("distort", DISTORTIONS.values(), ids=DISTORTIONS)
def test_a_plane_is_read_through_any_rising_distortion(rng, distort):
    normal = unit(rng, 20)
    points = rng.standard_normal((300, 20)) + 5 * normal
    assert rising_direction(points, distort(points @ normal)) @ normal > 0.995


def test_a_constant_score_has_no_direction(rng):
    assert not rising_direction(rng.standard_normal((50, 2)), np.zeros(50)).any()


def test_nearest_point_of_a_corner_and_of_nothing():
    point, multipliers = nearest_point(np.eye(2), np.array([3.0, 2.0]))
    np.testing.assert_allclose([point, multipliers], [[3, 2], [3, 2]])
    assert nearest_point(np.array([[1.0, 0], [-1, 0]]), np.full(2, 3.0)) is None


def test_refining_splits_one_wide_part_into_the_two_modes(rng):
    modes = (Mode(Gaussian.scaled(3, 3.0), 0.0),)
    for _ in range(4):
        mixture = mixture_of(modes, 0.4)
        points = mixture.draw(3000, rng)
        hits = points[(points[:, 0] > 4) | (points[:, 0] < -4.5)]
        modes = refine(modes, mixture, hits, 0.0, rng)
    points = mixture_of(modes, 0.0).draw(5000, rng)
    assert masses_of(modes).sum() == pytest.approx(1)
    assert (points[:, 0] > 4).mean() > 0.6
    assert 0.04 < (points[:, 0] < -4.5).mean() < 0.12
