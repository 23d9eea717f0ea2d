"""Inputs known only by a sampler and a log-density."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.errors import ModelError
from dask_rare.models import usercode
from dask_rare.models.inputs.base import Inputs, MomentScores, Warn


class Density(Inputs):
    """Inputs known only by a sampler and a log-density.

    Both functions are tried at once, on a few points.

    Parameters
    ----------
    sample : callable
        ``sample(n, rng)`` returns ``(n, d)`` independent draws, using only the NumPy generator
        ``rng`` for its randomness.
    logpdf : callable
        ``logpdf(x)`` returns the ``(n,)`` log-densities of the rows of ``x``, up to a constant,
        and ``-inf`` outside the support.

    Examples
    --------
    >>> import dask_rare as dr
    >>> def sample(n, rng):
    ...     return rng.laplace(size=(n, 3))
    >>> laplace = dr.Density(sample, lambda x: -abs(x).sum(axis=1))
    >>> dr.Model(lambda x: x.sum(axis=1), laplace)
    Model(score, 3 inputs)
    """

    standard = False

    def __init__(
        self, sample: Callable[[int, np.random.Generator], Any], logpdf: Callable[[Floats], Any]
    ) -> None:
        self._sample = checks.function("sample", sample)
        self._logpdf = checks.function("logpdf", logpdf)
        try:
            first = _call("sample", sample, 2, np.random.default_rng(0))
            self.dim = self.size = first.shape[1] if first.ndim == 2 and first.size else 1
            self._trial = self.draw(5, np.random.default_rng(0))
            again = self.draw(5, np.random.default_rng(0))
            self._trial_logs = self.logpdf(self._trial)
        except ModelError as error:
            if error.frames:
                raise
            raise ValueError(str(error)) from None
        if not np.array_equal(self._trial, again):
            raise ValueError("sample must take all its randomness from rng, or runs cannot repeat")
        if (outside := np.isneginf(self._trial_logs)).any():
            raise ValueError(f"logpdf is -inf at {self._trial[outside][0]}, which sample drew")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        if n == 0:
            return np.empty((0, self.size))
        x = _call("sample", self._sample, n, rng)
        # SciPy's samplers drop an axis of length one.
        if x.shape != (n, self.size) and x.shape != tuple(k for k in (n, self.size) if k != 1):
            raise ModelError(f"sample(n, rng) must return shape (n, d), but n={n} gave {x.shape}")
        if not np.isfinite(x).all():
            raise ModelError("sample returned NaN or an infinite value")
        return x.reshape(n, self.size)

    def to_physical(self, points: Floats, warn: Warn) -> Floats:
        return points.copy()

    def _to_points(self, x: Floats) -> Floats:
        return np.where(self.logpdf(x)[:, None] > -np.inf, x, np.nan)

    def logpdf(self, x: Floats) -> Floats:
        if not (n := len(x)):
            return np.empty(0)
        logs = _call("logpdf", self._logpdf, x.copy())
        if logs.shape not in ((n,), (n, 1)) and (n, logs.shape) != (1, ()):
            raise ModelError(f"logpdf must return shape ({n},) for {n} rows, not {logs.shape}")
        logs = logs.reshape(n)
        if (bad := ~(logs < np.inf)).any():
            raise ModelError(
                f"logpdf returned {logs[bad][0]} at {x[bad][0]}. It must return a finite number, "
                "or -inf outside the support"
            )
        return logs

    def _moment_scores(self, points: Floats) -> MomentScores:
        reasons = ("a Density has no family within which to change it",) * self.size
        return MomentScores(np.full(points.shape, np.nan), np.full(points.shape, np.nan), reasons)

    def same_as(self, other: Inputs) -> bool:
        return (
            isinstance(other, Density)
            and self.describe() == other.describe()
            and np.array_equal(self._trial, other._trial)
            and np.array_equal(self._trial_logs, other._trial_logs)
        )

    def describe(self) -> list[str]:
        sample, logpdf = (
            getattr(f, "__name__", type(f).__name__) for f in (self._sample, self._logpdf)
        )
        return [
            f"Density({sample}, {logpdf}) of {self.size} inputs, with trial draws of size "
            f"{np.abs(self._trial).mean():.6g} and log-density {self._trial_logs.mean():.6g}"
        ]


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Floats:
    """Call the user's function, and copy what it returns into an array of floats."""
    returned = usercode.call(name, function, *arguments)
    try:
        return np.array(returned, float, order="C")
    except (TypeError, ValueError):
        raise ModelError(f"{name} must return an array of numbers, not {returned!r:.60}") from None
