"""The one result type that `estimate`, `tail_quantile`, `expectation` and `load` return."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import special

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.records import plain, record
from dask_rare.results.answers import Answers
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

    It is frozen, and only `estimate`, `tail_quantile`, `expectation` and `load` make one.

    Attributes
    ----------
    value, log_value : float
        The estimate, and its natural logarithm.
    standard_error, rel_error : float
        The estimate's standard error, and that over its absolute value.
    reliability_index : float
        The standard normal score whose upper tail has the probability ``value``.
    kind : {"probability", "quantile", "expectation"}
        What ``value`` is.
    status : {"complete", "budget", "not_reached", "running"}
        Why the run ended; ``details["ended"]`` says it in a sentence.

        - ``"complete"``: the method did its work and saw the event, and ``rel_error``, if there
          is a target, was met. With no target, a method that sizes its work by the budget is
          also complete when it has done that work.
        - ``"budget"``: ``max_calls`` or ``max_time`` allowed no further step before that. The
          interval holds, but is only a bound if the event was not yet seen.
        - ``"not_reached"``: the method gave up, in one of two ways. Either it never saw what was
          asked about: then a probability's ``value`` is 0, and the top of the interval bounds it.
          Or it has an estimate, but more work cannot bring it to ``rel_error``: then ``value``
          and its interval are those so far, and a warning says what stood in the way.
        - ``"running"``: the run has not ended. Only `load` and a ``progress`` callback see this.
    method : str
        The method's name.
    calls : int
        Points scored, or particle steps.
    reused : int
        The calls that a log answered. Results that differ only in this are equal.
    failures : int
        Points at which the score failed despite its retries.
    seed : int
        Give it again for the same bits.
    levels : tuple of dict
        A record per level or round.
    warnings : tuple of str
        What bears on how far to trust the result. Each was also raised as a `RareWarning`.
    details : dict
        The method's own diagnostics and choices.
    names : tuple of str or None
        The columns of `samples`, if the inputs have names.
    curve : TailCurve or None
        The probability of every lower threshold, from the methods that pass through levels; or
        of those near the event's, from `Auto` and `Surrogate`.
    modes : tuple of dict
        Each failure mode's ``share`` of the probability and ``share_error``; its ``design_point``
        in physical units, what that was ``found_by``, its ``reliability_index``, and the inputs'
        ``importance`` factors; and for a combined event, the share of it in which each of the
        ``comparisons`` holds.
    paths : Paths or None
        The law of a process given the event.

    Examples
    --------
    >>> import dask_rare as dr
    >>> result = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 4, seed=1, progress=False)
    >>> result.kind, result.status, f"{result.value:.0e}", round(result.reliability_index, 1)
    ('probability', 'complete', '3e-05', 4.0)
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
    reused: int = 0
    _answers: Answers | None = None

    @property
    def modes(self) -> tuple[dict[str, Any], ...]:
        """The failure modes of an event of models, the largest first, once the run has ended."""
        return self._answers.listed_modes(self.names) if self._answers else ()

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
        """A two-sided confidence interval for the true value.

        Parameters
        ----------
        level : float
            The share of seeds for which it should hold the true value, strictly between 0 and 1.

        Returns
        -------
        low, high : float
            Inside [0, 1] for a probability. ``details["interval"]`` names the kind of interval.

        Examples
        --------
        >>> import dask_rare as dr
        >>> result = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 4, seed=1, progress=False)
        >>> low, high = result.confidence_interval(0.999)
        >>> low < 3.167e-5 < high
        True
        """
        low, high = self._estimate.interval(checks.fraction("level", level))
        return float(low), float(high)

    def samples(self, n: int | None = None) -> Floats:
        """Equally weighted points from the law of the inputs given the event.

        Parameters
        ----------
        n : int, optional
            How many. By default all that were kept, up to 10,000; rows repeat if you ask for more.

        Returns
        -------
        (n, d) ndarray
            Rows in physical units, which are not independent. There are none if the run kept no
            points, as when the event was never seen.

        Examples
        --------
        >>> import dask_rare as dr
        >>> result = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 4, seed=1, progress=False)
        >>> x = result.samples(100)
        >>> x.shape, bool((x > 4).all())
        ((100, 1), True)
        """
        n = len(self._sample or ()) if n is None else checks.whole("n", n, 0, checks.MOST_SAMPLES)
        if not (n and self._sample):
            return np.empty((0, self._width))
        return self._sample.draw(n, np.random.default_rng(self.seed))

    def to_dict(self) -> dict[str, Any]:
        """The figures as strict JSON.

        Returns
        -------
        dict
            The attributes but ``names``, ``curve`` and ``paths``, and the 95%
            ``"confidence_interval"``. NaN and infinities become None.

        Examples
        --------
        >>> import dask_rare as dr
        >>> result = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 4, seed=1, progress=False)
        >>> figures = result.to_dict()
        >>> figures["status"], figures["value"] == result.value
        ('complete', True)
        """
        names = "kind status method value log_value standard_error rel_error reliability_index"
        figures = {name: getattr(self, name) for name in names.split()}
        figures["confidence_interval"] = self.confidence_interval(0.95)
        for name in ("calls", "reused", "failures", "seed", "warnings", "details", "levels"):
            figures[name] = getattr(self, name)
        return plain(figures | ({"modes": self.modes} if self.modes else {}))

    def to_pandas(self, table: str = "levels", *, n: int | None = None) -> Any:
        """One of the result's tables, as a ``pandas.DataFrame``.

        Parameters
        ----------
        table : str
            ``"levels"``; ``"samples"``, with a named column per input; ``"modes"``;
            ``"sensitivity"``, the derivatives of the log-probability by each input's mean and
            deviation; ``"comparisons"``, their shares of a combined event; or the figures behind
            a `plot`: ``"drivers"``, ``"convergence"`` and ``"tail"``.
        n : int, optional
            The number of rows of ``"samples"``.

        Returns
        -------
        pandas.DataFrame
            A row per level or round, point, input, step or threshold.

        Examples
        --------
        >>> import dask_rare as dr
        >>> result = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 4, seed=1, progress=False)
        >>> result.to_pandas("samples", n=5).shape
        (5, 1)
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

        Returns
        -------
        matplotlib.axes.Axes or matplotlib.figure.Figure
            The axes of one ``kind``; without ``kind``, the figure.

        Raises
        ------
        ValueError
            If this result lacks what the picture needs. The message says what gives it.

        Examples
        --------
        >>> import dask_rare as dr
        >>> result = dr.estimate(dr.Model(lambda x: x[:, 0], 1) > 4, seed=1, progress=False)
        >>> from matplotlib.figure import Figure
        >>> result.plot("convergence", ax=Figure().add_subplot()).get_xlabel()
        'model calls'
        """
        from dask_rare.display.plots import plot

        return plot(self, kind, ax, inputs)

    def _repr_html_(self) -> str:
        from dask_rare.display.report import card

        return card(self)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Result):
            return NotImplemented
        mine, theirs = (result.to_dict() | {"reused": 0, "modes": ()} for result in (self, other))
        return mine == theirs and np.array_equal(self.samples(), other.samples())

    def __hash__(self) -> int:
        return hash((self.seed, self.calls, self.status))

    def __repr__(self) -> str:
        from dask_rare.display.report import figures, is_approximate

        value, low, high = figures(self, 5)
        error = f"95% interval=({low}, {high}), rel_error={self.rel_error:.3g}"
        error = "an approximation with no interval" if is_approximate(self) else error
        return f"Result({self.kind}={value}, {error}, calls={self.calls:,}, status={self.status!r})"
