"""Events whose shares, sensitivities and shortfall are known exactly, for tests and benchmarks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import integrate, stats

import dask_rare as dr


@dataclass(frozen=True)
class Known:
    """A union of two comparisons, each a mode. ``sensitivity`` has a row for each input."""

    event: Any
    shares: np.ndarray
    sensitivity: np.ndarray


def _outputs(a, b, c):
    return {"first": 0.8 * a + 0.6 * b, "second": c}


def _products(a, b, c):
    return {"first": a * b, "second": c}


def _known(event, chances, moments):
    """``chances(moments)`` gives the probabilities of the two independent comparisons."""

    def log_union(at):
        first, second = chances(at)
        return np.log(first + second - first * second)

    steps = 1e-5 * np.eye(moments.size).reshape(-1, *moments.shape)
    slopes = [(log_union(moments + step) - log_union(moments - step)) / 2e-5 for step in steps]
    shares = np.array(chances(moments)) / np.exp(log_union(moments))
    return Known(event, shares, np.reshape(slopes, moments.shape))


def normal():
    def chances(m):
        total = stats.norm(0.8 * m[0, 0] + 0.6 * m[1, 0], np.hypot(0.8 * m[0, 1], 0.6 * m[1, 1]))
        return total.sf(4), stats.norm(*m[2]).cdf(-4.2)

    model = dr.Model(_outputs, dict.fromkeys("abc", stats.norm()))
    event = (model["first"] > 4) | (model["second"] < -4.2)
    return _known(event, chances, np.array([[0.0, 1.0]] * 3))


def skewed():
    """Two lognormal inputs under a Gaussian copula, and a Gumbel one."""
    moments, rho = np.array([[2.0, 0.4], [3.0, 0.9], [10.0, 2.0]]), 0.5

    def chances(m):
        spreads = np.sqrt(np.log1p((m[:2, 1] / m[:2, 0]) ** 2))
        centre = (np.log(m[:2, 0]) - spreads**2 / 2).sum()
        spread = np.sqrt(spreads @ spreads + 2 * rho * spreads.prod())
        scale = m[2, 1] * np.sqrt(6) / np.pi
        gumbel = stats.gumbel_r(m[2, 0] - np.euler_gamma * scale, scale)
        return stats.norm(centre, spread).sf(np.log(30)), gumbel.sf(26.5)

    families = zip("abc", (stats.lognorm, stats.lognorm, stats.gumbel_r), moments, strict=True)
    laws = {x: dr.from_moments(family, mean=m, std=s) for x, family, (m, s) in families}
    model = dr.Model(_products, dr.Joint(laws, dr.GaussianCopula({("a", "b"): rho})))
    return _known((model["first"] > 30) | (model["second"] > 26.5), chances, moments)


def shortfall():
    """A lognormal loss, a threshold, and the mean loss beyond it."""
    model = dr.Model(lambda x: np.exp(0.4 * x[:, 0] + 0.3 * x[:, 1]), 2)
    total = integrate.quad(lambda z: np.exp(z / 2) * stats.norm.pdf(z), 4, 20, epsabs=0)[0]
    return model, np.exp(2.0), total / stats.norm.sf(4)


def errors_of(result, known):
    """The misses in standard errors: of sensitivities, and of comparisons' and modes' shares."""
    table, parts = result.to_pandas("sensitivity"), result.to_pandas("comparisons")
    slopes = (table[["by_mean", "by_std"]].to_numpy() - known.sensitivity) / table[
        ["by_mean_error", "by_std_error"]
    ].to_numpy()
    shares = (parts["share"].to_numpy() - known.shares) / parts["share_error"].to_numpy()
    first = max(result.modes, key=lambda x: x["share"] * next(iter(x["comparisons"].values())))
    mode = (first["share"] - known.shares[0]) / first["share_error"]
    return slopes.ravel(), shares, np.array([mode])
