"""Check that the proposal covers the event, in practice as well as in principle.

The draws cannot show what they miss, but *probes* can: chain states from a pool that had no
part in the fitting, which follow the ideal proposal.

A probe where the density is 0 breaks the support condition of Botev, L'Ecuyer and Tuffin.
One whose weight is far above every draw's lies in a region that the draws have yet to visit. The
mean over probes of ``1 - largest weight drawn / weight``, where positive, is the share of the
answer that is missing for either reason.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.markov_chain_is import fitting
from dask_rare.methods.markov_chain_is.density import Density
from dask_rare.records import record
from dask_rare.results.estimates import Estimate, Student
from dask_rare.sampling import planning
from dask_rare.stats import allowances
from dask_rare.stats.weighted_mean import Draws

DRAWS_PER_PROBE = 10
MOST_PROBES = 200_000
_ENOUGH_TO_WARN = 3


@record("markov_chain_probes")
@dataclass(frozen=True, eq=False)
class Probes:
    """Of ``count`` probes, the logarithms of the weights that are above every draw's.

    ``wasteful`` says that a draw can count for nothing: by missing an event, or from a wide law.
    """

    wasteful: bool
    count: int = 0
    heavy: Floats = field(default_factory=lambda: np.empty(0))

    def add(self, run: Run, density: Density, points: Floats, count: int, sweeps: int) -> "Probes":
        run.reserve(count)
        points = run.rng().permutation(points)[:count]
        found = run.collect(_probe, run.sizes(count, density.width), density, points, sweeps)
        heavy = np.concatenate([self.heavy, *found])
        return replace(self, count=self.count + sum(map(len, found)), heavy=heavy)

    def beyond(self, draws: Draws) -> "Probes":
        return replace(self, heavy=self.heavy[self.heavy > draws.log_scale])

    def missed(self, draws: Draws) -> float:
        """The share of the answer that lies beyond the draws."""
        return float(np.sum(1 - np.exp(draws.log_scale - self.beyond(draws).heavy))) / (
            self.count + 1
        )

    def widened(self, found: Estimate, draws: Draws) -> Estimate:
        """The estimate from some hits, with what is missing counted as error."""
        missing = allowances.missing_share(self.missed(draws))
        if not isinstance(found, Student):
            return found.widened(missing)
        linear = math.expm1(missing) * draws.absolute / (abs(draws.total) or 1.0)
        return draws.mean(may_miss=self.wasteful).widened(linear)

    def obstacle(self, run: Run, draws: Draws, found: Estimate) -> str:
        """Whether what is missing keeps ``found`` from ``rel_error``, and looks set to."""
        if not draws.hits:
            return "no draw counted"
        if found.relative_error() >= (target := run.goal.rel_error or 0.0) / 2:
            return ""
        is_lasting = bool(self.warnings(draws)) or draws.count >= planning.patience(run)
        if run.goal.has_budget:
            is_lasting = float(np.isposinf(self.heavy).sum()) > target * self.count
        return "the draws miss a part of what the chains visit" * is_lasting

    def warnings(self, draws: Draws) -> tuple[str, ...]:
        if holes := int(np.isposinf(self.heavy).sum()):
            return (
                f"The support condition fails: the density is 0 at {holes:,} of {self.count:,} "
                "chain states, so the value leaves out about that share, and the error bar has "
                'been widened. Use density="mixture", which covers everything.',
            )
        missed = self.missed(draws)
        error = draws.sampling_error / draws.absolute if draws.hits else 0.0
        if missed > error and len(self.beyond(draws).heavy) >= _ENOUGH_TO_WARN:
            return (
                f"The draws have missed about {100 * missed:.2g}% of what the chains visit, where "
                "the density is far too low. The error bar has been widened. Raise states, or "
                "try another density.",
            )
        return ()


def _probe(task: Task, density: Density, points: Floats, sweeps: int) -> Floats:
    _, targets, parts = fitting.visit(task, density, points, sweeps)
    return targets - parts.mixed(density.mixture.share)
