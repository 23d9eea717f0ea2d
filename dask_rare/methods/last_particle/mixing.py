"""The last particle's interval, and checks of the perfect MCMC mixing that it assumes."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.methods.last_particle import tuning
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import SMALLEST, LogStudent, student_quantile
from dask_rare.stats import allowances


@record("poisson")
@dataclass(frozen=True)
class Poisson(LogStudent):
    """A probability from a Poisson count of levels, with the score interval for ``-log p``.

    That is the set of ``d`` with ``(depth - d)**2 <= z**2 * rate * d``, since the variance of a
    Poisson count is proportional to its unknown mean.
    """

    name = "Poisson score"
    particles: int = 1

    def interval(self, level: float) -> tuple[float, float]:
        variance, z = self.rel_error**2, student_quantile(level, self.df)
        depth = max(-self.log_value - variance / 2, 0.0)
        rate = variance / max(-self.log_value, 2 / self.particles)
        centre, half = depth + z * z * rate / 2, z * math.sqrt(rate * (depth + z * z * rate / 4))
        low = min(math.exp(-centre - half), self.point())
        return low, max(math.exp(min(half - centre, 0.0)), self.point(), SMALLEST)


@record("mixing")
@dataclass(frozen=True, eq=False)
class Mixing:
    """Evidence on how nearly independent new particles are of those that they were copied from.

    Each sub-population, of ``sizes`` particles, has its own estimate of ``-log p`` in ``depths``.
    Under perfect mixing, that from one particle would have the variance ``ideal``. ``ranks`` sums
    the originals' squared centred ranks, and ``remembered`` their products with the copies' ranks.
    """

    sizes: Floats = field(default_factory=lambda: np.ones(1))
    depths: Floats = field(default_factory=lambda: np.zeros(1))
    ideal: float = 0.0
    ranks: float = 0.0
    remembered: float = 0.0

    @property
    def memory(self) -> float:
        """The correlation between the ranks of a new particle and of its original."""
        return min(max(self.remembered / (self.ranks + 1.0), 0.0), tuning.MOST_MEMORY)

    @property
    def inflation(self) -> float:
        """The variance that `memory` implies, over that under perfect mixing."""
        return allowances.poor_mixing(self.memory)

    @property
    def dispersion(self) -> float:
        """The variance among the groups, over the ideal; 1 if there is nothing to compare."""
        if len(self.sizes) < 2 or not self.ideal:
            return 1.0
        gaps = self.depths - np.average(self.depths, weights=self.sizes)
        return float((self.sizes * gaps**2).sum() / (len(self.sizes) - 1) / self.ideal)

    @property
    def widening(self) -> float:
        """The factor by which `corrected` raises the variance."""
        return self.inflation if self.p_value() > tuning.WIDEN else self.dispersion

    def p_value(self) -> float:
        """The chi-squared test that the groups vary no more than `inflation` explains."""
        df = len(self.sizes) - 1
        observed = df * self.dispersion / self.inflation
        return float(special.chdtrc(df, observed)) if df else 1.0

    def corrected(self, curve: TailCurve) -> TailCurve:
        """A curve with errors for perfect mixing, widened by the evidence against that."""
        if self.p_value() > tuning.WIDEN:
            return replace(curve, errors=curve.errors * math.sqrt(self.inflation))
        weights, df = self.sizes / self.sizes.sum(), len(self.sizes) - 1
        depth, each = float((weights * self.depths).sum()), self.ideal / self.sizes.mean()
        # Merging levels averages the groups' logarithms. Once groups disagree, that falls short of
        # the mean of their probabilities, which is what stays unbiased.
        shortfall = special.logsumexp(depth - self.depths, b=weights) - each / 2
        shift = min(max(shortfall, 0.0), depth / 2) * np.minimum(-curve.logs / depth, 1.0)
        errors = np.hypot(curve.errors * math.sqrt(self.dispersion), shift / 2)
        dfs = np.minimum(curve.dfs, df + tuning.EXTRA_DF)
        return replace(curve, logs=curve.logs + shift, errors=errors, dfs=dfs)

    def warnings(self) -> tuple[str, ...]:
        if self.p_value() < tuning.WARN:
            fault = f"sub-populations vary {self.dispersion:.1f} times as much as Poisson counts"
        elif self.memory > tuning.POOR_MEMORY:
            fault = f"new particles keep a correlation of {self.memory:.2f} with their originals"
        else:
            return ()
        return (
            f"Mixing is poor: {fault}. The interval was widened, but may still be too narrow. "
            "Raise moves, n or max_calls.",
        )
