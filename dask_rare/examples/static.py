"""Static problems whose probabilities are known. Each has a shape that defeats some shortcut.

>>> import dask_rare as dr
>>> from dask_rare.examples import static
>>> problem = static.sphere()
>>> result = dr.estimate(problem.event, seed=1)
>>> abs(result.value / problem.probability - 1) < 0.1
True
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import integrate, special, stats

from dask_rare.arrays import Floats
from dask_rare.models.events import Event
from dask_rare.models.model import Model

_NORMAL = stats.norm()


@dataclass(frozen=True)
class Problem:
    """An event and its true probability."""

    event: Event
    probability: float


def _total(x: Floats) -> Floats:
    return x.sum(axis=1)


def _squared_length(x: Floats) -> Floats:
    return np.einsum("ij,ij->i", x, x)


def _oblique(inputs: int, count: int) -> Floats:
    """Orthonormal columns along which every input plays some part, and no two the same."""
    return np.linalg.qr(np.random.default_rng(inputs).standard_normal((inputs, count)))[0]


def _any_of(probabilities: Sequence[float] | Floats) -> float:
    """The probability of a union of independent events."""
    return float(-np.expm1(np.log1p(-np.asarray(probabilities)).sum()))


def _integral(function: Callable[[float], float], low: float, high: float) -> float:
    return integrate.quad(function, low, high, epsabs=0, limit=200)[0]


def plane(inputs: int = 5, probability: float = 1e-6) -> Problem:
    """A large sum of standard normals."""
    return Problem(Model(_total, inputs) > inputs**0.5 * _NORMAL.isf(probability), probability)


def axis_plane(inputs: int = 5, probability: float = 1e-6) -> Problem:
    """A large last input, among others that do not matter."""
    return Problem(Model(lambda x: x[:, -1], inputs) > _NORMAL.isf(probability), probability)


def oblique_planes(
    inputs: int = 40,
    depths: Sequence[float] = (5.0, 5.1, 5.3, 5.5, 5.8),
    slopes: Sequence[float] | float = 1.0,
    *,
    boolean: bool = False,
) -> Problem:
    """Any of several half-spaces. Unequal ``slopes`` hide the steep ones from splitting."""
    directions = _oblique(inputs, len(depths))

    def excess(x: Floats) -> Floats:
        worst = ((x @ directions - depths) * slopes).max(axis=1)
        return (worst > 0).astype(float) if boolean else worst

    return Problem(Model(excess, inputs) > 0, _any_of(_NORMAL.sf(depths)))


def two_sided(inputs: int = 12) -> Problem:
    """A mean above 1.3 or below -1.31 (Botev, L'Ecuyer and Tuffin)."""
    model = Model(lambda x: np.abs(x.mean(axis=1) + 0.005) - 0.005, inputs)
    return Problem(model > 1.3, float(_NORMAL.sf(np.array([1.3, 1.31]) * inputs**0.5).sum()))


def largest(inputs: int = 10, threshold: float = 6.0) -> Problem:
    """Any one input is large: as many equal modes as inputs."""
    model = Model(lambda x: x.max(axis=1), inputs)
    return Problem(model > threshold, _any_of([_NORMAL.sf(threshold)] * inputs))


def decoy() -> Problem:
    """Breitung's example, in which the steepest way leads to a mode with 1% of the mass."""

    def margin(x: Floats) -> Floats:
        hidden = np.minimum(0.85 - 0.1 * x[:, 0], 4 - x[:, 0])
        obvious = np.maximum(0.5 - 0.1 * x[:, 1], 2.3 - x[:, 1])
        return np.minimum(hidden, obvious)

    return Problem(Model(margin, 2) <= 0, _any_of(_NORMAL.sf([4, 5])))


def four_branches() -> Problem:
    """A series system of two curved and two straight limit states."""

    def excess(x: Floats) -> Floats:
        along, across = np.abs(x @ np.array([[1, 1], [1, -1]]) / 2**0.5).T
        return np.maximum(along - across**2 / 5 - 5, across - 5.25)

    curved = _integral(lambda t: 4 * _NORMAL.pdf(t) * _NORMAL.sf(5 + t * t / 5), 0, 5.25)
    return Problem(Model(excess, 2) > 0, curved + 2 * _NORMAL.sf(5.25))


def paraboloid(inputs: int = 100) -> Problem:
    """A boundary that curves gently in every direction."""
    model = Model(lambda x: x[:, 0] - _squared_length(x[:, 1:]) / 100, inputs)
    rest = stats.chi2(inputs - 1)
    exact = _integral(lambda s: rest.pdf(s) * _NORMAL.sf(4 + s / 100), 0, rest.isf(1e-15))
    return Problem(model > 4, exact)


def sphere(inputs: int = 50, probability: float = 1e-10) -> Problem:
    """The outside of a ball: no direction is likelier than another."""
    model = Model(_squared_length, inputs)
    return Problem(model > stats.chi2.isf(probability, inputs), probability)


def cylinder(inputs: int = 30, directions: int = 3) -> Problem:
    """The outside of a ball in a few oblique directions."""
    basis = _oblique(inputs, directions)
    model = Model(lambda x: _squared_length(x @ basis), inputs)
    return Problem(model > 36, stats.chi2.sf(36, directions))


def corners(inputs: int = 30, depths: Sequence[float] = (3.3, 3.4, 3.5), faces: int = 2) -> Problem:
    """Any of several parallel systems, each failing when all of its ``faces`` do."""
    directions = _oblique(inputs, faces * len(depths))

    def excess(x: Floats) -> Floats:
        return ((x @ directions).reshape(len(x), -1, faces).min(axis=2) - depths).max(axis=1)

    return Problem(Model(excess, inputs) > 0, _any_of(_NORMAL.sf(depths) ** faces))


def slab(inputs: int = 30, half_width: float = 0.01) -> Problem:
    """A thin layer across an oblique direction."""
    direction = _oblique(inputs, 1)[:, 0]
    model = Model(lambda x: np.abs(x @ direction - 4.5), inputs)
    return Problem(model < half_width, _NORMAL.sf(4.5 - half_width) - _NORMAL.sf(4.5 + half_width))


def balls(inputs: int = 8, depths: Sequence[float] = (4.0, 4.3), radius: float = 1.0) -> Problem:
    """Small balls that do not meet: a bounded event."""
    centres = (_oblique(inputs, len(depths)) * depths).T
    model = Model(lambda x: np.min([_squared_length(x - c) for c in centres], axis=0), inputs)
    exact = stats.ncx2.cdf(radius**2, inputs, np.square(depths)).sum()
    return Problem(model < radius**2, float(exact))


def hidden_shapes(inputs: int = 20) -> Problem:
    """A half-space, and a ball and a slab whose steep scores show only from close by."""
    directions = _oblique(inputs, 5)

    def excess(x: Floats) -> Floats:
        along = x @ directions
        ball = 1 - np.sqrt(_squared_length(along[:, 2:] - [5.3, 0, 0]))
        layer = 0.05 - np.abs(along[:, 1] - 4.9)
        return np.max([along[:, 0] - 5, 4 * layer, 4 * ball], axis=0)

    pieces = _NORMAL.sf(5), _NORMAL.sf(4.85) - _NORMAL.sf(4.95), stats.ncx2.cdf(1, 3, 5.3**2)
    return Problem(Model(excess, inputs) > 0, _any_of(pieces))


def ackley() -> Problem:
    """The rippled function of Morio, Pastel and Le Gland. The value is good to about 0.1%."""

    def height(x: Floats) -> Floats:
        bowl = np.exp(-np.sqrt(_squared_length(x) / 5) / 5)
        return 20 * (1 - bowl) + np.e - np.exp(np.cos(2 * np.pi * x).mean(axis=1))

    return Problem(Model(height, 5) > 11, 8.344e-9)


def small_sum(inputs: int = 20, probability: float = 1e-12) -> Problem:
    """A small sum of exponentials, which squeezes every input."""
    model = Model(_total, [stats.expon()] * inputs)
    return Problem(model < stats.gamma.ppf(probability, inputs), probability)


def large_sum(inputs: int = 20, probability: float = 1e-9) -> Problem:
    """A large sum of exponentials, which stretches every input."""
    model = Model(_total, [stats.expon()] * inputs)
    return Problem(model > stats.gamma.isf(probability, inputs), probability)


def heavy_sum(inputs: int = 10, probability: float = 1e-7) -> Problem:
    """A large sum of Cauchy variables, which any one of them can cause."""
    model = Model(_total, [stats.cauchy()] * inputs)
    return Problem(model > inputs * stats.cauchy.isf(probability), probability)


def lognormals(correlation: float = 0.9) -> Model:
    """The sum of ten correlated lognormals (Botev, L'Ecuyer and Tuffin), from their logarithms."""
    spreads = np.sqrt(np.arange(1, 11))
    covariance = np.where(np.eye(10), 1.0, correlation) * np.outer(spreads, spreads)
    logs = stats.multivariate_normal(spreads**2 - 10, covariance)
    return Model(lambda x: _total(np.exp(x)), logs)


def lognormal_sum() -> Problem:
    """A large sum of `lognormals`. The value is good to about 0.05%."""
    return Problem(lognormals() >= 5e8, 1.3466e-10)


def failures(inputs: int = 40, chance: float = 0.1, least: int = 18) -> Problem:
    """At least so many of independent components fail: discrete inputs, a whole-number score."""
    model = Model(_total, [stats.bernoulli(chance)] * inputs)
    return Problem(model >= least, stats.binom.sf(least - 1, inputs, chance))


def arrivals(inputs: int = 10, least: int = 60) -> Problem:
    """A large sum of Poisson counts with unequal means."""
    means = np.linspace(0.5, 4.5, inputs)
    model = Model(_total, [stats.poisson(mean) for mean in means])
    return Problem(model >= least, stats.poisson.sf(least - 1, means.sum()))


def portfolio(freedom: float = 12, loading: float = 0.25) -> Problem:
    """A quarter of 250 loans default, under a Student copula (Botev, L'Ecuyer and Tuffin)."""
    own, barrier = (1 - loading**2) ** 0.5, 250**0.5 / 2
    shock = stats.gamma(freedom / 2, scale=2 / freedom)

    def defaults(x: Floats) -> Floats:
        needed = (barrier * np.sqrt(x[:, 1]) - loading * x[:, 0]) / own
        return (x[:, 2:] > needed[:, None]).sum(axis=1)

    market, weights = special.roots_hermitenorm(80)

    def given(size: float) -> float:
        each = _NORMAL.sf((barrier * size**0.5 - loading * market) / (3 * own))
        return shock.pdf(size) * (weights @ special.bdtrc(62, 250, each)) / weights.sum()

    model = Model(defaults, [_NORMAL, shock, *[stats.norm(0, 3)] * 250])
    return Problem(model >= 63, _integral(given, 0, 0.5))


#: Thirteen problems, mostly from the literature, by name.
CLASSIC: dict[str, Callable[[], Problem]] = {
    "tail-1": partial(plane, 1, 1e-9),
    "plane-5": plane,
    "plane-100": partial(plane, 100, 1e-9),
    "ackley-5": ackley,
    "lognormals-10": lognormal_sum,
    "two-sided-12": two_sided,
    "portfolio-252": portfolio,
    "sphere-50": sphere,
    "small-sum-20": small_sum,
    "four-branches-2": four_branches,
    "paraboloid-100": paraboloid,
    "largest-10": largest,
    "decoy-2": decoy,
}

#: Problems made to mislead importance sampling, by name.
HARD: dict[str, Callable[[], Problem]] = {
    "oblique-40": oblique_planes,
    "hidden-40": partial(oblique_planes, slopes=(5, 3, 1, 0.3, 0.1)),
    "boolean-40": partial(oblique_planes, boolean=True),
    "oblique-1000": partial(oblique_planes, 1000, (5.0, 5.2)),
    "deep-20": partial(oblique_planes, 20, (13.3, 13.35)),
    "largest-50": partial(largest, 50, 5.5),
    "corners-30": corners,
    "cylinder-30": cylinder,
    "slab-30": slab,
    "balls-8": balls,
    "shapes-20": hidden_shapes,
    "heavy-sum-10": heavy_sum,
    "large-sum-20": large_sum,
    "failures-40": failures,
    "three-of-8": partial(failures, 8, 0.002, 3),
    "arrivals-10": arrivals,
}
