"""OpenTURNS distributions, read through their methods: OpenTURNS itself is never imported.

Its ranges end near a probability of 1e-14, and some of its tails with them. So a family that SciPy
has too becomes SciPy's, and any other is tabulated from its log-density.
"""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

from dask_rare.arrays import Floats
from dask_rare.models.inputs.base import digest, spell, unheard
from dask_rare.models.inputs.copulas import Copula, GaussianCopula, StudentCopula
from dask_rare.models.inputs.entries import Entries, Tie, tied
from dask_rare.models.inputs.laws import Law
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.observations import raw_data, refuse_observations
from dask_rare.models.inputs.reading import constant, custom, listed, read_scipy

#: By class name, from the values of ``getParameter()``. Each is checked when it is used.
_IN_SCIPY: dict[str, Callable[..., Any]] = {
    "Bernoulli": stats.bernoulli,
    "Beta": lambda alpha, beta, a, b: stats.beta(alpha, beta, a, b - a),
    "Binomial": stats.binom,
    "Chi": stats.chi,
    "ChiSquare": stats.chi2,
    "Exponential": lambda rate, start: stats.expon(start, 1 / rate),
    "Frechet": lambda scale, shape, start: stats.invweibull(shape, start, scale),
    "Gamma": lambda shape, rate, start: stats.gamma(shape, start, 1 / rate),
    "GeneralizedExtremeValue": lambda loc, scale, xi: stats.genextreme(-xi, loc, scale),
    "GeneralizedPareto": lambda scale, xi, start: stats.genpareto(xi, start, scale),
    "Geometric": stats.geom,
    "Gumbel": lambda scale, mode: stats.gumbel_r(mode, scale),
    "InverseNormal": lambda mean, shape: stats.invgauss(mean / shape, scale=shape),
    "Laplace": lambda mean, rate: stats.laplace(mean, 1 / rate),
    "Logistic": stats.logistic,
    "LogNormal": lambda mu, sigma, start: stats.lognorm(sigma, start, math.exp(mu)),
    "LogUniform": lambda a, b: stats.loguniform(math.exp(a), math.exp(b)),
    "Normal": stats.norm,
    "Pareto": lambda scale, shape, loc: stats.pareto(shape, loc, scale),
    "Poisson": stats.poisson,
    "Rayleigh": lambda scale, start: stats.rayleigh(start, scale),
    "Student": stats.t,
    "Triangular": lambda a, mode, b: stats.triang((mode - a) / (b - a), a, b - a),
    "TruncatedNormal": lambda mu, s, a, b: stats.truncnorm((a - mu) / s, (b - mu) / s, mu, s),
    "Uniform": lambda a, b: stats.uniform(a, b - a),
    "WeibullMax": lambda scale, shape, end: stats.weibull_max(shape, end, scale),
    "WeibullMin": lambda scale, shape, start: stats.weibull_min(shape, start, scale),
}
_LISTS = ("FiniteDiscreteDistribution", "UserDefined")
_LEAST_SAMPLE = 20  # equally likely values, not all whole, that are taken for observations
_DEFAULT_NAME = re.compile(r"([Xvy]|marginal )?\d*")


def is_law(given: Any) -> bool:
    """A distribution, or a parametrisation such as ``LogNormalMuSigma``."""
    is_theirs = any(kind.__module__.startswith("openturns") for kind in type(given).__mro__)
    is_usable = hasattr(given, "computeLogPDF") or hasattr(given, "getDistribution")
    return is_theirs and is_usable and hasattr(given, "getClassName")


def read_entries(given: Any, argument: str) -> Entries:
    """A law of any dimension. A description names the columns, but the score gets one array."""
    law = _unwrapped(given, argument)
    if (size := law.getDimension()) == 1:
        marginals = [read_marginal(law, argument)]
    else:
        marginals = [read_marginal(law.getMarginal(i), f"{argument}[{i}]") for i in range(size)]
    names = tuple(law.getDescription())
    is_named = len({*names}) == size and not all(map(_DEFAULT_NAME.fullmatch, names))
    return with_copula(Entries([*marginals], names=names if is_named else None), law, argument)


def with_copula(entries: Entries, law: Any, argument: str) -> Entries:
    """``entries``, tied together as the columns of ``law`` are."""
    if law.getDimension() != len(entries.laws):
        raise ValueError(
            f"copula is for {law.getDimension()} inputs, but marginals has {len(entries.laws)}"
        )
    ties: list[Tie] = [*entries.ties]
    for start, copula in _copulas(law, 0, argument):
        columns = list(range(start, start + copula.size))
        if {*columns} & {column for tie in entries.ties for column in tie.columns}:
            raise ValueError(f"{argument} cannot correlate inputs that have a copula already")
        block = tied(Entries([entries.laws[i] for i in columns]), copula)
        ties += Entries([], block.ties).moved(columns).ties
    return Entries(entries.laws, ties, entries.names, entries.arguments)


def _copulas(given: Any, start: int, argument: str) -> list[tuple[int, Copula]]:
    """The copula of each dependent block, and its first column."""
    law = _unwrapped(given, argument)
    kind, size = law.getClassName(), law.getDimension()
    if size == 1:
        return []
    if kind in ("Normal", "NormalCopula", "Student", "StudentCopula"):
        parameters, matrix = np.array(law.getParameter()), np.eye(size)
        rows, columns = np.tril_indices(size, -1)
        matrix[rows, columns] = matrix[columns, rows] = parameters[-len(rows) :]
        is_normal = kind.startswith("Normal")
        return [
            (start, GaussianCopula(matrix) if is_normal else StudentCopula(matrix, parameters[0]))
        ]
    if law.hasIndependentCopula():
        return []
    if kind in ("BlockIndependentCopula", "BlockIndependentDistribution"):
        found = []
        for block in law.getCopulaCollection() if law.isCopula() else _parts(law):
            found += _copulas(block, start, argument)
            start += block.getDimension()
        return found
    if kind in ("JointDistribution", "ComposedDistribution"):
        return _copulas(law.getCopula(), start, argument)
    if kind == "SklarCopula":
        return _copulas(law.getDistribution(), start, argument)
    raise ValueError(
        f"{argument} has the dependence of OpenTURNS' {kind}, but only its independent, normal "
        "and Student copulas, and blocks of those, are followed into the tails. State the "
        "dependence with Conditional, or give Density its sampler and its log-density"
    )


