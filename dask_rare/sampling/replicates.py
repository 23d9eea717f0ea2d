"""Pool the independent rounds of a particle method: their estimates, curves and samples."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_rare.engine.run import Run
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Binomial, Bound, Estimate, LogStudent
from dask_rare.results.sample import Sample, pooled
from dask_rare.stats import curves, genealogy

_FEW_ROUNDS = 4  # with more, their own spread is a check on the errors that they claim


@record("replicates")
@dataclass(frozen=True)
class Replicates:
    """Finished rounds of these ``sizes``, and the ``calls`` that another like each would take.

    ``estimates`` is empty for a method that reads its answer off the mean ``curve``.
    """

    sizes: tuple[int, ...] = ()
    calls: tuple[float, ...] = ()
    estimates: tuple[Estimate, ...] = ()
    curve: TailCurve | None = None
    sample: Sample | None = None

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def particles(self) -> int:
        return sum(self.sizes)

    @property
    def cost(self) -> float:
        """The calls for a particle, at least 1, in the largest round."""
        size, calls = max(zip(self.sizes, self.calls, strict=True))
        return max(calls / size, 1.0)

    def add(
        self,
        run: Run,
        n: int,
        calls: float,
        found: Estimate | None,
        sample: Sample | None,
        curve: TailCurve | None = None,
    ) -> "Replicates":
        """With one more round. In the sample, a round's weight is its size times its estimate."""
        sizes, estimates = (*self.sizes, n), (*self.estimates, found) if found else ()
        if self.curve and curve:
            curve = curves.mixed(self.curve, curve, n / sum(sizes))
        *before, last = np.log(sizes) + ([one.log_point() for one in estimates] or 0.0)
        earlier = self.sample and self.sample.weighing(np.logaddexp.reduce(before))
        sample = pooled([earlier, sample and sample.weighing(last)], run.rng())
        return Replicates(sizes, (*self.calls, calls), estimates, curve, sample)

    @cached_property
    def records(self) -> tuple[dict[str, Any], ...]:
        """A record for each round but the first, which is shown by its levels instead."""
        figures = [one.figures() for one in self.estimates] or [{}] * len(self)
        rounds = enumerate(zip(self.sizes, figures, strict=True))
        return tuple({"round": i, "particles": n, **more} for i, (n, more) in rounds if i)

    @cached_property
    def estimate(self) -> Estimate:
        """The mean of the rounds, weighted by size. One that died out counts as 0, to avoid bias.

        The variance is the sum of those that the rounds report, or with many rounds the variance
        between them if that is larger. The degrees of freedom follow the effective ancestors.
        """
        found = self.estimates
        plain = [one for one in found if isinstance(one, Binomial)]
        if plain and len(plain) == len(found):
            return Binomial(sum(one.hits for one in plain), sum(one.trials for one in plain))
        if len(found) == 1 or not any(one.seen() for one in found):
            return found[-1] if found else Bound()
        size_shares = np.divide(self.sizes, self.particles)
        logs = np.array([one.log_point() for one in found]) + np.log(size_shares)
        log_value = float(np.logaddexp.reduce(logs))
        shares = np.exp(logs - log_value)
        errors = np.array([one.relative_error() if one.seen() else 0.0 for one in found])
        variance = float(((shares * errors) ** 2).sum())
        if (effective := 1 / (size_shares**2).sum()) > _FEW_ROUNDS:
            between = float(((shares - size_shares) ** 2).sum() / (1 - 1 / effective))
            variance = max(variance, between)
        counts = np.array([max(genealogy.ancestors(one), 1) for one in found])
        return LogStudent(log_value, math.sqrt(variance), float(1 / (shares**2 / counts).sum() - 1))
