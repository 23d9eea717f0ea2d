"""Laws for the conditionals of `MarkovChainIS` and `Chib`.

Every parameter is one number, or one for each row. Each law has ``sample(n, rng)`` and
``logpdf(x)``. All but `linear` are truncated by ``above(low)``, ``below(high)``,
``between(low, high)`` or ``outside(low, high)``, whose bounds are inclusive and may be infinite.
Tails are accurate down to a probability of 1e-300, and those of `normal` and `exponential` beyond.

>>> import numpy as np
>>> from dask_rare import truncated
>>> x = truncated.normal().above([-np.inf, 3, 50]).sample(3, np.random.default_rng(1))
>>> bool(3 < x[1] < 50 < x[2] < 51)
True
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.models.conditionals import families
from dask_rare.models.conditionals.laws import Linear, Truncated, numbers
from dask_rare.models.inputs import openturns
from dask_rare.models.inputs.arranging import read_marginals

__all__ = ["bernoulli", "exponential", "gamma", "linear", "normal", "of", "uniform"]


def normal(loc: Any = 0.0, scale: Any = 1.0) -> Truncated:
    """The normal law with mean ``loc`` and standard deviation ``scale``.

    Parameters
    ----------
    loc, scale : float or array_like
        One number, or one for each row. ``scale`` must be positive.

    Returns
    -------
    law
        With ``sample(n, rng)`` and ``logpdf(x)``. Truncate it with ``above``, ``below``,
        ``between`` or ``outside``.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_rare import truncated
    >>> x = truncated.normal(0, 2).above(20).sample(100, np.random.default_rng(1))
    >>> bool((x >= 20).all())
    True
    """
    return _whole(families.Normal(), loc=loc, scale=scale)


def exponential(scale: Any = 1.0) -> Truncated:
    """The exponential law with mean ``scale``.

    Parameters
    ----------
    scale : float or array_like
        One positive number, or one for each row.

    Returns
    -------
    law
        With ``sample(n, rng)`` and ``logpdf(x)``. Truncate it with ``above``, ``below``,
        ``between`` or ``outside``.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_rare import truncated
    >>> excess = truncated.exponential().above(1000)
    >>> np.round(excess.logpdf([999, 1002]), 6).tolist()
    [-inf, -2.0]
    """
    return _whole(families.Exponential(), scale=scale)


def gamma(shape: Any, scale: Any = 1.0) -> Truncated:
    """The gamma law with mean ``shape * scale``.

    Parameters
    ----------
    shape, scale : float or array_like
        One positive number, or one for each row.

    Returns
    -------
    law
        With ``sample(n, rng)`` and ``logpdf(x)``. Truncate it with ``above``, ``below``,
        ``between`` or ``outside``.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_rare import truncated
    >>> x = truncated.gamma(3, 2).below(0.01).sample(100, np.random.default_rng(1))
    >>> bool(((x > 0) & (x <= 0.01)).all())
    True
    """
    return _whole(families.Gamma(), _positive("shape", shape), scale=scale)


def uniform(low: Any = 0.0, high: Any = 1.0) -> Truncated:
    """The uniform law from ``low`` to ``high``.

    Parameters
    ----------
    low, high : float or array_like
        One finite number, or one for each row, with ``low < high``.

    Returns
    -------
    law
        With ``sample(n, rng)`` and ``logpdf(x)``. Truncate it with ``above``, ``below``,
        ``between`` or ``outside``.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_rare import truncated
    >>> ends = truncated.uniform(0, 10).outside(1, 9)
    >>> np.exp(ends.logpdf([0.5, 5, 9.5])).round(6).tolist()
    [0.5, 0.0, 0.5]
    """
    low = _finite("low", low)
    width = _positive("high - low", _finite("high", high) - low)
    return _whole(families.Uniform(), loc=low, scale=width)


def bernoulli(chance: Any) -> Truncated:
    """The law that gives 1 with probability ``chance``, and otherwise 0.

    Parameters
    ----------
    chance : float or array_like
        One number from 0 to 1, or one for each row.

    Returns
    -------
    law
        With ``sample(n, rng)`` and ``logpdf(x)``. Truncate it with ``above``, ``below``,
        ``between`` or ``outside``.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_rare import truncated
    >>> forced = truncated.bernoulli(1e-12).above([0, 1])  # only the second row must be 1
    >>> forced.sample(2, np.random.default_rng(1)).tolist()
    [0.0, 1.0]
    """
    chance = numbers("chance", chance)
    if ((chance < 0) | (chance > 1)).any():
        raise ValueError("chance must be from 0 to 1")
    return _whole(families.Bernoulli(), chance)


def of(law: Any, loc: Any = 0.0, scale: Any = 1.0) -> Truncated:
    """The law of ``loc + scale * X``, where ``X`` follows a SciPy distribution.

    Parameters
    ----------
    law : SciPy distribution
        Frozen or new style, with single numbers as parameters. Reading it is slow, so where you
        can, call this once outside the conditionals, and only truncate the result inside.
    loc, scale : float or array_like
        For a continuous law only.

    Returns
    -------
    law
        With ``sample(n, rng)`` and ``logpdf(x)``. Truncate it with ``above``, ``below``,
        ``between`` or ``outside``.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from dask_rare import truncated
    >>> counts = truncated.of(stats.poisson(2)).between(20, 22)
    >>> set(counts.sample(100, np.random.default_rng(1)).tolist()) <= {20, 21, 22}
    True
    """
    family = _family(law)
    if family.discrete and (np.any(loc) or np.any(np.not_equal(scale, 1))):
        raise ValueError("loc and scale are for continuous laws only")
    return _whole(family, loc=loc, scale=scale)


def linear(knots: Sequence[Any], heights: Sequence[Any]) -> Linear:
    """The density that runs straight from one knot to the next, and is 0 beyond the ends.

    Parameters
    ----------
    knots : sequence
        Two or more places, in rising order. Give one twice for a jump.
    heights : sequence
        The density at each, up to a constant factor.

    Returns
    -------
    law
        With ``sample(n, rng)`` and ``logpdf(x)``. It cannot be truncated further.

    Examples
    --------
    >>> import numpy as np
    >>> from dask_rare import truncated
    >>> triangle = truncated.linear([0, 2], [0, 5])
    >>> round(float(np.exp(triangle.logpdf(1.0))), 6)
    0.5
    """
    if len(knots) != len(heights) or len(knots) < 2:
        raise ValueError("knots and heights must be equally many, and at least two")
    places, sizes = [_finite("knots", x) for x in knots], [_finite("heights", x) for x in heights]
    if any((after < before).any() for before, after in pairwise(places)):
        raise ValueError("knots must be in rising order")
    if any((size < 0).any() for size in sizes):
        raise ValueError("heights must not be negative")
    return Linear(*places, *sizes)


def _family(law: Any) -> families.Family:
    if not (hasattr(law, "support") or openturns.is_law(law)):
        raise TypeError(f"law must be a SciPy distribution, not {type(law).__name__}")
    shapes = (*getattr(law, "args", ()), *getattr(law, "kwds", {}).values())
    is_one = not any(np.size(shape) > 1 for shape in shapes) or law.dist.name == "poisson_binom"
    if not is_one or len(marginals := read_marginals(law, "law")) > 1:
        raise ValueError("law has arrays as parameters: give those as loc and scale instead")
    return (families.Listed if marginals[0].discrete else families.Continuous)(marginals[0])


def _whole(family: families.Family, shape: Any = 0, loc: Any = 0, scale: Any = 1) -> Truncated:
    return Truncated(family, shape, _finite("loc", loc), _positive("scale", scale), -np.inf, np.inf)


def _finite(name: str, value: Any) -> Floats:
    if np.isinf(values := numbers(name, value)).any():
        raise ValueError(f"{name} must be finite")
    return values


def _positive(name: str, value: Any) -> Floats:
    if ((values := _finite(name, value)) <= 0).any():
        raise ValueError(f"{name} must be positive")
    return values
