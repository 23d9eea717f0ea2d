"""Summary statistics of a batch of rays, of a size that does not grow, and their estimate."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.task import Task
from dask_rare.records import record
from dask_rare.results.estimates import Bound, Estimate, OpenAbove
from dask_rare.results.sample import Sample
from dask_rare.sampling.directions import radial, rays, tuning
from dask_rare.sampling.directions.strata import Strata
from dask_rare.stats import allowances
from dask_rare.stats.weighted_mean import Draws


@record("ray_findings")
@dataclass(frozen=True, eq=False)
class Findings:
    """Sums over rays. A term is a ray's mass in the event, times the weight of its direction.

    ``jumps`` is the successive-difference estimate of the terms' sum of squared deviations,
    ``sum(diff(terms)**2) / 2``. Rays are in order of quadrant, so it leaves out the variance
    between quadrants. ``bounded`` and ``gapped`` are the parts of the total from intervals with two
    ends and from rays with a thin gap. ``unscanned`` is the most that can lie beyond the rays.
    ``thorough`` is the effective number scanned in full, ``nearest`` the least radius of a bounded
    interval, and ``squares`` the sum of term times squared direction, by input. ``hits`` has rows
    of a mass, a weight and a direction, for some of the rays that hit.
    """

    draws: Draws = field(default_factory=Draws)
    calls: int = 0
    thorough: float = 0.0
    jumps: float = 0.0
    bounded: float = 0.0
    gapped: float = 0.0
    unscanned: float = 0.0
    nearest: float = math.inf
    squares: Floats = field(default_factory=lambda: np.zeros(1))
    hits: Floats = field(default_factory=lambda: np.zeros((0, 1)))

    @property
    def total(self) -> float:
        return self.draws.total * math.exp(self.draws.log_scale)

    def merge(self, other: "Findings") -> "Findings":
        names = "calls", "thorough", "jumps", "bounded", "gapped", "unscanned", "squares"
        sums = {name: getattr(self, name) + getattr(other, name) for name in names}
        hits = np.concatenate([x for x in (self.hits, other.hits) if len(x)] or [self.hits])
        nearest = min(self.nearest, other.nearest)
        return Findings(self.draws.merge(other.draws), nearest=nearest, hits=_largest(hits), **sums)

    def estimate(self) -> Estimate:
        draws, unseen = self.draws, Bound(None, int(self.thorough))
        if not draws.hits:
            return unseen
        within = (math.sqrt(self.jumps) * draws.total / self.total) ** 2
        found = replace(draws, deviations=within).log_mean()
        share = min(self.unscanned / (self.unscanned + self.total), tuning.MOST_UNSCANNED)
        found = found.widened(allowances.missing_share(share))
        return OpenAbove(**vars(found), missing=unseen) if draws.ess < tuning.BLIND else found


def _largest(hits: Floats) -> Floats:
    most = max(min(tuning.MOST_HITS, tuning.MOST_VALUES // hits.shape[1]), tuning.LEAST_HITS)
    return hits if len(hits) <= most else hits[np.argsort(-hits[:, 0], kind="stable")[:most]]


def origin_is_inside(task: Task) -> bool:
    return bool(task.score(np.zeros((1, task.subject.inputs.dim)))[0] >= task.subject.target)


def sample_rays(
    task: Task, strata: Strata, scan: rays.Scan, counts: bool
) -> tuple[Findings, Sample | None]:
    """A block of rays. Those that count bring a sample of the event, and the others their hits."""
    n, dim = task.size, task.subject.inputs.dim
    directions, weights = strata.draw(n, dim, task.rng)
    found = rays.measure(task, directions, weights, scan, tuning.AUDITS[counts])
    masses = found.masses.sum(axis=0)
    terms = np.bincount(found.rays, masses, n)
    hit, bounded = terms > 0, np.isfinite(found.ends[0]) & (found.ends[1] > 0)
    hits = np.column_stack([terms[hit] / weights[hit], weights[hit], directions[hit]])
    findings = Findings(
        Draws.of(n, np.log(terms[hit])),
        task.usage.calls,
        found.thorough * len(strata.shares) * float(strata.shares.min()),
        float((np.diff(terms, prepend=0.0, append=0.0) ** 2).sum() / 2),
        float(masses[bounded].sum()),
        float(terms[found.gapped].sum()),
        n * radial.beyond(dim, scan.outer),
        float(found.ends[1, bounded].min(initial=np.inf)),
        terms[hit] @ directions[hit] ** 2,
        hits[:0] if counts else _largest(hits),
    )
    rows, which = np.nonzero(found.masses)
    if not (counts and len(which)):
        return findings, None
    points = directions[found.rays[which]] * found.radii[rows, which, None]
    return findings, task.sample(points, np.log(found.masses[rows, which]))
