"""From a user's SciPy distributions to marginals."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import stats

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.models.inputs.base import digest, spell
from dask_rare.models.inputs.closed_forms import CLOSED_FORMS
from dask_rare.models.inputs.continuous import Direct, invert
from dask_rare.models.inputs.discrete import Atoms, list_atoms
from dask_rare.models.inputs.laws import ClassicLaw, Law, ListedLaw, VariableLaw, builtin_name
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.quantiles import ClosedForm, Histogram, Quantiles

_FAMILIES = (stats.rv_continuous, stats.rv_discrete)
#: The name of a SciPy law with one value that stands for a constant.
CONSTANT = "constant"
_ZERO = Atoms(ListedLaw(np.zeros(1), np.ones(1)), np.zeros(1), np.zeros(1))
_DEFAULT_PRINTING: dict[str, Any] = {  # so that equal laws get equal labels
    **{"precision": 8, "floatmode": "maxprec", "suppress": False, "sign": "-", "legacy": False},
    **{"threshold": 1000, "edgeitems": 3, "linewidth": 75, "infstr": "inf"},
}


def builtin(name: str, *shapes: float, loc: float = 0.0, scale: float = 1.0) -> Marginal:
    """The marginal of a family in ``scipy.stats``."""
    label = _label(name, shapes, loc, scale)
    if name == "uniform":
        shapes, loc, scale = (loc, scale), 0.0, 1.0
    return Marginal(_builtin_quantiles(name, shapes), label, _label(name, shapes), loc, scale)


def listed(values: Any, masses: Any) -> Marginal:
    """The marginal that takes each of the rising ``values`` with the given mass."""
    law = ListedLaw(np.asarray(values, float), np.asarray(masses, float))
    if not (np.isfinite(values).all() and np.isfinite(masses).all()):
        raise ValueError("its values and masses must be finite")
    label = f"rv_discrete({len(values)} values {digest(values, masses)})"
    return Marginal(Atoms(law, law.values, law.log_masses), label, label)


def constant(value: float) -> Marginal:
    return Marginal(_ZERO, spell(value), CONSTANT, float(value), is_constant=True)


def is_scipy_law(given: Any) -> bool:
    is_variable = hasattr(given, "iccdf") and not isinstance(given, type)
    return is_variable or isinstance(getattr(given, "dist", given), _FAMILIES)


def read_scipy(given: Any, argument: str) -> list[Marginal]:
    """One marginal, or one for each entry of array-valued parameters."""
    if isinstance(given, Marginal):
        return [given]
    if not is_scipy_law(given):
        raise TypeError(_refusal(given, argument))
    try:
        classic = as_classic(given)
        return _read_family(*classic) if classic else [_read_variable(given)]
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{argument} is not a usable distribution: {error}") from error


def as_classic(given: Any) -> tuple[Any, Sequence[Any], Mapping[str, Any]] | None:
    """A SciPy law's family, arguments and keywords; None if it has them only in the newer style."""
    if isinstance(given, _FAMILIES):
        return given, (), {}
    if not hasattr(given, "iccdf"):
        return given.dist, given.args, given.kwds
    kind = type(given).__name__ if type(given).__module__ == stats.Normal.__module__ else ""
    if kind in ("Normal", "StandardNormal"):
        return stats.norm, (given.mu, given.sigma), {}
    if kind == "Uniform":
        return stats.uniform, (given.a, given.b - given.a), {}
    if kind == "Binomial":
        return stats.binom, (given.n, given.p), {}
    return (stats.logistic, (), {}) if kind == "Logistic" else None


