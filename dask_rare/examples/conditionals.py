"""The problems of Botev, L'Ecuyer and Tuffin (2013), with their conditionals and true values.

>>> import dask_rare as dr
>>> from dask_rare.examples import conditionals
>>> walk = conditionals.two_sided_walk()
>>> result = dr.estimate(walk.subject, dr.MarkovChainIS(walk.conditionals, n=5000), seed=1)
>>> abs(result.value / walk.truth - 1) < 4 * result.rel_error < 0.2
True
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import special, stats

from dask_rare import truncated
from dask_rare.arrays import Array, Floats
from dask_rare.examples import importance, networks, static
from dask_rare.models.model import Model


@dataclass(frozen=True)
class Problem:
    """An event and its probability, or a model and its mean, with their conditionals."""

    subject: Any
    conditionals: Callable[..., Any]
    truth: float


def bridge() -> Problem:
    """The mean length of the shortest path over five links."""
    model, longest = importance.bridge, importance.bridge.inputs.support()[1]

    def given(x: Floats, i: int) -> Any:
        # The path lengthens with link i until another is shorter, and then stays as it is.
        x[:, i] = 0
        least = model.score(x)
        x[:, i] = longest[i]
        most = model.score(x)
        knots = [0, np.minimum(most - least, longest[i]), longest[i]]
        return truncated.linear(knots, [least, most, most])

    return Problem(model, given, importance.BRIDGE_MEAN)


def lognormal_sum(correlation: float = 0.9, threshold: float = 5e8) -> Problem:
    """A large sum of ten correlated lognormals."""
    model = static.lognormals(correlation)
    spreads = np.sqrt(np.arange(1, 11))
    means = spreads**2 - 10
    precision = np.linalg.inv(np.where(np.eye(10), 1, correlation) * np.outer(spreads, spreads))
    slopes = np.eye(10) - precision / np.diag(precision)[:, None]

    def given(x: Floats, i: int, threshold: float) -> Any:
        centre = x @ slopes[i] + (means[i] - means @ slopes[i])
        x[:, i] = -700
        short = np.maximum(threshold - np.exp(x, out=x).sum(axis=1), 1e-300)
        return truncated.normal(centre, precision[i, i] ** -0.5).above(np.log(short))

    truth = _lognormal_tail(means - np.log(threshold), spreads, correlation)
    return Problem(model >= threshold, given, truth)


def _lognormal_tail(means: Floats, spreads: Floats, correlation: float, cells: int = 400) -> float:
    """The probability of a sum above 1: by convolution, given the factor that the terms share."""
    step, own = (1 - correlation) ** 0.5 / 2, spreads * (1 - correlation) ** 0.5
    grid, total = np.arange(cells + 2) / cells, 0.0
    for factor in np.arange(-7, 9 - means[-1] / spreads[-1], step):
        tail = np.zeros(cells + 1)
        for centre, spread in zip(means + spreads * correlation**0.5 * factor, own, strict=True):
            z = np.r_[np.inf, (centre - np.log(grid[1:])) / spread]
            mean = np.exp(centre + spread**2 / 2)
            excess = mean * special.ndtr(z + spread) - grid * special.ndtr(z)
            above = -np.diff(excess) * cells  # of the term rounded at random to the grid
            tail = above + np.convolve(-np.diff(above, prepend=1), tail)[: cells + 1]
        total += step * stats.norm.pdf(factor) * tail[-2:].mean()
    return float(total)


def portfolio(freedom: float = 12, loading: float = 0.25) -> Problem:
    """A quarter of 250 loans default. The inputs are the market, the shock, and each loan's own."""
    problem = static.portfolio(freedom, loading)
    own, barrier = (1 - loading**2) ** 0.5, 250**0.5 / 2

    def given(x: Floats, i: int, threshold: float) -> Any:
        market, root, loans = x[:, 0], np.sqrt(x[:, 1]), x[:, 2:]
        defaults = int(np.ceil(threshold))
        if i >= 2:
            needed = (barrier * root - loading * market) / own
            total = (loans > needed[:, None]).view("u1").sum(axis=1, dtype="u1")
            others = total - (x[:, i] > needed)
            return truncated.normal(0, 3).above(np.where(others < defaults, needed, -np.inf))
        deciding = own * np.partition(loans, -defaults, axis=1)[:, -defaults]
        if i == 0:
            return truncated.normal().above((barrier * root - deciding) / loading)
        largest = (np.maximum(deciding + loading * market, 0) / barrier) ** 2
        return truncated.gamma(freedom / 2, 2 / freedom).below(largest)

    return Problem(problem.event, given, problem.probability)


def two_sided_walk(steps: int = 6) -> Problem:
    """The mean of standard normal steps is above 1.3 or below -1.31."""
    problem = static.two_sided(steps)

    def given(x: Floats, i: int, threshold: float) -> Any:
        others = x.sum(axis=1) - x[:, i]
        low, high = -steps * (threshold + 0.01), steps * threshold
        return truncated.normal().outside(low - others, high - others)

    return Problem(problem.event, given, problem.probability)


#: By exact enumeration. Below these, twice the cube of the failure probability is good to 3e-6.
_DODECAHEDRON = {1e-1: 2.879601e-3, 1e-2: 2.061891e-6, 1e-4: 2.000600e-12}


def dodecahedron(failure: float = 1e-6) -> Problem:
    """Opposite corners are cut apart. Each link has a normal weight, and fails if that is above 1.

    The score is the least weight up to which links must be used to join the corners.
    """
    links: Array = np.array(networks.dodecahedron().links)
    scale = -1 / special.ndtri(failure)
    model = Model(partial(_bottleneck, links), [stats.norm(0, scale)] * len(links))

    def given(x: Floats, i: int, threshold: float) -> Any:
        works = x < threshold
        works[:, i] = True
        return truncated.normal(0, scale).above(np.where(_joined(links, works), threshold, -np.inf))

    truth = _DODECAHEDRON.get(failure, 2 * failure**3 if failure <= 1e-6 else np.nan)
    return Problem(model > 1, given, truth)


def _bottleneck(links: Array, x: Floats) -> Floats:
    least = np.full((20, len(x)), np.inf)
    least[0] = -np.inf
    return _spread(links, np.ascontiguousarray(x.T), least, np.minimum, np.maximum)


def _joined(links: Array, works: Array) -> Array:
    """Whether the working links join the corners, for 64 rows in each word."""
    bits = np.zeros((len(links), -(-len(works) // 64)), np.uint64)
    bits.view("u1")[:, : -(-len(works) // 8)] = np.packbits(works.T, axis=1)
    reached = np.zeros_like(bits[:20])
    reached[0] = ~reached[0]
    words = _spread(links, bits, reached, np.bitwise_or, np.bitwise_and)
    return np.unpackbits(words.view("u1"), count=len(works))


def _spread(links: Array, weights: Array, nodes: Array, either: Any, both: Any) -> Array:
    """Carry the nodes' values along the links until nothing changes, and give that of node 15."""
    ends = links.ravel()
    order = np.argsort(ends, kind="stable").reshape(20, 3)
    neighbours, weights = ends[order ^ 1], weights[order // 2]
    while not np.array_equal(
        nodes, new := either(nodes, either.reduce(both(nodes[neighbours], weights), axis=1))
    ):
        nodes = new
    return nodes[15]
