"""The one result type that every verb returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.curve import TailCurve
from dask_rare.estimates import Estimate
from dask_rare.paths import Paths
from dask_rare.records import plain, record
from dask_rare.sample import Sample

Status = Literal["complete", "budget", "not_reached", "running"]


@record("result")
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """An estimate, its error bar, and how it was obtained.

    Attributes
    ----------
    kind : {"probability", "quantile", "expectation"}
        What ``value`` is.
    status : {"complete", "budget", "not_reached", "running"}
        ``"budget"``: ``max_calls`` or ``max_time`` came first; the interval holds, if only as a
        bound. ``"not_reached"``: the event was never seen, ``value`` is 0, and the top of the
        interval bounds it. ``"running"``: an unfinished run, from `load` or a progress callback.
    method : str
        The method's name.
    calls : int
        Points scored, or particle steps.
    failures : int
        Points at which the score failed and ``on_failure`` decided.
    seed : int
        Give it again for the same bits.
    levels : tuple of dict
        A record per level or round.
    warnings : tuple of str
        Each was also raised as a `RareWarning`.
    details : dict
        The method's own diagnostics and choices.
    names : tuple of str or None
        The columns of `samples`, if the inputs have names.
    curve : TailCurve or None
        The probability of every lower threshold, from the methods that climb through them.
    paths : Paths or None
        The law of a process given the event.
    """

    kind: str
    status: Status
    method: str
    calls: int
    failures: int
    seed: int
    _estimate: Estimate
    _sample: Sample | None = None
    _width: int = 0
    levels: tuple[dict[str, Any], ...] = ()
    warnings: tuple[str, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    names: tuple[str, ...] | None = None
    curve: TailCurve | None = None
    paths: Paths | None = None

    @property
    def value(self) -> float:
        """The estimate. For a probability, 0 if the event was not seen."""
        return float(self._estimate.point())

    @property
    def log_value(self) -> float:
        """The natural logarithm of the estimate, which is finite even below 1e-308."""
        return float(self._estimate.log_point())

    @property
    def standard_error(self) -> float:
        """The estimated standard deviation of `value`; infinite if only a bound is known."""
        return float(self._estimate.error())

    @property
    def rel_error(self) -> float:
        """The standard error over the value."""
        return float(self._estimate.relative_error())

    def confidence_interval(self, level: float = 0.95) -> tuple[float, float]:
        """``(low, high)``, which holds the true value with probability ``level``."""
        low, high = self._estimate.interval(checks.fraction("level", level))
        return float(low), float(high)

    def samples(self, n: int | None = None) -> Floats:
        """``n`` equally weighted points in the event, as rows in physical units.

        A result keeps up to 10,000 points, which is the default ``n``; rows repeat if you ask for
        more. They are not independent. If the event was never seen there are no rows.
        """
        n = len(self._sample or ()) if n is None else checks.whole("n", n, least=0)
        if not (n and self._sample):
            return np.empty((0, self._width))
        return self._sample.draw(n, np.random.default_rng(self.seed))

    def to_dict(self) -> dict[str, Any]:
        """The figures as strict JSON: infinite ones become None."""
        names = "kind status method value log_value standard_error rel_error"
        figures = {name: getattr(self, name) for name in names.split()}
        figures["confidence_interval"] = self.confidence_interval(0.95)
        for name in ("calls", "failures", "seed", "warnings", "details", "levels"):
            figures[name] = getattr(self, name)
        return plain(figures)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        return self.to_dict() == other.to_dict() and np.array_equal(self.samples(), other.samples())

    def __hash__(self) -> int:
        return hash((self.seed, self.calls, self.status))

    def __repr__(self) -> str:
        low, high = self.confidence_interval(0.95)
        return (
            f"Result({self.kind}={self.value:.5g}, 95% interval=({low:.5g}, {high:.5g}), "
            f"rel_error={self.rel_error:.3g}, calls={self.calls:,}, status={self.status!r})"
        )
