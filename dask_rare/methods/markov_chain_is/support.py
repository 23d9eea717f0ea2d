"""Check that the proposal covers the event, in practice as well as in principle.

The draws cannot show what they miss. So the importance weight is also computed at *probes*:
held-out states of the Markov chain, which follow the zero-variance proposal and had no part in the
fit.

A probe where the proposal is 0 violates the support condition of Botev, L'Ecuyer and Tuffin. One
whose weight is far above every draw's lies in a region that the draws have yet to visit. The share
of the answer that is missing for either reason is estimated by the mean over probes of::

    max(0, 1 - largest weight drawn / weight)
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.methods.markov_chain_is import fitting, tuning
from dask_rare.methods.markov_chain_is.density import Density, mixed
from dask_rare.records import record
from dask_rare.results.estimates import Estimate, Student
from dask_rare.sampling import planning
from dask_rare.stats import allowances
from dask_rare.stats.weighted_mean import Draws


@record("markov_chain_probes")
@dataclass(frozen=True, eq=False)
class Probes:
    """``heavy`` holds those log-weights of the ``count`` probes that exceed every draw's.

    ``wasteful`` says that a draw can have weight 0: outside the event, or from the defensive law.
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
        """Without the probes whose weight some draw has now reached."""
        return replace(self, heavy=self.heavy[self.heavy > draws.log_scale])

    def missed(self, draws: Draws) -> float:
        """The estimated share of the answer that the draws have missed."""
        shares = 1 - np.exp(draws.log_scale - self.beyond(draws).heavy)
        return float(shares.sum()) / (self.count + 1)

    def widened(self, found: Estimate, draws: Draws) -> Estimate:
        """The estimate, with the missed share added to its error. Some draw must have hit."""
        missing = allowances.missing_share(self.missed(draws))
        if not isinstance(found, Student):
            return found.widened(missing)
        linear = math.expm1(missing) * draws.absolute / (abs(draws.total) or 1.0)
        return draws.mean(may_miss=self.wasteful).widened(linear)

    def obstacle(self, run: Run, draws: Draws, found: Estimate) -> str:
        """Why the run should end, if the missed share rules out ``rel_error`` and will persist."""
        if not draws.hits:
            return "no draw counted"
        if found.relative_error() >= (target := run.goal.rel_error or 0.0) * tuning.ERROR_SHARE:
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
        if missed > error and len(self.beyond(draws).heavy) >= tuning.PROBES_TO_WARN:
            return (
                f"The draws have missed about {100 * missed:.2g}% of what the chains visit, where "
                "the density is far too low. The error bar has been widened. Raise states, or "
                "try another density.",
            )
        return ()


def _probe(task: Task, density: Density, points: Floats, sweeps: int) -> Floats:
    _, targets, joint, marginal, _ = fitting.visit(task, density, points, sweeps)
    return targets - mixed(joint, marginal, density.mixture.share)
