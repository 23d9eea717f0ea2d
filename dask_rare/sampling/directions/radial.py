"""The chi distribution of a standard normal point's radius, accurate in both of its tails."""

import math

import numpy as np
from scipy import special

from dask_rare.arrays import Floats


def beyond(dim: int, radius: float) -> float:
    """The probability of lying further out than ``radius``."""
    return float(special.chdtrc(dim, radius * radius))


def radius_beyond(dim: int, mass: float) -> float:
    """The radius outside which lies ``mass``."""
    return math.sqrt(special.chdtri(dim, mass))


def radius_within(dim: int, mass: float) -> float:
    """The radius inside which lies ``mass``."""
    return math.sqrt(2 * special.gammaincinv(dim / 2, mass))


def between(dim: int, one: Floats, other: Floats) -> Floats:
    """The probability of lying between two radii, given in either order."""
    _, at_one, at_other = _tails(dim, one, other)
    return np.abs(at_one - at_other)


def draw(dim: int, one: Floats, other: Floats, rng: np.random.Generator) -> Floats:
    """A radius between each pair, drawn from the law."""
    outer, at_one, at_other = _tails(dim, one, other)
    mass = at_one + rng.random(one.shape) * (at_other - at_one)
    halves = np.empty(one.shape)
    halves[outer] = special.gammainccinv(dim / 2, mass[outer])
    halves[~outer] = special.gammaincinv(dim / 2, mass[~outer])
    return np.clip(np.sqrt(2 * halves), np.minimum(one, other), np.maximum(one, other))


def _tails(dim: int, one: Floats, other: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """Where the outer tail is the nearer, and that nearer tail's mass at each radius."""
    squares = np.array([one, other]) ** 2
    outer, masses = squares.min(axis=0) > dim, np.empty(squares.shape)
    masses[:, outer] = special.chdtrc(dim, squares[:, outer])
    masses[:, ~outer] = special.chdtr(dim, squares[:, ~outer])
    return outer, masses[0], masses[1]
