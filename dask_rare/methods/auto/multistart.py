"""Multi-start search for missing modes: design-point searches from points no mode explains."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.proposals.gaussian import Gaussian
from dask_rare.proposals.refining import Mode, is_undirected, log_total, mixture_of
from dask_rare.proposals.tuning import MOST_MODES, NEGLIGIBLE
from dask_rare.records import record
from dask_rare.sampling.design_points import hlrf, subspace
from dask_rare.sampling.design_points.hlrf import DesignPoint, DesignPointSearch, round_size
from dask_rare.sampling.design_points.subspace import SubspaceSearch
from dask_rare.stats.geometry import log_sum, squared_norms

# Searches in a row that may find nothing new before no more are started.
PATIENCE = 8
# The share of the event from which a new mode raises the quota of searches.
SIGNIFICANT = 0.01
# A piece of the event is covered if its weights are at most this many times the mean, or a
# few times what is usual for the mixture.
COVERED = 15.0
# About the most numbers that a round of the search brings to the driver.
MOST_VALUES = 2**23


@record("auto_starts")
@dataclass(frozen=True)
class Starts:
    """Starting points in the order to try them.

    A linearised limit state explains a point that lies beyond it, or at least ``betas`` along its
    normal: points of an early level of the pilot are not expected to reach the event.
    """

    points: Floats
    betas: Floats

    @classmethod
    def none(cls, dim: int) -> "Starts":
        return cls(np.empty((0, dim)), np.empty(0))

    def __len__(self) -> int:
        return len(self.points)

    def first(self, count: int) -> "Starts":
        return Starts(self.points[:count], self.betas[:count])

    def joined(self, other: "Starts") -> "Starts":
        return Starts(np.vstack([self.points, other.points]), np.append(self.betas, other.betas))

    def beyond(self, normal: Floats, offset: float) -> Array:
        return self.points @ normal > np.minimum(self.betas, offset - 0.5)

    def without(self, unwanted: Array) -> "Starts":
        return Starts(self.points[~unwanted], self.betas[~unwanted])


@record("auto_multistart")
@dataclass(frozen=True)
class MultiStart:
    """``queues`` of starts are taken in turn; the last holds the hits of scaled-sigma sampling.

    ``normals`` are those of the linearised limit states found so far. For each search that
    converged, ``design_points`` holds its centre, ``examples`` a point of its mode, and
    ``log_masses`` that mode's log-probability.
    """

    queues: tuple[Starts, ...]
    normals: Floats
    design_points: Floats
    examples: Floats
    log_masses: Floats
    wide_hits: int  # how many of the latest scaled-sigma draws hit the event
    searches: tuple[DesignPointSearch | SubspaceSearch, ...] = ()
    sent: int = 0
    ended: int = 0
    found: int = 0
    found_before_wide_hits: int = 0
    repeats: int = 0
    second_pass: bool = False  # whether the large pass of scaled-sigma sampling has been made
    quota: float = math.inf  # of searches in all; each significant new mode raises it

    @classmethod
    def of(cls, wide_hits: Starts, *others: Starts) -> "MultiStart":
        none = wide_hits.points[:0]
        return cls((*others, wide_hits), none, none, none, np.empty(0), len(wide_hits))

    @property
    def is_patient(self) -> bool:
        return self.repeats < PATIENCE + self.found // 2 and self.ended < self.quota

    @property
    def wants_wide_hits(self) -> bool:
        """Whether the starts ran out while they were still leading to new modes."""
        used_up = not self.searches and not any(self.queues)
        return used_up and self.is_patient and self.found - self.found_before_wide_hits >= 3

    def unexplained(self, wide_hits: Starts) -> Starts:
        """The starts that lie beyond the tangent plane of no known design point."""
        for centre in self.design_points:
            length = max(float(np.linalg.norm(centre)), 1e-9)
            wide_hits = wide_hits.without(wide_hits.beyond(centre / length, length))
        return wide_hits

    def with_wide_hits(self, wide_hits: Starts, hits: int) -> "MultiStart":
        """Queue ``wide_hits``, which are the unexplained ones of so many ``hits``."""
        queues = (*self.queues[:-1], wide_hits)
        return replace(self, queues=queues, wide_hits=hits, found_before_wide_hits=self.found)

    def with_second_pass(self, wide_hits: Starts, hits: int) -> "MultiStart":
        """Queue these starts alone, for subspace searches, and allow more searches."""
        emptied = tuple(queue.first(0) for queue in self.queues)
        fresh = replace(self, queues=emptied, repeats=PATIENCE // 4, second_pass=True)
        quota = self.ended + len(self.searches) + PATIENCE
        return replace(fresh, quota=quota).with_wide_hits(wide_hits, hits)

    def with_start(self, point: Floats) -> "MultiStart":
        """Search from ``point`` next, even if the multi-start search had ended."""
        search = DesignPointSearch(Gaussian.shifted(point), round_size(len(point)))
        return replace(self, searches=(*self.searches, search))


def is_hurried(multistart: MultiStart, calls: float) -> bool:
    """Whether ``calls`` are too few for searches to verify their linearisations."""
    return calls < 25 * round_size(multistart.normals.shape[1])


def with_new_searches(multistart: MultiStart, calls: float, rng: np.random.Generator) -> MultiStart:
    """Start new searches, and drop those whose next round does not fit into ``calls``."""
    dim = multistart.normals.shape[1]
    calls = min(calls, 3 * MOST_VALUES // dim)
    sizes = np.cumsum([search.size for search in multistart.searches])
    searches = list(multistart.searches[: np.searchsorted(sizes, calls, side="right")])
    queues, sent = list(multistart.queues), multistart.sent
    hurried = is_hurried(multistart, calls)
    usual = 4 if multistart.second_pass else 3 + multistart.found
    width = 1 if not sent else 2 if hurried else usual  # searches at a time
    rounds = 1 if hurried else 3  # that a search is likely to take
    busy = [np.zeros(len(queue), dtype=bool) for queue in queues]
    for search in searches:
        busy = _near(queues, busy, search.component.centre)
    while multistart.is_patient and len(searches) < width and not all(mask.all() for mask in busy):
        if rounds * (sum(search.size for search in searches) + round_size(dim)) > calls:
            break
        turn, sent = sent % len(queues), sent + 1
        if not busy[turn].all():
            chosen = np.arange(len(busy[turn])) == np.argmin(busy[turn])
            start = queues[turn].points[chosen][0]
            queues[turn], busy[turn] = queues[turn].without(chosen), busy[turn][~chosen]
            in_subspace = multistart.second_pass and dim <= subspace.MOST_INPUTS and not hurried
            by_hlrf = DesignPointSearch(Gaussian.shifted(start), round_size(dim))
            searches.append(SubspaceSearch.at(start, rng) if in_subspace else by_hlrf)
            busy = _near(queues, busy, start)
    return replace(multistart, queues=tuple(queues), searches=tuple(searches), sent=sent)


def _near(queues: list[Starts], busy: list[Array], centre: Floats) -> list[Array]:
    """Mark starts in much the same direction as ``centre``: they can wait for its search."""
    length = np.linalg.norm(centre)
    return [
        mask | (queue.points @ centre > 0.6 * length * np.linalg.norm(queue.points, axis=1))
        for queue, mask in zip(queues, busy, strict=True)
    ]


def advance(
    multistart: MultiStart,
    modes: tuple[Mode, ...],
    draws: list[tuple[Floats, Floats]],
    threshold: float,
    work: float,
    hurried: bool,
) -> tuple[MultiStart, tuple[Mode, ...]]:
    """Advance every search, given the points and scores of each, and add the modes they find.

    ``work`` is the mixture's latest relative variance per draw. It sets how large a weight must be
    to show that a point is not covered.
    """
    searches, multistart = multistart.searches, replace(multistart, searches=())
    for search, (points, scores) in zip(searches, draws, strict=True):
        floor = log_total(modes) + math.log(NEGLIGIBLE) - 3
        if isinstance(search, SubspaceSearch):
            outcome = subspace.iterate(search, points, scores, threshold)
        else:
            outcome = hlrf.iterate(search, points, scores, threshold, floor)
        if isinstance(outcome, DesignPointSearch) and outcome.linearisations:
            linear, touched = outcome.linearisations[-1], scores.max() >= threshold
            # A half-space much likelier than the whole event is a major new mode, or a bad fit.
            excess = special.log_ndtr(-linear.offset) - log_total(modes)
            if touched and linear.explained > 0.8 and excess < 0.5:
                multistart = _explained(multistart, linear.normal, linear.offset)
            if _is_repeat(multistart, outcome):
                outcome = None
            elif hurried and touched and linear.explained > (0.9 if excess < 2 else 0.98):
                noise = points[:16] - search.component.centre
                outcome = hlrf.unchecked_design_point(outcome, noise)
        elif isinstance(outcome, SubspaceSearch) and _is_repeat(multistart, outcome):
            outcome = None
        if isinstance(outcome, DesignPoint):
            multistart, modes = _with_design_point(multistart, modes, outcome, _covered(work))
        elif outcome is None:
            multistart = replace(multistart, repeats=multistart.repeats + 1)
        else:
            multistart = replace(multistart, searches=(*multistart.searches, outcome))
    ended = multistart.ended + len(searches) - len(multistart.searches)
    return replace(multistart, ended=ended), modes


def _covered(work: float) -> float:
    return min(max(3 * work, COVERED), 20 * COVERED)


def recalled(
    multistart: MultiStart, modes: tuple[Mode, ...], work: float
) -> tuple[MultiStart, tuple[Mode, ...]]:
    """Add, once each, design points that seemed covered by a component which has since moved."""
    total = log_total(modes)
    log_masses = multistart.log_masses.copy()
    matter = np.flatnonzero(log_masses > total + math.log(10 * NEGLIGIBLE))
    bar = total + math.log(5 * _covered(work))
    if len(matter):
        matter = matter[mixture_of(modes, 0.2).log_weights(multistart.examples[matter]) > bar]
    for index in matter[: max(MOST_MODES - len(modes), 0)]:
        if mixture_of(modes, 0.2).log_weights(multistart.examples[index][None])[0] > bar:
            modes += (Mode(Gaussian.shifted(multistart.design_points[index]), log_masses[index]),)
            log_masses[index] = -np.inf
    return replace(multistart, log_masses=log_masses), modes


def informed(multistart: MultiStart, modes: tuple[Mode, ...]) -> MultiStart:
    """Drop the pilot's starts that lie in modes which the mixture already fits."""
    quota, wide_hits = multistart.quota, multistart.queues[-1]
    if is_undirected(modes):  # searches would go on finding small pieces of it for ever
        quota = min(quota, multistart.ended + 2 * PATIENCE)
    for mode in modes:
        centre, component = mode.component.centre, mode.component
        length = float(np.linalg.norm(centre))
        is_compact = not isinstance(component, Gaussian) or component.width < 1.3
        if is_compact and length > 1 and mode.ess > max(10, component.dim / 3):
            multistart = _explained(multistart, centre / length, length)
    return replace(multistart, queues=(*multistart.queues[:-1], wide_hits), quota=quota)


