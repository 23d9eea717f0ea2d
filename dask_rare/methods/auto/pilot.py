"""A small run of subset simulation: a second opinion on the search for modes, or its stand-in."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.proposals.gaussian import Mixture
from dask_rare.records import record
from dask_rare.sampling.subset.simulation import SubsetState, pilot


def scale_of(run: Run) -> float:
    """About how many calls the whole run may make, which sets the size of its early stages."""
    error = run.goal.rel_error
    needed = max(tuning.LEAST_SCALE, tuning.USUAL_WORK / error**2) if error else math.inf
    return min(needed, run.calls + run.remaining, tuning.MOST_SCALE)


@record("auto_pilot")
@dataclass(frozen=True)
class Pilot:
    """``points`` are some survivors of its last level, and ``hits`` those in the event."""

    subsets: SubsetState
    points: Floats
    hits: Floats

    @classmethod
    def begin(cls, run: Run) -> "Pilot":
        scale, none = scale_of(run), np.empty((0, run.subject.inputs.dim))
        n = min(np.clip(scale / tuning.CALLS_PER_PARTICLE, *tuning.PARTICLES), max(scale / 2, 2))
        return cls(SubsetState(n=int(n)), none, none)

    @property
    def has_seen(self) -> bool:
        return self.subsets.estimate().seen()

    def advance(self, run: Run) -> "Pilot":
        subsets = pilot(run, self.subsets, self.subsets.n, tuning.KEEP)
        if subsets.seeds is None or not run.subject.inputs.standard:
            return replace(self, subsets=subsets)
        seeds = run.subsample(subsets.seeds, tuning.MOST_SURVIVORS)
        hits = seeds["point"][seeds["score"] >= run.subject.target]
        return Pilot(subsets, seeds["point"], hits)

    def larger(self, run: Run) -> "Pilot | None":
        """A new one that may find a way off a plateau, unless the score stalled far out."""
        passed = len(self.subsets.levels)
        n = int(min(tuning.LAST_LOOK[run.subject.vectorized], run.remaining) / (passed + 3))
        n = min(n, tuning.MOST_VALUES // run.subject.inputs.dim)
        if n < 3 * self.subsets.n or passed >= tuning.FAR_LEVELS:
            return None
        return replace(Pilot.begin(run), subsets=SubsetState(n=n))

    def uncovered(self, mixture: Mixture, log_mass: float, calls: float) -> tuple[Floats, float]:
        """The hits that the mixture would not draw, and their mass as a multiple of its own.

        They follow the inputs' law given the event, which the mixture should match. Any whose
        weight is too large to turn up in ``calls`` draws lies in a mode outside ``log_mass``.
        """
        if not (len(self.hits) and self.has_seen):
            return self.hits[:0], 0.0
        unseen = mixture.log_weights(self.hits) > log_mass + math.log(calls)
        return self.hits[unseen], unseen.mean() * math.exp(
            min(self.subsets.log_reached - log_mass, 10)
        )