def read_marginal(given: Any, argument: str) -> Marginal:
    law = _unwrapped(given, argument)
    if law.getDimension() != 1:
        raise TypeError(f"{argument} must be the law of one number, not of {law.getDimension()}")
    kind, parameters = law.getClassName(), [*law.getParameter()]
    if kind == "Dirac":
        return constant(parameters[0])
    if kind in _IN_SCIPY and (marginal := _translated(law, parameters)):
        return marginal
    if not (law.isContinuous() or law.isDiscrete()):
        raise ValueError(
            f"{argument} is partly discrete and partly continuous. Give it as two inputs, such "
            "as a Bernoulli law and a continuous one, and multiply them in the score"
        )
    if kind in _LISTS or (law.isDiscrete() and not law.isIntegral()):
        values, masses = np.ravel(law.getSupport()), np.array(law.getProbabilities())
        if len(values) >= _LEAST_SAMPLE and np.ptp(masses) < 1e-12 and (values % 1).any():
            raise raw_data(argument)
        return listed(np.sort(values), masses[np.argsort(values)])
    is_cut = kind == "TruncatedDistribution" and law.isContinuous()
    wrapped = _Truncated(law, argument) if is_cut else _Foreign(law)
    spelled = ", ".join(map(spell, parameters)) if len(parameters) <= 6 else digest(parameters)
    try:
        return custom(wrapped, f"{kind}({spelled})")
    except ValueError as error:
        raise ValueError(f"{argument} is not a usable distribution: {error}") from error


def _unwrapped(given: Any, argument: str) -> Any:
    """The object of the law's own class. No part of it may be a kernel estimate."""
    law = given if hasattr(given, "computeLogPDF") else given.getDistribution()
    law = law.getImplementation() if hasattr(law, "getImplementation") else law
    refuse_observations(law, argument)
    for part in _parts(law):
        _unwrapped(part, argument)
    return law


def _parts(law: Any) -> list[Any]:
    if hasattr(law, "getDistributionCollection"):
        return [*law.getDistributionCollection()]
    return [law.getDistribution()] if law.getClassName() == "TruncatedDistribution" else []


def _translated(law: Any, parameters: list[float]) -> Marginal | None:
    """None unless the two laws agree, since OpenTURNS has reordered parameters before."""
    try:
        (marginal,) = read_scipy(frozen := _IN_SCIPY[law.getClassName()](*parameters), "it")
    except (TypeError, ValueError):
        return None
    x = marginal.from_normal(np.array([-2.0, -0.5, 0.5, 2.0]), unheard)
    theirs = np.ravel(law.computeCDF(x[:, None]))
    return marginal if np.allclose(theirs, frozen.cdf(x), rtol=0, atol=1e-7) else None


class _Foreign(Law):
    """A law of one number, by OpenTURNS' own methods."""

    def __init__(self, law: Any) -> None:
        self._law, self.discrete = law, law.isDiscrete()
        self.support = _ends(law.getRange())

    def _call(self, method: str, values: Floats) -> Any:
        results, finite = np.full(values.shape, np.nan), np.isfinite(values)
        try:
            if finite.any():
                results[finite] = np.ravel(self._compute(method, values[finite]))
        except TypeError as error:  # what OpenTURNS raises for a value that it cannot take
            raise ValueError(str(error)) from error
        return results

    def _compute(self, method: str, values: Floats) -> Any:
        if method in ("ppf", "isf"):
            return [self._law.computeQuantile(p, method == "isf")[0] for p in values.tolist()]
        if method in ("logpdf", "logpmf"):
            logs = np.ravel(self._law.computeLogPDF(values[:, None]))
            return np.where(logs > -1e300, logs, -np.inf)
        tail = self._law.computeCDF if "cdf" in method else self._law.computeComplementaryCDF
        tails = np.ravel(tail(values[:, None]))
        return np.log(tails) if method.startswith("log") else tails


class _Truncated(_Foreign):
    """The density is that of the whole law: OpenTURNS ends it where its range does."""

    def __init__(self, law: Any, argument: str) -> None:
        super().__init__(law)
        self._whole = read_marginal(law.getDistribution(), argument)
        (low, high), (start, stop) = _ends(law.getBounds()), self._whole.support
        self.support = max(low, start), min(high, stop)
        scores = np.array(self.support)
        scores[np.isfinite(scores)] = self._whole.to_normal(scores[np.isfinite(scores)])
        outer, inner = special.log_ndtr(scores if scores[0] < 0 else -scores[::-1])
        self._log_mass = inner + np.log(-np.expm1(outer - inner))

    def _compute(self, method: str, values: Floats) -> Any:
        if method != "logpdf":
            return super()._compute(method, values)
        inside = (values >= self.support[0]) & (values <= self.support[1])
        return np.where(inside, self._whole.logpdf(values) - self._log_mass, -np.inf)


def _ends(interval: Any) -> tuple[float, float]:
    return (
        interval.getLowerBound()[0] if interval.getFiniteLowerBound()[0] else -np.inf,
        interval.getUpperBound()[0] if interval.getFiniteUpperBound()[0] else np.inf,
    )
