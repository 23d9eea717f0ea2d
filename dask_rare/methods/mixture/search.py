"""Look for modes that the mixture lacks, by sending climbers from points that it cannot explain."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.methods.geometry import log_sum, squared_norms
from dask_rare.methods.mixture.boundary import Plane
from dask_rare.methods.mixture.climbing import (
    Arrival,
    Climber,
    climb,
    round_size,
    unchecked_arrival,
)
from dask_rare.methods.mixture.proposal import Part
from dask_rare.methods.mixture.refining import (
    MOST_MODES,
    NEGLIGIBLE,
    Mode,
    is_undirected,
    log_total,
    mixture_of,
)
from dask_rare.methods.mixture.tracing import MOST_INPUTS, Tracer, trace
from dask_rare.records import record

# Climbers in a row that may find nothing new before the search ends.
PATIENCE = 8
# The share of the event from which a new mode earns the search more climbers.
WEIGHTY = 0.01
# A piece of the event is covered if its weights are at most this many times the mean, or a
# few times what is usual for the mixture.
COVERED = 15.0
# About the most numbers that a round of the search brings to the driver.
MOST_VALUES = 2**23


@record("auto_leads")
@dataclass(frozen=True)
class Leads:
    """Starting points in the order to try them.

    A point is explained by a face of the event if it lies beyond that face, or at least ``depths``
    in its direction: points of an early level are not expected to reach the event.
    """

    points: Floats
    depths: Floats

    @classmethod
    def none(cls, dim: int) -> "Leads":
        return cls(np.empty((0, dim)), np.empty(0))

    def __len__(self) -> int:
        return len(self.points)

    def first(self, count: int) -> "Leads":
        return Leads(self.points[:count], self.depths[:count])

    def joined(self, other: "Leads") -> "Leads":
        return Leads(np.vstack([self.points, other.points]), np.append(self.depths, other.depths))

    def beyond(self, normal: Floats, offset: float) -> Array:
        return self.points @ normal > np.minimum(self.depths, offset - 0.5)

    def without(self, unwanted: Array) -> "Leads":
        return Leads(self.points[~unwanted], self.depths[~unwanted])


@record("auto_search")
@dataclass(frozen=True)
class Search:
    """``queues`` are taken in turn; the last holds the scouts.

    ``normals`` are those of the faces found so far. For each climber that arrived, ``arrivals``
    holds its centre, ``witnesses`` a point of its mode, and ``log_masses`` that mode's probability.
    """

    queues: tuple[Leads, ...]
    normals: Floats
    arrivals: Floats
    witnesses: Floats
    log_masses: Floats
    scouts: int  # how many of the latest scouts hit the event
    climbers: tuple[Climber | Tracer, ...] = ()
    sent: int = 0
    ended: int = 0
    found: int = 0
    found_before_scouts: int = 0
    fruitless: int = 0
    swept: bool = False  # whether the large round of scouts has gone out
    quota: float = math.inf  # of climbers in all; each weighty find raises it

    @classmethod
    def of(cls, scouts: Leads, *others: Leads) -> "Search":
        none = scouts.points[:0]
        return cls((*others, scouts), none, none, none, np.empty(0), len(scouts))

    @property
    def is_patient(self) -> bool:
        return self.fruitless < PATIENCE + self.found // 2 and self.ended < self.quota

    @property
    def wants_scouts(self) -> bool:
        """Whether the leads ran out while they were still showing modes."""
        used_up = not self.climbers and not any(self.queues)
        return used_up and self.is_patient and self.found - self.found_before_scouts >= 3

    def unexplained(self, scouts: Leads) -> Leads:
        """The scouts that lie beyond no face where a climber has arrived."""
        for centre in self.arrivals:
            length = max(float(np.linalg.norm(centre)), 1e-9)
            scouts = scouts.without(scouts.beyond(centre / length, length))
        return scouts

    def with_scouts(self, scouts: Leads, hits: int) -> "Search":
        """Follow ``scouts``, which are the unexplained ones of so many ``hits``."""
        queues = (*self.queues[:-1], scouts)
        return replace(self, queues=queues, scouts=hits, found_before_scouts=self.found)

    def with_sweep(self, scouts: Leads, hits: int) -> "Search":
        """Follow these scouts alone, by tracers, with fresh patience."""
        others = (queue.first(0) for queue in self.queues[:-1])
        fresh = replace(self, queues=(*others, scouts), fruitless=PATIENCE // 4, swept=True)
        quota = self.ended + len(self.climbers) + PATIENCE
        return replace(fresh, quota=quota).with_scouts(scouts, hits)

    def with_lead(self, point: Floats) -> "Search":
        """Follow ``point`` next, even if the search had ended."""
        climber = Climber(Part.shifted(point), round_size(len(point)))
        return replace(self, climbers=(*self.climbers, climber))


def is_hurried(search: Search, calls: float) -> bool:
    """Whether ``calls`` are too few for climbers to check the planes that they find."""
    return calls < 25 * round_size(search.normals.shape[1])


def staffed(search: Search, calls: float, rng: np.random.Generator) -> Search:
    """Start new climbers, and drop those whose next round does not fit into ``calls``."""
    dim = search.normals.shape[1]
    calls = min(calls, 3 * MOST_VALUES // dim)
    sizes = np.cumsum([climber.size for climber in search.climbers])
    climbers = list(search.climbers[: np.searchsorted(sizes, calls, side="right")])
    queues, sent = list(search.queues), search.sent
    hurried = is_hurried(search, calls)
    width = 1 if not sent else 2 if hurried else 4 if search.swept else 3 + search.found
    rounds = 1 if hurried else 3  # that a climber is likely to take
    busy = [np.zeros(len(queue), dtype=bool) for queue in queues]
    for climber in climbers:
        busy = _near(queues, busy, climber.part.centre)
    while search.is_patient and len(climbers) < width and not all(mask.all() for mask in busy):
        if rounds * (sum(climber.size for climber in climbers) + round_size(dim)) > calls:
            break
        turn, sent = sent % len(queues), sent + 1
        if not busy[turn].all():
            chosen = np.arange(len(busy[turn])) == np.argmin(busy[turn])
            start = queues[turn].points[chosen][0]
            queues[turn], busy[turn] = queues[turn].without(chosen), busy[turn][~chosen]
            traced = search.swept and dim <= MOST_INPUTS and not hurried
            jumper = Climber(Part.shifted(start), round_size(dim))
            climbers.append(Tracer.at(start, rng) if traced else jumper)
            busy = _near(queues, busy, start)
    return replace(search, queues=tuple(queues), climbers=tuple(climbers), sent=sent)


def _near(queues: list[Leads], busy: list[Array], centre: Floats) -> list[Array]:
    """Mark leads in much the same direction as ``centre``: they can wait for its climber."""
    length = np.linalg.norm(centre)
    return [
        mask | (queue.points @ centre > 0.6 * length * np.linalg.norm(queue.points, axis=1))
        for queue, mask in zip(queues, busy, strict=True)
    ]


def advance(
    search: Search,
    modes: tuple[Mode, ...],
    draws: list[tuple[Floats, Floats]],
    threshold: float,
    work: float,
    hurried: bool,
) -> tuple[Search, tuple[Mode, ...]]:
    """Move every climber, given the points and scores of each; add the modes they find.

    ``work`` is the mixture's, as last seen: it sets how heavy a weight must be to stand out.
    """
    covered = _covered(work)
    climbers, search = search.climbers, replace(search, climbers=())
    for climber, (points, scores) in zip(climbers, draws, strict=True):
        floor = log_total(modes) + math.log(NEGLIGIBLE) - 3
        if isinstance(climber, Tracer):
            outcome = trace(climber, points, scores, threshold)
        else:
            outcome = climb(climber, points, scores, threshold, floor)
        if isinstance(outcome, Climber) and outcome.planes:
            plane, touched = outcome.planes[-1], scores.max() >= threshold
            # A half-space much likelier than the whole event is a great find, or a bad fit.
            excess = special.log_ndtr(-plane.offset) - log_total(modes)
            if touched and plane.explained > 0.8 and excess < 0.5:
                search = _explained(search, plane)
            if _repeats(search, outcome):
                outcome = None
            elif hurried and touched and plane.explained > (0.9 if excess < 2 else 0.98):
                outcome = unchecked_arrival(outcome, points[:16] - climber.part.centre)
        elif isinstance(outcome, Tracer) and _repeats(search, outcome):
            outcome = None
        if isinstance(outcome, Arrival):
            search, modes = _arrive(search, modes, outcome, covered)
        elif outcome is None:
            search = replace(search, fruitless=search.fruitless + 1)
        else:
            search = replace(search, climbers=(*search.climbers, outcome))
    return replace(search, ended=search.ended + len(climbers) - len(search.climbers)), modes


def _covered(work: float) -> float:
    return min(max(3 * work, COVERED), 20 * COVERED)


def recalled(
    search: Search, modes: tuple[Mode, ...], work: float
) -> tuple[Search, tuple[Mode, ...]]:
    """Bring back, once each, arrivals that seemed covered by a part which has since moved on."""
    total = log_total(modes)
    log_masses = search.log_masses.copy()
    matter = np.flatnonzero(log_masses > total + math.log(10 * NEGLIGIBLE))
    bar = total + math.log(5 * _covered(work))
    if len(matter):
        matter = matter[mixture_of(modes, 0.2).log_weights(search.witnesses[matter]) > bar]
    for index in matter[: max(MOST_MODES - len(modes), 0)]:
        if mixture_of(modes, 0.2).log_weights(search.witnesses[index][None])[0] > bar:
            modes += (Mode(Part.shifted(search.arrivals[index]), log_masses[index]),)
            log_masses[index] = -np.inf
    return replace(search, log_masses=log_masses), modes


def informed(search: Search, modes: tuple[Mode, ...]) -> Search:
    """Drop the leads that lie in modes which the mixture has already learnt."""
    if is_undirected(modes):  # climbers would go on finding small pieces of it for ever
        search = replace(search, quota=min(search.quota, search.ended + 2 * PATIENCE))
    for mode in modes:
        centre, part = mode.part.centre, mode.part
        length = float(np.linalg.norm(centre))
        is_compact = not isinstance(part, Part) or part.width < 1.3
        if is_compact and length > 1 and mode.support > max(10, part.dim / 3):
            search = _explained(search, Plane(centre / length, length, 1.0, 0.0), scouts=False)
    return search


def _repeats(search: Search, climber: Climber | Tracer) -> bool:
    """Whether a climber has jumped to where another is, or has been."""
    others = [other.part.centre for other in search.climbers if getattr(other, "planes", ())]
    gaps = np.vstack([search.arrivals, *others]) - climber.part.centre
    return bool((squared_norms(gaps) < 3).any())


def _explained(search: Search, plane: Plane, *, scouts: bool = True) -> Search:
    queues = [queue.without(queue.beyond(plane.normal, plane.offset)) for queue in search.queues]
    return replace(search, queues=(*queues[:-1], queues[-1] if scouts else search.queues[-1]))


def _arrive(
    search: Search, modes: tuple[Mode, ...], arrival: Arrival, covered: float
) -> tuple[Search, tuple[Mode, ...]]:
    centre = arrival.part.centre
    search = replace(
        search,
        arrivals=np.vstack([search.arrivals, centre]),
        witnesses=np.vstack([search.witnesses, arrival.points[arrival.weights.argmax()]]),
        log_masses=np.append(search.log_masses, arrival.log_mass),
    )
    if length := float(np.linalg.norm(centre)):
        search = _explained(search, Plane(centre / length, length, 1.0, 0.0))
    if arrival.plane is not None and arrival.plane.explained > 0.7:
        search = replace(search, normals=np.vstack([search.normals, arrival.plane.normal]))
    if not _is_new(arrival, modes, covered):
        return replace(search, fruitless=search.fruitless + 1), modes
    mode = Mode(arrival.part, arrival.log_mass, arrival.support)
    is_weighty = arrival.log_mass > log_total(modes) + math.log(WEIGHTY)
    quota = search.quota + 2 * (is_weighty and not (modes and is_undirected(modes)))
    return replace(search, found=search.found + 1, fruitless=0, quota=quota), (*modes, mode)


def _is_new(arrival: Arrival, modes: tuple[Mode, ...], covered: float) -> bool:
    if not modes:
        return True
    total = log_total(modes)
    if len(modes) >= MOST_MODES or arrival.log_mass < total + math.log(NEGLIGIBLE):
        return False
    log_weights = mixture_of(modes, 0.2).log_weights(arrival.points)
    typical = log_sum(log_weights + np.log(np.maximum(arrival.weights, 1e-300)))
    return bool(typical > total + math.log(covered))
