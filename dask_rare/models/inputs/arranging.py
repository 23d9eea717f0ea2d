"""From whatever a user gives as inputs, however it is nested, to a law for each column."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.models.inputs import openturns
from dask_rare.models.inputs.base import Arguments, Inputs, listing
from dask_rare.models.inputs.composite import entries_of
from dask_rare.models.inputs.conditional import Conditional
from dask_rare.models.inputs.copulas import GaussianCopula, StudentCopula
from dask_rare.models.inputs.correlations import read_correlation
from dask_rare.models.inputs.entries import Entries, side_by_side, tied
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.observations import refuse_observations
from dask_rare.models.inputs.reading import builtin, constant, listed, read_scipy


def read_entries(given: Any, argument: str) -> Entries:
    """Errors name ``argument``. Only here, at the top, does a number count standard normals."""
    if isinstance(given, Real):
        return Entries([builtin("norm")] * checks.whole(argument, given, 1, checks.MOST_INPUTS))
    if isinstance(given, Mapping | list | tuple | range) and given:
        checks.whole(f"the length of {argument}", len(given), 1, checks.MOST_INPUTS)
    if getattr(given, "dtype", None) == np.dtype(object) and hasattr(given, "items"):
        given = dict(given.items()) if all(isinstance(x, str) for x in given.index) else [*given]
    if isinstance(given, Mapping):
        return _named(given, argument)
    return _read(given, argument)[0]


def read_marginals(given: Any, argument: str) -> list[Marginal]:
    """The law of one number; or several, if it has arrays as parameters."""
    refuse_observations(given, argument)
    if openturns.is_law(given):
        return [openturns.read_marginal(given, argument)]
    return read_scipy(given, argument)


def _read(given: Any, argument: str) -> tuple[Entries, bool]:
    """The entries of one value, and whether the score gets them as a vector."""
    if isinstance(given, np.ndarray) and (given.ndim == 0 or given.dtype == object):
        given = given.tolist()
    if isinstance(given, Real) and not isinstance(given, bool):
        if not np.isfinite(value := checks.number(argument, given)):
            raise ValueError(f"{argument} is a constant, so it must be finite, not {value}")
        return Entries([constant(value)]), False
    if isinstance(given, Conditional):
        return Entries([given]), False
    if isinstance(given, Inputs):
        if not (entries := entries_of(given)):
            raise TypeError(f"{argument} is a Density, which must be the law of all the inputs")
        return entries, True
    refuse_observations(given, argument)
    if isinstance(given, Sequence) and not isinstance(given, str | bytes):
        parts = _each(dict(enumerate(given)), argument)
        return side_by_side([entries for entries, _ in parts]), True
    if openturns.is_law(given):
        entries = openturns.read_entries(given, argument)
        return entries, len(entries.laws) > 1
    if (kind := type(given).__name__) == "multivariate_normal_frozen":
        return _elliptical(given.mean, given.cov, np.inf, argument), True
    if kind == "multivariate_t_frozen":
        return _elliptical(given.loc, given.shape, float(given.df), argument), True
    marginals = read_scipy(given, argument)
    return Entries([*marginals]), len(marginals) > 1


def _each(items: Mapping[Any, Any], argument: str) -> list[tuple[Entries, bool]]:
    """A law that stands in many places is read once."""
    if not items:
        raise ValueError(f"{argument} must hold at least one distribution, but is empty")
    seen: dict[int, tuple[Entries, bool]] = {}
    for key, item in items.items():
        if id(item) not in seen:
            seen[id(item)] = _read(item, f"{argument}[{key!r}]")
    return [seen[id(item)] for item in items.values()]


def _named(given: Mapping[Any, Any], argument: str) -> Entries:
    if odd := [key for key in given if not isinstance(key, str)]:
        raise TypeError(f"the names in {argument} must be strings, not {odd[0]!r}")
    parts, names = _each(dict(given), argument), list[str]()
    arguments: Arguments = {}
    for key, (part, is_vector) in zip(map(str, given), parts, strict=True):
        start, size = len(names), len(part.laws)
        arguments[key] = list(range(start, start + size)) if is_vector else start
        names += [f"{key}[{entry}]" for entry in part.names or range(size)] if is_vector else [key]
    if len({*names}) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise ValueError(f"{argument} has {listing(repeated)} both by itself and in a vector")
    whole = side_by_side([entries for entries, _ in parts])
    laws = [
        law.among(arguments, name) if isinstance(law, Conditional) else law
        for law, name in zip(whole.laws, names, strict=True)
    ]
    return Entries([*laws], whole.ties, tuple(names), arguments)


def _elliptical(centre: Floats, covariance: Floats, df: float, argument: str) -> Entries:
    """A multivariate normal or t, as marginals and a copula."""
    variances = np.diag(covariance)
    if not (np.isfinite(centre).all() and np.isfinite(covariance).all() and variances.min() >= 0):
        raise ValueError(f"{argument} must have a finite mean, and finite variances of at least 0")
    scales = np.sqrt(variances)
    divisors = np.where(scales > 0, scales, 1)
    scaled = covariance / np.outer(divisors, divisors)
    np.fill_diagonal(scaled, 1)
    matrix = read_correlation(f"the correlation of {argument}", scaled).matrix
    name, shapes = ("norm", ()) if np.isinf(df) else ("t", (df,))
    # An entry with no variance keeps its coordinate, on which the bits of stored runs depend.
    marginals = [
        builtin(name, *shapes, loc=loc, scale=scale) if scale else listed([loc], [1.0])
        for loc, scale in zip(np.asarray(centre, float).tolist(), scales.tolist(), strict=True)
    ]
    copula = GaussianCopula(matrix) if np.isinf(df) else StudentCopula(matrix, df)
    return tied(Entries([*marginals]), copula)
