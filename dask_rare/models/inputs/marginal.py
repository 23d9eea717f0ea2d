"""The law of one input."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.models.inputs import cells
from dask_rare.models.inputs.base import Warn, unheard
from dask_rare.models.inputs.discrete import Atoms, list_atoms
from dask_rare.models.inputs.laws import FARTHEST
from dask_rare.models.inputs.quantiles import Quantiles


@dataclass(frozen=True, eq=False, repr=False)
class Marginal:
    """The law of ``loc + scale * X``, where ``quantiles`` maps a standard normal to ``X``.

    Attributes
    ----------
    label : str
        How a user would write the law, such as ``"gamma(6, 0, 2)"``.
    shape : str
        Equal for two marginals exactly when their ``X`` has the same law.
    is_constant : bool
        Whether it was given as one value, and so needs no coordinate.
    """

    quantiles: Quantiles
    label: str
    shape: str
    loc: float = 0.0
    scale: float = 1.0
    is_constant: bool = False

    def __repr__(self) -> str:
        return self.label

    @property
    def key(self) -> tuple[str, float, float]:
        """Equal for equal marginals."""
        return self.shape, self.loc, self.scale

    @property
    def discrete(self) -> bool:
        return self.quantiles.law.discrete

    @property
    def support(self) -> tuple[float, float]:
        """The lowest value and the highest."""
        low, high = self.quantiles.law.support
        return self.loc + self.scale * low, self.loc + self.scale * high

    def from_normal(self, u: Floats, warn: Warn) -> Floats:
        """The values with the same quantiles as the standard normal values ``u``."""
        flat = np.asarray(u, float).ravel()
        report_tails(self.quantiles, flat, self.label, warn)
        return (self.quantiles.from_normal(flat) * self.scale + self.loc).reshape(np.shape(u))

    def to_normal(self, x: Floats) -> Floats:
        """The inverse of `from_normal`, for a continuous law. It is finite at the ends too."""
        standard = np.clip((x - self.loc) / self.scale, *self.quantiles.law.support)
        return np.clip(self.quantiles.to_normal(standard), -FARTHEST, FARTHEST)

    def to_points(self, x: Floats) -> Floats:
        """Scores that `from_normal` maps to ``x``, for any law; NaN at values that it never takes.

        An atom, or an end of the support, gets the median of the scores that map to it.
        """
        values, places = np.unique(x, return_inverse=True)
        forward = partial(self.from_normal, warn=unheard)
        guess = None if self.discrete else self.to_normal(values)
        return cells.inverse(lambda rows: forward, values, guess)[places].reshape(np.shape(x))

    def logpdf(self, x: Floats) -> Floats:
        """The log-density, or the log-mass of a discrete law. Outside the support it is -inf."""
        x = np.asarray(x, float)
        law, (low, high) = self.quantiles.law, self.support
        inside = (x >= low) & (x <= high) & np.isfinite(x)
        # Undoing the location and scale may round a value off the support, or off its atom.
        standard = np.clip((x[inside] - self.loc) / self.scale, *law.support)
        if self.discrete and self.loc:
            whole = np.round(standard)
            standard = np.where(whole + self.loc == x[inside], whole, standard)
        logs = np.full(x.shape, -np.inf)
        logs[inside] = np.fmax(law.logpdf(standard), -np.inf) - np.log(self.scale)
        return logs

    def atoms(self) -> tuple[Floats, Floats]:
        """The rising values of a discrete law, and their log-masses.

        Masses too small for a float may be left out.

        Raises
        ------
        ValueError
            If the law is continuous, or has too many values to list.
        """
        if not self.discrete:
            raise ValueError(f"{self.label} is continuous, so it has no atoms")
        listed = self.quantiles
        if not isinstance(listed, Atoms):
            listed = list_atoms(listed.law)
        if not listed.is_complete:
            raise ValueError(f"{self.label} takes too many values to list")
        return listed.values + self.loc, listed.log_masses.copy()


def report_tails(quantiles: Quantiles, u: Floats, subject: str, warn: Warn) -> None:
    """Warn if any of ``u`` lies where the map is not accurate."""
    low, high = quantiles.reach
    for tail, limit, entered in ("lower", low, u < low), ("upper", high, u > high):
        if entered.any():
            warn(
                f"The {tail} tail of {subject} cannot be computed accurately beyond "
                f"{abs(limit):.1f} standard normal units, and the run went there. The result may "
                "be wrong if that tail matters to the event."
            )