def _is_repeat(multistart: MultiStart, search: DesignPointSearch | SubspaceSearch) -> bool:
    """Whether a search has come near a known design point, or another search's HL-RF iterate."""
    others = [x.component.centre for x in multistart.searches if getattr(x, "linearisations", ())]
    gaps = np.vstack([multistart.design_points, *others]) - search.component.centre
    return bool((squared_norms(gaps) < 3).any())


def _explained(multistart: MultiStart, normal: Floats, offset: float) -> MultiStart:
    """Drop the starts that the half-space ``normal @ point > offset`` explains."""
    queues = tuple(queue.without(queue.beyond(normal, offset)) for queue in multistart.queues)
    return replace(multistart, queues=queues)


def _with_design_point(
    multistart: MultiStart, modes: tuple[Mode, ...], found: DesignPoint, covered: float
) -> tuple[MultiStart, tuple[Mode, ...]]:
    centre, normals = found.component.centre, multistart.normals
    if found.linear is not None and found.linear.explained > 0.7:
        normals = np.vstack([normals, found.linear.normal])
    multistart = replace(
        multistart,
        normals=normals,
        design_points=np.vstack([multistart.design_points, centre]),
        examples=np.vstack([multistart.examples, found.points[found.weights.argmax()]]),
        log_masses=np.append(multistart.log_masses, found.log_mass),
    )
    if length := float(np.linalg.norm(centre)):
        multistart = _explained(multistart, centre / length, length)
    if not _is_new(found, modes, covered):
        return replace(multistart, repeats=multistart.repeats + 1), modes
    mode = Mode(found.component, found.log_mass, found.ess)
    is_significant = found.log_mass > log_total(modes) + math.log(SIGNIFICANT)
    quota = multistart.quota + 2 * (is_significant and not (modes and is_undirected(modes)))
    return replace(multistart, found=multistart.found + 1, repeats=0, quota=quota), (*modes, mode)


def _is_new(design_point: DesignPoint, modes: tuple[Mode, ...], covered: float) -> bool:
    """Whether the mode matters, and the mixture's mean weight in it exceeds ``covered`` times p."""
    if not modes:
        return True
    total = log_total(modes)
    if len(modes) >= MOST_MODES or design_point.log_mass < total + math.log(NEGLIGIBLE):
        return False
    log_weights = mixture_of(modes, 0.2).log_weights(design_point.points)
    typical = log_sum(log_weights + np.log(np.maximum(design_point.weights, 1e-300)))
    return bool(typical > total + math.log(covered))
