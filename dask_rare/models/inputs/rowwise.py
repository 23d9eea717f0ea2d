"""A SciPy distribution whose parameters differ from row to row, so that no table can serve it."""

from typing import Any

import numpy as np
from scipy import special, stats

from dask_rare.arrays import Array, Floats
from dask_rare.models.inputs.base import Warn
from dask_rare.models.inputs.closed_forms import CLOSED_FORMS
from dask_rare.models.inputs.laws import (
    FARTHEST,
    NEWER_NAMES,
    builtin_name,
    defines,
    is_discrete,
    normal_score,
)
from dask_rare.models.inputs.marginal import Marginal
from dask_rare.models.inputs.reading import as_classic, builtin, parameters_of, probing

_ACCURACY = 1e-7  # of a quantile on the normal scale, beyond which it is searched for
_USABLE = 1e-3  # and beyond which, after the search, the user is warned
_COARSE = 1e7  # roundings from an end, within which one of them moves a score by over _ACCURACY
_SIGN = np.int64(-(2**63))


class RowLaw:
    """``given`` has parameters of shape () or (n,). Rows with invalid ones give NaN."""

    def __init__(self, given: Any, n: int) -> None:
        self._variable, self._builtin = given, ""
        self._table: Marginal | None = None
        if classic := as_classic(given):
            self._family = family = classic[0]
            *self._shapes, self._loc, self._scale = parameters = parameters_of(*classic)
            self._variable, self._builtin, self.name = None, builtin_name(family) or "", family.name
            self.discrete = isinstance(family, stats.rv_discrete)
        else:
            self._shapes, self._loc, self._scale = [], np.zeros(()), np.ones(())
            self.name, self.discrete = type(given).__name__, is_discrete(given)
            parameters = given.support()
        if odd := {np.shape(one) for one in parameters} - {(), (n,)}:
            raise ValueError(f"a law with a parameter of shape {odd.pop()} for {n} rows")
        with probing():
            low, high = self._family.support(*self._shapes) if classic else given.support()
        self._ends = np.broadcast_to(low, n).astype(float), np.broadcast_to(high, n).astype(float)
        self.valid = ~np.isnan(self._ends[0]) & np.isfinite(self._loc + self._scale)
        self.valid &= self._scale >= 0
        #: The rows at which the law has shrunk to one value.
        self.degenerate = np.broadcast_to(self._scale == 0, n)
        is_shared = not any(map(np.ndim, self._shapes)) and self.valid.any()
        if self._builtin and self._builtin not in CLOSED_FORMS and is_shared:
            self._table = builtin(self._builtin, *map(float, self._shapes))
        has_tails = self._table or (classic and defines(self._family, "_cdf", "_sf"))
        if self.discrete and np.isinf(self._ends).any() and not has_tails:
            raise ValueError(
                f"SciPy finds the tail of {self.name} by adding up its masses, which has no end "
                "for a rare value. Take a family with a formula, such as poisson or nbinom"
            )

    def support(self) -> Floats:
        """A row of lowest values, and one of highest."""
        with probing():
            return self._loc + np.where(self.degenerate, 0.0, self._scale * np.array(self._ends))

    def from_normal(self, u: Floats, warn: Warn) -> Floats:
        with probing():
            if self._builtin == "uniform":
                x = CLOSED_FORMS["uniform"](u, self._loc, self._scale)
            else:
                x = self._loc + self._scale * self._standard(u, warn)
        return np.where(self.valid, np.where(self.degenerate, self._loc, x), np.nan)

    def to_normal(self, x: Floats) -> Floats:
        """From SciPy's tails, which may have lost their digits far out."""
        with probing():
            y = (x - self._loc) / self._scale
            return normal_score(self._call("logcdf", y), self._call("logsf", y))

    def logpdf(self, x: Floats) -> Floats:
        with probing():
            y = (x - self._loc) / self._scale
            if self.discrete:  # undoing the location may round a value off its atom
                y = np.where(np.round(y) + self._loc == x, np.round(y), y)
            logs = self._call("logpmf" if self.discrete else "logpdf", y) - np.log(self._scale)
        return np.fmax(logs, -np.inf)

    def _call(self, method: str, values: Floats) -> Floats:
        """A method of the law without its location and scale. SciPy spends no time on a NaN."""
        if self._variable is None:
            return np.asarray(getattr(self._family, method)(values, *self._shapes), float)
        return np.asarray(getattr(self._variable, NEWER_NAMES.get(method, method))(values), float)

    def _standard(self, u: Floats, warn: Warn) -> Floats:
        if self._builtin in CLOSED_FORMS:
            return CLOSED_FORMS[self._builtin](u, *self._shapes)
        if self._table:
            return self._table.from_normal(u, warn)
        inside = np.where(self.valid, np.clip(u, 1 - FARTHEST, FARTHEST - 1), np.nan)
        tails = special.ndtr(-np.abs(inside))
        y = self._by_side("ppf", "isf", tails, inside)
        if (wrong := self.valid & ~self._is_quantile(y, inside, _ACCURACY)).any():
            y = np.where(wrong, self._search(np.where(wrong, inside, np.nan)), y)
            wrong &= ~self._is_quantile(y, np.where(wrong, inside, np.nan), _USABLE)
        if wrong.any() or (np.abs(u) > FARTHEST).any():
            warn(f"A far tail of {self.name} cannot be computed accurately.")
        return y

    def _by_side(self, lower: str, upper: str, values: Floats, u: Floats) -> Floats:
        """For each row, the method of its nearer tail."""
        below = self._call(lower, np.where(u <= 0, values, np.nan))
        return np.where(u > 0, self._call(upper, np.where(u > 0, values, np.nan)), below)

    def _score(self, y: Floats, u: Floats) -> Floats:
        """The normal score of the probability up to ``y``, by the tail that is nearer to ``u``."""
        return np.where(u > 0, -1, 1) * special.ndtri_exp(self._by_side("logcdf", "logsf", y, u))

    def _is_quantile(self, y: Floats, u: Floats, tolerance: float) -> Array:
        if self.discrete:
            before, after = self._score(y - 1, u), self._score(y, u)
            # A tail that is taken as one minus the rest is 0 too soon, and would pass for the end.
            is_sound = np.isfinite(after) | np.isneginf(self._call("logpmf", y + 1))
            return (before < u + tolerance) & (u - tolerance <= after) & is_sound
        is_near = np.abs(self._score(y, u) - u) <= tolerance
        # Beside an end of the support, floats may be too coarse for that.
        rounding = 4 * np.abs(np.spacing(y))
        is_coarse = ~is_near & (np.abs(y - np.array(self._ends)).min(axis=0) <= _COARSE * rounding)
        if not is_coarse.any():
            return is_near
        before, after = self._score(y - rounding, u), self._score(y + rounding, u)
        return is_near | (is_coarse & (before <= u) & (u <= after))

    def _search(self, u: Floats) -> Floats:
        """The least value whose score reaches ``u``: stride out from the median, then bisect."""
        centre = self._call("ppf", np.where(np.isnan(u), np.nan, 0.5))
        side, stride = np.where(u > 0, 1.0, -1.0), 1.0
        far, is_short = centre.copy(), ~np.isnan(u)
        while is_short.any() and stride <= 1e300:
            far = np.where(is_short, centre + side * stride, far)
            is_short &= side * (self._score(far, np.where(is_short, u, np.nan)) - u) <= 0
            stride *= 4 if stride < 1e6 else 1e6
        low, high = _ordinal(np.fmin(far, centre - 1)), _ordinal(np.fmax(far, centre))
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            reaches = self._score(_ordinal(middle).view(float), u) >= u
            low, high = np.where(reaches, low, middle), np.where(reaches, middle, high)
        found = _ordinal(high).view(float)
        return np.clip(np.round(found) if self.discrete else found, *self._ends)


def _ordinal(x: Array) -> Array:
    """Floats as integers in the same order, which 64 halvings settle; or back to their bits."""
    bits = x.view(np.int64)
    return np.where(bits < 0, _SIGN - bits, bits)