def parameters_of(family: Any, args: Sequence[Any], keywords: Mapping[str, Any]) -> list[Floats]:
    """The shapes, then the location and the scale."""
    shapes = (family.shapes or "").replace(",", " ").split()
    names = [*shapes, "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, args, strict=False)), **keywords}
    if missing := [name for name in shapes if name not in given]:
        raise TypeError(
            f"{family.name} needs its parameters, as in {family.name}({missing[0]}=...)"
        )
    return [np.asarray(given[name], float) for name in names]


def _refusal(given: Any, argument: str) -> str:
    if isinstance(given, type):
        return f"{argument} is the class {given.__name__}: call it to make a distribution"
    if argument.endswith("]"):
        return (
            f"{argument} must be a SciPy distribution such as stats.norm(0, 1), a number, a list "
            f"of those, a Joint or a Conditional, not {type(given).__name__}"
        )
    return (
        f"{argument} must be a number of standard normals, a SciPy distribution, or a list or dict "
        f"of them, not {type(given).__name__}. See Joint for dependent inputs, and Density for "
        "other laws"
    )


def _read_family(family: Any, args: Sequence[Any], keywords: Mapping[str, Any]) -> list[Marginal]:
    parameters = parameters_of(family, args, keywords)
    if family.name == "poisson_binom":
        return [_poisson_binomial(parameters[0], float(parameters[1]))]
    columns = np.broadcast_arrays(*parameters)
    if columns[0].ndim > 1 or not columns[0].size:
        raise ValueError(f"its parameters must be numbers or 1-D, not of shape {columns[0].shape}")
    checks.whole("the length of its parameters", columns[0].size, 1, checks.MOST_INPUTS)
    rows = np.column_stack(columns).tolist()
    return [_family_member(family, tuple(row[:-2]), *row[-2:]) for row in rows]


def _family_member(family: Any, shapes: tuple[float, ...], loc: float, scale: float) -> Marginal:
    label = _label(family.name, shapes, loc, scale)
    if (value := _only_value(family, shapes, loc, scale)) is not None and np.isfinite(value):
        return constant(value)
    if not (np.isfinite(loc) and 0 < scale < np.inf):
        raise ValueError(f"{label} needs a finite location, and a positive and finite scale")
    if name := builtin_name(family):
        return builtin(name, *shapes, loc=loc, scale=scale)
    if hasattr(family, "xk"):
        return listed(family.xk + loc, family.pk)
    law = ClassicLaw(family, shapes)
    if isinstance(family, stats.rv_histogram):
        edges = np.asarray(family._hbins, float)
        if not np.isfinite(heights := law.call("pdf", edges[:-1])).all() or heights.min() < 0:
            raise ValueError("its bins must hold finite, non-negative counts, and not all zero")
        shape = f"rv_histogram({len(edges) - 1} bins {digest(edges, heights)})"
        return Marginal(Histogram(law, edges), shape + _placing(loc, scale), shape, loc, scale)
    return custom(law, _label(type(family).__name__, shapes), loc, scale)


def _only_value(family: Any, shapes: tuple[float, ...], loc: float, scale: float) -> float | None:
    """The value of a law with a deviation of 0.

    A positive family with a scale of 0 is left to be refused: that is a slip, as in
    ``lognorm(sigma, scale=mu)``.
    """
    if family.name == CONSTANT and len(getattr(family, "xk", ())) == 1:
        return float(family.xk[0] + loc)
    if family.name == "lognorm" and shapes == (0,) and scale > 0:
        return loc + scale
    is_centred = family.name == "uniform" or (family.a, family.b) == (-np.inf, np.inf)
    return loc if scale == 0 and is_centred else None


def _poisson_binomial(chances: Any, loc: float) -> Marginal:
    if chances.ndim != 1 or not ((chances >= 0) & (chances <= 1)).all():
        raise ValueError("poisson_binom needs one list of probabilities")
    masses = np.ones(1)
    for chance in chances:
        masses = np.convolve(masses, [1 - chance, chance])
    return listed(np.arange(len(masses)) + loc, masses)


def _read_variable(variable: Any) -> Marginal:
    if np.ndim(variable.support()[0]):
        raise ValueError("it has arrays as parameters: give a list with one law per input")
    with np.printoptions(**_DEFAULT_PRINTING):
        text = re.sub(r"np\.\w+\(([^()]*)\)| at 0x\w+", r"\1", " ".join(repr(variable).split()))
    return custom(VariableLaw(variable), text)


def custom(law: Law, text: str, loc: float = 0.0, scale: float = 1.0) -> Marginal:
    """A law that its name does not identify, so that a digest of its quantiles does."""
    quantiles = _quantiles(law, text)
    probes = quantiles.from_normal(
        np.linspace(-8, 8, 17 if isinstance(quantiles, Direct) else 1025)
    )
    sample = probes[np.array([3, 9, 13]) * (len(probes) - 1) // 16]
    label = f"{text}{_placing(loc, scale)} with quantiles {', '.join(f'{x:.6g}' for x in sample)}"
    return Marginal(quantiles, label, f"{text} {digest(probes)}", loc, scale)


@lru_cache(maxsize=256)
def _builtin_quantiles(name: str, shapes: tuple[float, ...]) -> Quantiles:
    law, label = ClassicLaw(getattr(stats, name), shapes), _label(name, shapes)
    if name == "vonmises":  # SciPy repeats its density along the whole line.
        law = ClassicLaw(stats.vonmises_line, shapes)
    if name == "t" and shapes == (np.inf,):
        return _builtin_quantiles("norm", ())
    if np.isinf(shapes).any() and not name.startswith("trunc"):
        raise ValueError(f"the parameters of {label} must be finite")
    if name in CLOSED_FORMS and not np.isnan(law.support).any():
        return ClosedForm(law, name, shapes)
    return _quantiles(law, label)


def _quantiles(law: Law, label: str) -> Quantiles:
    """The best map to a law that has no closed form."""
    if not law.support[0] <= law.support[1]:
        raise ValueError(f"the parameters of {label} are NaN or out of range")
    with probing():
        if law.discrete:
            return list_atoms(law)
        quantiles = invert(law)
    if 0 in quantiles.reach:
        raise ValueError(f"the quantiles of {label} disagree with its distribution function")
    return quantiles


@contextmanager
def probing() -> Iterator[None]:
    """Silence the warnings of laws tried at the limits of floats: they do not concern the user."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def _label(name: str, shapes: Sequence[float], loc: float = 0.0, scale: float = 1.0) -> str:
    placing = (loc, scale) if scale != 1 else (loc,) if loc != 0 else ()
    return f"{name}({', '.join(map(spell, (*shapes, *placing)))})"


def _placing(loc: float, scale: float) -> str:
    return "" if (loc, scale) == (0, 1) else f" * {spell(scale)} + {spell(loc)}"
