"""Exact maps from a standard normal to common laws, by their names in ``scipy.stats``.

Each takes the normal values and then the shape parameters, which may differ by column. None
takes a far tail as one minus the rest, so both tails keep their digits.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import erfinv, log_ndtr, ndtr, ndtri, ndtri_exp

from dask_rare.arrays import Floats

_LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)


def normal(u: Floats) -> Floats:
    return u


def _exponential(u: Floats) -> Floats:
    return -log_ndtr(-u)


def _log_exponential(u: Floats) -> Floats:
    logs = np.log(_exponential(u))
    if (far := u < -30).any():
        logs[far] = log_ndtr(u[far])
    return logs


def _logistic(u: Floats) -> Floats:
    nearer = log_ndtr(-np.abs(u))
    return np.copysign(np.log1p(-np.exp(nearer)) - nearer, u)


def _uniform(u: Floats, low: Any, width: Any) -> Floats:
    """Takes its location and scale too: an upper end at zero is approached from that end."""
    inset = width * ndtr(-np.abs(u))
    return np.where(u > 0, (low + width) - inset, low + inset)


def _power(logs: Floats, power: Any) -> Floats:
    """``(exp(power * logs) - 1) / power``, and its limit where the power is zero."""
    return np.where(power == 0, logs, np.expm1(power * logs) / power)


def _half_normal(u: Floats) -> Floats:
    return np.where(u > 0, -ndtri_exp(log_ndtr(-u) - np.log(2)), np.sqrt(2) * erfinv(ndtr(u)))


def _triangular(u: Floats, mode: Any) -> Floats:
    below, above = ndtr(u), ndtr(-u)
    falling = (below + mode * above) / (1 + np.sqrt((1 - mode) * above))
    return np.where(below < mode, np.sqrt(mode * below), falling)


def _truncated_normal(u: Floats, low: Any, high: Any) -> Floats:
    below = ndtr(u)
    mass = ndtr(high) - ndtr(low)
    x = ndtri(ndtr(low) + mass * below)
    if (outer := mass * np.minimum(below, 1 - below) < 1e-3).any():
        x[outer] = _truncated_tail(*(part[outer] for part in np.broadcast_arrays(u, low, high)))
    return x


def _truncated_tail(u: Floats, low: Floats, high: Floats) -> Floats:
    below, above = log_ndtr(u), log_ndtr(-u)
    left = np.logaddexp(log_ndtr(low) + above, log_ndtr(high) + below)
    right = np.logaddexp(log_ndtr(-low) + above, log_ndtr(-high) + below)
    x = np.copysign(ndtri_exp(np.minimum(left, right)), left - right)
    # Beside an end that sum rounds the distance away, and a short series takes over.
    outer, inner = log_ndtr(np.minimum(low, -high)), log_ndtr(np.minimum(high, -low))
    log_mass = inner + np.log(-np.expm1(outer - inner))
    end = np.where(u > 0, high, low)
    log_step = np.minimum(below, above) + log_mass + _LOG_ROOT_TWO_PI + end * end / 2
    step = np.copysign(np.exp(log_step), -u)
    series = end + step * (1 + step * (end / 2 + step * (2 * end * end + 1) / 6))
    return np.clip(np.where(np.abs(step) * (1 + np.abs(end)) < 1e-4, series, x), low, high)


def _whole_numbers(u: Floats, low: Any, stop: Any) -> Floats:
    inset = np.floor((stop - low) * ndtr(-np.abs(u)))
    return np.where(u > 0, stop - 1 - inset, low + inset)


CLOSED_FORMS: dict[str, Callable[..., Floats]] = {
    "bernoulli": lambda u, p: (u > -ndtri(p)).astype(float),
    "cauchy": lambda u: np.copysign(1 / np.tan(np.pi * ndtr(-np.abs(u))), u),
    "expon": _exponential,
    "fisk": lambda u, c: np.exp(_logistic(u) / c),
    "genextreme": lambda u, c: -_power(_log_exponential(-u), c),
    "genpareto": lambda u, c: _power(_exponential(u), c),
    "geom": lambda u, p: np.maximum(np.ceil(log_ndtr(-u) / np.log1p(-p)), 1.0),
    "gumbel_l": _log_exponential,
    "gumbel_r": lambda u: -_log_exponential(-u),
    "halfnorm": _half_normal,
    "invweibull": lambda u, c: np.exp(-_log_exponential(-u) / c),
    "laplace": lambda u: np.copysign(np.log(2) + log_ndtr(-np.abs(u)), u),
    "logistic": _logistic,
    "lognorm": lambda u, s: np.exp(s * u),
    "loguniform": lambda u, a, b: np.clip(a * np.exp(ndtr(u) * (np.log(b) - np.log(a))), a, b),
    "lomax": lambda u, c: np.expm1(_exponential(u) / c),
    "norm": normal,
    "pareto": lambda u, b: np.exp(_exponential(u) / b),
    "randint": _whole_numbers,
    "rayleigh": lambda u: np.sqrt(2 * _exponential(u)),
    "triang": _triangular,
    "truncnorm": _truncated_normal,
    "uniform": _uniform,
    "weibull_max": lambda u, c: -np.exp(_log_exponential(-u) / c),
    "weibull_min": lambda u, c: np.exp(_log_exponential(u) / c),
}
