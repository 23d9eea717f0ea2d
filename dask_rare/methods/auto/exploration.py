"""Find the event: a pilot run of subset simulation, and scaled-sigma sampling."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.draws import probe
from dask_rare.methods.auto.multistart import Starts
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.records import record
from dask_rare.sampling.subset.simulation import SubsetState, pilot
from dask_rare.stats.geometry import reliability_index, squared_norms

KEEP = 0.1
FEWEST_PARTICLES = 100
#: The share of the budget that splitting may take before quicker ways to the event are tried.
FIRST_SHARE = 0.3
#: Roughly the calls for a second pilot after a plateau, by whether the score is vectorised.
LAST_LOOK = {True: 100_000, False: 10_000}
MOST_SURVIVORS = 100
MOST_SCREENED = 200
STARTS_PER_LEVEL = 24
#: How far beyond the event's reliability index a coordinate of a scaled-sigma draw may go.
SCALED_SIGMA_MARGIN = 2.0
#: The most numbers in one queue of starts, which every checkpoint holds.
MOST_VALUES = 2**17


def scale_of(run: Run) -> float:
    """About how many calls the whole run may make, which sets the size of its early stages."""
    goal = run.goal
    needed = max(40_000, 10 / goal.rel_error**2) if goal.rel_error else math.inf
    return min(needed, run.calls + run.remaining, 1e9)


@record("auto_exploration")
@dataclass(frozen=True)
class Exploration:
    """A pilot by subset simulation, with the survivors of its ``last`` level.

    ``earlier`` holds some of every level before. They still show the modes that the run has lost.
    """

    subsets: SubsetState
    last: Starts
    earlier: Starts
    hits: Floats  # those of the last survivors that are in the event
    share: float = FIRST_SHARE

    @classmethod
    def begin(cls, run: Run) -> "Exploration":
        scale, none = scale_of(run), Starts.none(run.subject.inputs.dim)
        n = min(max(scale / 100, min(scale / 40, 400), FEWEST_PARTICLES), 600, max(scale / 2, 2))
        return cls(SubsetState(n=int(n)), none, none, none.points)

    def is_over(self, run: Run) -> bool:
        """Whether the pilot has ended or spent its share. Design-point searches go on from it."""
        allowed = self.share * (run.calls + run.remaining)
        spent = bool(self.subsets.levels) and run.calls + self.subsets.n > allowed
        return self.subsets.outcome is not None or spent

    def second_try(self, run: Run) -> "Exploration | None":
        """How to go on when nothing else has found the event, if there is a way."""
        if self.subsets.outcome is None:
            return replace(self, share=math.inf)
        passed = len(self.subsets.levels)
        n = int(min(LAST_LOOK[run.subject.vectorized], run.remaining) / (passed + 3))
        n = min(n, 2**24 // run.subject.inputs.dim)
        # More particles may find a way off a plateau, but not past a score that stalls far out.
        if n < 3 * self.subsets.n or passed >= 20:
            return None
        return replace(Exploration.begin(run), subsets=SubsetState(n=n), share=math.inf)

    def advance(self, run: Run) -> "Exploration":
        subsets = pilot(run, self.subsets, self.subsets.n, KEEP)
        if subsets.seeds is None or not run.subject.inputs.standard:
            return replace(self, subsets=subsets)
        seeds = run.subsample(subsets.seeds, MOST_SURVIVORS)
        points = run.rng().permutation(seeds["point"])
        beta = 0.6 * reliability_index(subsets.log_reached)
        earlier = self.last.first(STARTS_PER_LEVEL).joined(self.earlier)
        earlier = earlier.first(MOST_VALUES // points.shape[1])
        hits = seeds["point"][seeds["score"] >= run.subject.target]
        last = Starts(points, np.full(len(points), beta))
        return replace(self, subsets=subsets, last=last, earlier=earlier, hits=hits)


def blind_hits(run: Run, reached: float) -> tuple[Starts, float]:
    """Hits of an event beyond the reliability index ``reached``, and the bound that held them.

    The model is sent further out only once the nearer bound has shown nothing.
    """
    for usual, margin in tuning.BLIND_TRIES:
        beta = max(usual, min(tuning.BEYOND_PILOT * reached, tuning.MOST_BLIND * usual))
        if len(hits := scaled_sigma_hits(run, beta, blind_limit=beta + margin)):
            return hits, beta + margin
    return hits, math.inf


def scaled_sigma_hits(run: Run, beta: float, calls: float = 0, blind_limit: float = 0) -> Starts:
    """Hits of scaled-sigma sampling for a reliability index of about ``beta``, the nearest first.

    Scaling up the standard deviation makes every half-space at that distance common, whatever the
    number of inputs and whatever the score does on the way. So it hits modes that the score hides
    from splitting. ``calls`` is the number of draws, if above the usual. ``blind_limit`` says that
    ``beta`` is only a guess, and bounds the coordinates.
    """
    dim, blind = run.subject.inputs.dim, bool(blind_limit)
    limit = blind_limit or beta + SCALED_SIGMA_MARGIN
    usual = min(max(scale_of(run) / 20, 150), 1000)
    size = int(min(max(calls, usual), run.remaining / 4)) // 8
    if not size:
        return Starts.none(dim)
    scales = np.maximum(beta / np.array([2.5, 2.0, 1.5, 1.15]), 1.1)
    hits = _hits(run, scales, size, limit)
    if blind and not len(hits):
        return Starts.none(dim)
    if len(hits):
        # Estimate the reliability index of a half-space that would be hit as often. Too large a
        # scale would put most draws into several modes at once.
        tried = np.linspace(0.1, 1.5, 57) * beta
        expected = size * special.ndtr(-tried[:, None] / scales).sum(axis=1)
        seen = tried[np.abs(expected - len(hits)).argmin()]
        scales = np.array([max(min(seen / 0.8, (seen if blind else beta) / 1.25), 1.1)])
    hits = np.vstack([hits, _hits(run, scales, 4 * size // len(scales), limit)])
    order = np.argsort(squared_norms(hits), kind="stable")
    hits = hits[order[: None if calls else MOST_VALUES // dim]]
    return Starts(hits, np.full(len(hits), np.inf))


def narrowest_first(run: Run, starts: Starts, limit: float) -> Starts:
    """Some of the starts, sorted by how much of their neighbourhood is in the event.

    Points of narrow modes come first. Those of a known mode that curves towards the origin come
    last.
    """
    most = int(min(MOST_SCREENED, MOST_VALUES / starts.points.shape[1], run.remaining / 100))
    starts = starts.first(most)
    if len(starts) < 4:
        return starts
    drawn = probe(run, [[(Gaussian.shifted(point), 6)] for point in starts.points], limit)
    inside = [np.count_nonzero(scores >= run.subject.target) for _, scores in drawn]
    order = np.argsort(inside, kind="stable")
    return Starts(starts.points[order], starts.betas[order])


def _hits(run: Run, scales: Floats, size: int, limit: float) -> Floats:
    laws = [(Gaussian.scaled(run.subject.inputs.dim, scale), size) for scale in scales]
    [(points, scores)] = probe(run, [laws], limit)
    return points[scores >= run.subject.target].clip(-limit, limit)
