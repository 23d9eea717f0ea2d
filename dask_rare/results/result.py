"""The one result type that every verb returns."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import special

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.records import plain, record
from dask_rare.results.context import Asked
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Estimate
from dask_rare.results.margins import Margins
from dask_rare.results.paths import Paths
from dask_rare.results.sample import Sample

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
    _asked: Asked = field(default_factory=Asked)
    _history: Floats | None = None
    _margins: Margins | None = None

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

    @property
    def reliability_index(self) -> float:
        """The standard normal score with this tail probability; NaN if `value` is no probability.

        It comes from `log_value`, so it holds below 1e-308. It is infinite for an unseen event.
        """
        if self.kind != "probability":
            return math.nan
        return 0.0 - float(special.ndtri_exp(self.log_value))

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
        names = "kind status method value log_value standard_error rel_error reliability_index"
        figures = {name: getattr(self, name) for name in names.split()}
        figures["confidence_interval"] = self.confidence_interval(0.95)
        for name in ("calls", "failures", "seed", "warnings", "details", "levels"):
            figures[name] = getattr(self, name)
        return plain(figures)

    def to_pandas(self, table: str = "levels", *, n: int | None = None) -> Any:
        """One of the result's tables, as a ``pandas.DataFrame``.

        Parameters
        ----------
        table : {"levels", "samples", "drivers", "convergence", "tail"}
            `levels`; `samples`, with a named column per input; or the figures behind a `plot`.
        n : int, optional
            The number of rows of ``"samples"``.
        """
        from dask_rare.display.tables import frame

        return frame(self, table, n)

    def plot(self, kind: str | None = None, *, ax: Any = None, inputs: Any = None) -> Any:
        """Draw one picture and return its Matplotlib axes; or a figure of all that there are.

        Parameters
        ----------
        kind : str, optional
            ``"tail"``: the probability of each threshold. ``"convergence"``: the estimate against
            the calls. ``"levels"``: thresholds, shares kept and acceptance. ``"drivers"``: the
            inputs that drive the event. ``"inputs"``: their laws in the event, against their own.
            ``"scatter"``: the event in the plane of two. ``"paths"``: paths of a process.
        ax : matplotlib.axes.Axes, optional
            Where to draw one ``kind``.
        inputs : name, column or a list of them, optional
            Which to show, in place of the strongest drivers; for paths, columns of the state.

        Raises
        ------
        ValueError
            If this result lacks what the picture needs. The message says what gives it.
        """
        from dask_rare.display.plots import plot

        return plot(self, kind, ax, inputs)

    def _repr_html_(self) -> str:
        from dask_rare.display.report import card

        return card(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        return self.to_dict() == other.to_dict() and np.array_equal(self.samples(), other.samples())

    def __hash__(self) -> int:
        return hash((self.seed, self.calls, self.status))

    def __repr__(self) -> str:
        from dask_rare.display.report import figures

        value, low, high = figures(self, 5)
        return (
            f"Result({self.kind}={value}, 95% interval=({low}, {high}), "
            f"rel_error={self.rel_error:.3g}, calls={self.calls:,}, status={self.status!r})"
        )
