"""Measure the event along many rays at once, asking only whether points are in it.

A ray is scanned inwards on a grid with a random offset, and each crossing is bisected. Three things
save calls, and none biases the measure:

- Bisection stops early. One last point, drawn from the radial law, decides the whole bracket.
- Most rays stop at the first point outside the event. A random share, called *thorough*, go on to
  the origin, and what only they can find is weighted by one over that share (Russian roulette).
- An interval of the event narrower than the grid is hit by chance, and is weighted likewise.

Several crossings within one step of the grid look like one, so extra points (*audits*) test that.
"""

from dataclasses import dataclass

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.task import Task
from dask_rare.records import record
from dask_rare.sampling.directions import radial, tuning


@record("ray_scan")
@dataclass(frozen=True)
class Scan:
    """How rays are searched: every ``step`` from ``outer`` to ``inner``, and on while in the event.

    A ``thorough`` share of them go all the way. Bisection stops once a bracket's weighted mass is
    below ``tolerance``, or below ``fraction`` of the mass that its interval is known to have.
    """

    outer: float
    inner: float
    step: float
    thorough: float
    origin_inside: bool
    tolerance: float = 0.0
    fraction: float = 0.5

    @property
    def points(self) -> int:
        """The most grid points on a ray."""
        return int(self.outer / self.step) + 2


@dataclass(frozen=True)
class Intervals:
    """Pieces of rays that are in the event, with the weighted ``masses`` that they stand for.

    Rows 0 and 1 of ``masses`` and ``radii`` are the last points of the outer and inner brackets;
    row 2 is what lies between the brackets. ``ends`` has the outer and the inner end of that.
    ``gapped`` marks the rays that left the event for just one grid point, or failed an audit.
    """

    rays: Array
    masses: Floats
    radii: Floats
    ends: Floats
    gapped: Array
    thorough: int


def measure(
    task: Task, directions: Floats, weights: Floats, scan: Scan, audits: float
) -> Intervals:
    """The event along each direction, whose terms are to be multiplied by ``weights``.

    A ray with one crossing is audited ``audits`` times, on average.
    """
    dim, rng = directions.shape[1], task.rng
    thorough = rng.random(len(directions)) < scan.thorough
    radii, inside = _scanned(task, directions, thorough, scan)
    edges = np.diff(inside, axis=1, prepend=False, append=False)
    rays, columns = (x.reshape(-1, 2).T for x in np.nonzero(edges))
    rays, first, last = rays[0], columns[0], columns[1] - 1
    # Each interval's two brackets: a radius within it and one without. At infinity or 0 they agree.
    padded = np.column_stack([np.full(len(radii), np.inf), radii, np.zeros(len(radii))])
    within, without = brackets = padded[rays, np.array([[first + 1, last + 1], [first, last + 2]])]
    within[0, first == 0] = np.inf
    always_seen = (first == 0) | (within[0] >= scan.inner)
    factors = weights[rays] / np.where(always_seen, 1.0, scan.thorough)
    thin = (first == last) & (first > 0) & (within[1] > 0)
    _bisect(task, directions[rays], brackets, factors, thin, scan)
    widths = -np.diff((within[:, thin] + without[:, thin]) / 2, axis=0)[0]
    factors[thin] *= np.maximum(scan.step / widths, 1.0)
    masses, probes = radial.between(dim, within, without), radial.draw(dim, within, without, rng)
    sides, which = np.nonzero(masses)
    masses[sides, which] *= _are_inside(task, directions[rays[which]], probes[sides, which])
    masses = np.vstack([masses, radial.between(dim, *within)]) * factors
    middles = radial.draw(dim, np.minimum(within[0], scan.outer), within[1], rng)
    gapped = np.asarray((inside[:, :-2] & ~inside[:, 1:-1] & inside[:, 2:]).any(axis=1))
    alone = np.bincount(rays)[rays] == 1
    sides, which = np.nonzero((within != without) & (within == without)[::-1] & alone)
    crossings = brackets[:, sides, which]
    gapped[rays[which]] |= _audit(task, directions[rays[which]], crossings, scan, audits)
    points = np.vstack([probes, middles])
    return Intervals(rays, masses, points, within, gapped, int(thorough.sum()))


def _are_inside(task: Task, directions: Floats, radii: Floats) -> Array:
    inside = np.empty(len(radii), dtype=bool)
    for tile in task.tiles(*directions.shape):
        inside[tile] = task.score(directions[tile] * radii[tile, None]) >= task.subject.target
    return inside


def _audit(task: Task, directions: Floats, brackets: Floats, scan: Scan, audits: float) -> Array:
    """Which rays show a further crossing, at random points within a step of the known one."""
    within, without = brackets
    rows = np.repeat(np.arange(len(within)), (audits + task.rng.random(len(within))).astype(int))
    rows = rows[: int(min((task.allowance - task.usage.calls) / 2, len(rows)))]
    failed, away = np.zeros(len(within), dtype=bool), np.sign(without - within)[rows] * scan.step
    for start, reach, expected in ((within[rows], -away, True), (without[rows], away, False)):
        end = np.clip(start + reach, 0.0, scan.outer)
        radii = start + task.rng.random(len(rows)) * (end - start)
        failed[rows[_are_inside(task, directions[rows], radii) != expected]] = True
    return failed


def _scanned(task: Task, directions: Floats, thorough: Array, scan: Scan) -> tuple[Floats, Array]:
    """Each ray's falling radii, and which are in the event. Those not tried count as outside."""
    n, dim = directions.shape
    steps = np.arange(scan.points) + task.rng.random((n, 1))
    radii = np.column_stack([np.full(n, scan.outer), scan.outer - scan.step * steps])
    # As little mass lies within this radius as beyond the outer, so it is treated as the origin.
    radii[radii < radial.radius_within(dim, radial.beyond(dim, scan.outer))] = 0.0
    inside = np.zeros(radii.shape, dtype=bool)
    inside[:, 0] = _are_inside(task, directions, radii[:, 0])
    for column in range(1, radii.shape[1]):
        here = radii[:, column]
        wanted = thorough | inside[:, column - 1] | (here >= scan.inner)
        inside[:, column] = wanted & scan.origin_inside
        rows = np.flatnonzero(wanted & (here > 0))
        inside[rows, column] = _are_inside(task, directions[rows], here[rows])
    return radii, inside


def _bisect(
    task: Task, directions: Floats, brackets: Floats, factors: Floats, thin: Array, scan: Scan
) -> None:
    """Narrow the brackets in place, and leave calls enough for the last point of each."""
    (within, without), dim, live = brackets, directions.shape[1], np.arange(len(factors))
    for _ in range(tuning.MOST_BISECTIONS):
        near, far = brackets[:, :, live]
        known = scan.fraction * radial.between(dim, *near)
        wide = radial.between(dim, near, far) > np.maximum(known, scan.tolerance / factors[live])
        rows = np.flatnonzero(thin[live] & (near[0] - near[1] < scan.step))
        width = near[0, rows] - near[1, rows]
        wide[:, rows] |= np.abs(far[:, rows] - near[:, rows]) > tuning.THIN_PRECISION * width
        sides, which = np.nonzero(wide)
        spare = task.allowance - task.usage.calls - np.count_nonzero(within != without)
        if not 0 < len(which) <= spare:
            return
        middles, which = (near[sides, which] + far[sides, which]) / 2, live[which]
        inside = _are_inside(task, directions[which], middles)
        within[sides[inside], which[inside]] = middles[inside]
        without[sides[~inside], which[~inside]] = middles[~inside]
        live = np.unique(which)
