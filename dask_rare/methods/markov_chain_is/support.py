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
from dask_rare.results.estimates import Estimate, LogStudent, Student
from dask_rare.sampling import planning
from dask_rare.stats.weighted_mean import Draws

DRAWS_PER_PROBE = 10
MOST_PROBES = 200_000
_ENOUGH_TO_WARN = 3
#: Where weights are nearly equal, the error is due to the few misses, which may not have come.
_UNSEEN_MISSES = 2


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
        """The estimate, with what is missing counted as error."""
        missed = self.missed(draws)
        excess = math.hypot(missed / (1 - missed), self.wasteful * _UNSEEN_MISSES / draws.count)
        if isinstance(found, LogStudent):
            return replace(found, rel_error=math.hypot(found.rel_error, excess))
        if isinstance(found, Student) and draws.hits:
            size = math.exp(draws.log_scale) * draws.absolute / draws.count
            return replace(found, standard_error=math.hypot(found.standard_error, excess * size))
        return found

    def prevent_goal(self, run: Run, draws: Draws, found: Estimate) -> bool:
        """Whether what is missing keeps ``found`` from ``rel_error``, and looks set to."""
        goal = run.goal
        if not goal.rel_error or not found.relative_error() < goal.rel_error / 2:
            return False
        if self.widened(found, draws).relative_error() <= goal.rel_error:
            return False
        if goal.max_calls or goal.max_time:
            return float(np.isposinf(self.heavy).sum()) > goal.rel_error * self.count
        return bool(self.warnings(draws)) or draws.count >= planning.patience(run)

    def warnings(self, draws: Draws) -> tuple[str, ...]:
        if holes := int(np.isposinf(self.heavy).sum()):
            return (
                f"The support condition fails: the density is 0 at {holes:,} of {self.count:,} "
                "chain states, so the value leaves out about that share, and the error bar has "
                'been widened. Use density="mixture", which covers everything.',
            )
        missed = self.missed(draws)
        error = math.sqrt(draws.deviations) / draws.absolute if draws.hits else 0.0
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
