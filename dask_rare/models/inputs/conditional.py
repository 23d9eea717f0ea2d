"""Inputs whose law depends on the values of other inputs."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.inputs import cells
from dask_rare.models.inputs.base import Arguments, Warn, as_keywords, listing, unheard
from dask_rare.models.inputs.reading import is_scipy_law
from dask_rare.models.inputs.rowwise import RowLaw

_ADVICE = (
    "It gets an array for each input that it names, and must return one SciPy distribution with "
    "arrays as parameters: write np.exp for math.exp, and np.where for if."
)


class Conditional:
    """A law whose parameters depend on other inputs, as a value in a dict of inputs.

    Parameters
    ----------
    law : callable
        Its arguments are named after the inputs on which it depends. It gets an ``(n,)`` array for
        each, or ``(n, k)`` for a vector, and returns a SciPy distribution whose parameters are
        numbers or ``(n,)`` arrays.

    Examples
    --------
    >>> from scipy import stats
    >>> import dask_rare as dr
    >>> sea = {
    ...     "height": stats.weibull_min(1.5, scale=2.8),
    ...     "period": dr.Conditional(lambda height: stats.lognorm(0.1, scale=4 + height**0.7)),
    ... }
    >>> dr.Model(lambda height, period: height / period**2, sea)
    Model(score, 2 inputs)
    """

    def __init__(self, law: Callable[..., Any]) -> None:
        if is_scipy_law(law):
            raise TypeError("law must be a function that returns a distribution, not one itself")
        self.law = checks.function("law", law)
        self._parameters = dict(inspect.signature(law).parameters)
        for one in self._parameters.values():
            if one.kind not in (one.POSITIONAL_OR_KEYWORD, one.KEYWORD_ONLY):
                raise TypeError(f"law must take each input that it needs by name, not as {one}")

    def __repr__(self) -> str:
        return f"Conditional({', '.join(self._parameters)})"

    def among(self, arguments: Arguments, name: str) -> "Dependent":
        """As the law of the input ``name``. An argument with a default need not be an input."""
        needed = [key for key, one in self._parameters.items() if one.default is one.empty]
        if unknown := [key for key in needed if key not in arguments]:
            raise ValueError(
                f"The law of {name!r} depends on {listing(unknown)}, but the inputs are "
                f"{listing([*arguments])}"
            )
        if not (parents := {key: arguments[key] for key in self._parameters if key in arguments}):
            raise ValueError(f"The Conditional law of {name!r} names no input to depend on")
        return Dependent(self.law, parents, name)


@dataclass(frozen=True, eq=False, repr=False)
class Dependent:
    """The conditional law of the input ``name``. Its methods take whole physical rows ``x``."""

    function: Callable[..., Any]
    parents: Arguments
    name: str

    def __repr__(self) -> str:
        return f"Conditional({', '.join(self.parents)})"

    @property
    def columns(self) -> list[int]:
        """Those of its parents."""
        return [int(column) for place in self.parents.values() for column in np.ravel(place)]

    def moved(self, columns: list[int]) -> "Dependent":
        parents = {key: np.take(columns, place).tolist() for key, place in self.parents.items()}
        return replace(self, parents=parents)

    def given(self, x: Floats) -> RowLaw:
        what = f"The law of {self.name!r}"
        try:
            with np.errstate(all="ignore"):
                law = self.function(**as_keywords(self.parents, x.copy()))
        except Exception as error:
            raise usercode.raised(what, error, _ADVICE) from error
        if not is_scipy_law(law):
            raise ModelError(f"{what} returned {type(law).__name__}. {_ADVICE}")
        try:
            return RowLaw(law, len(x))
        except (TypeError, ValueError) as error:
            raise ModelError(f"{what} is not usable: {error}. {_ADVICE}") from None

    def from_normal(self, x: Floats, u: Floats, warn: Warn) -> Floats:
        def report(_: str) -> None:
            warn(
                f"A far tail of input {self.name!r}, given {', '.join(self.parents)}, cannot be "
                "computed accurately, and the run went there. The result may be wrong if that tail "
                "matters to the event."
            )

        values = self.given(x).from_normal(u, report)
        if (invalid := np.isnan(values)).any():
            raise ModelError(
                f"The law of {self.name!r} has parameters that are NaN or out of range at "
                f"{self._spell(x[invalid][0])}. Methods search far into the tails, so they must "
                "be valid wherever those inputs can go: bound them, as with np.maximum."
            )
        return values

    def logpdf(self, x: Floats, values: Floats) -> Floats:
        if (law := self.given(x)).degenerate.any():
            raise ModelError(
                f"The inputs have no density: {self.name!r} has a scale of 0 at "
                f"{self._spell(x[law.degenerate][0])}."
            )
        return law.logpdf(values)

    def to_points(self, x: Floats, values: Floats) -> Floats:
        def map_of(rows: Any) -> cells.Map:
            law = self.given(x[rows])
            return lambda u: law.from_normal(u, unheard)

        law = self.given(x)
        return cells.inverse(map_of, values, None if law.discrete else law.to_normal(values))

    def _spell(self, row: Floats) -> str:
        return ", ".join(f"{key}={row[place].tolist()}" for key, place in self.parents.items())
