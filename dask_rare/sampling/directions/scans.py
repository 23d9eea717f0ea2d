"""Fit the search along rays to what earlier rays found, and a batch to the budget."""

import math
from dataclasses import replace

from dask_rare.engine.run import Run
from dask_rare.sampling.directions import radial
from dask_rare.sampling.directions.findings import Findings
from dask_rare.sampling.directions.rays import Scan

#: The mass left beyond the rays, at each try while nothing has been hit.
_REACHES = 1e-10, 1e-25, 1e-60
_LEAST_MASS = 1e-100
#: The grid's step: at first, once a ray has left the event again, and at the finest.
_STEP, _FINE_STEP, _FINEST_STEP = 1.0, 0.25, 1 / 32
_THOROUGH = 0.125
#: Bounded stretches or thin gaps matter from this share of the probability.
NOTABLE = 0.03


def first(dim: int, origin_inside: bool, step: float | None) -> Scan:
    outer = radial.radius_beyond(dim, _REACHES[0])
    return Scan(outer, 0.0 if origin_inside else outer, step or _STEP, 2 * _THOROUGH, origin_inside)


def widened(scan: Scan, dim: int, tries: int) -> Scan:
    """The scan after this many batches have hit nothing: further, and every ray in full."""
    outer = radial.radius_beyond(dim, _REACHES[min(tries, len(_REACHES) - 1)])
    return replace(scan, outer=outer, inner=0.0, thorough=1.0)


def fitted(
    scan: Scan, dim: int, so_far: Findings, last: Findings, ahead: float, fixed: bool
) -> Scan:
    """The scan for about ``ahead`` rays in all, after some hits. ``fixed`` keeps its step."""
    count, total = so_far.draws.count, so_far.total
    spread = math.sqrt(so_far.jumps / count)
    error = spread / (total / count) / math.sqrt(max(ahead, count))
    neglected = min(max(error / 30, 1e-9), 5e-3) * total / count
    outer = radial.radius_beyond(dim, max(neglected, _LEAST_MASS))
    inner, step = 0.0 if scan.origin_inside else outer, scan.step
    if so_far.bounded > NOTABLE / 10 * total:
        inner, step = min(inner, max(so_far.nearest - 0.5, 0.0)), min(step, _FINE_STEP)
    elif scan.step < _STEP and not fixed:
        inner = min(inner, scan.inner)
    if last.gapped > min(NOTABLE, error) * last.total:
        step = max(min(scan.step / 2, _FINE_STEP), _FINEST_STEP)
    # A bracket of half the terms' spread adds a twenty-fourth to their variance.
    steadiness = min(spread / math.hypot(spread, total / count), 1.0)
    trusted = min(so_far.draws.ess / 10, 1.0)
    bisection = 0.5 * spread * trusted, max(0.5 * steadiness, 1e-4)
    return Scan(
        outer, inner, scan.step if fixed else step, _THOROUGH, scan.origin_inside, *bisection
    )


def full_cost(scan: Scan) -> float:
    """The calls of a ray that is scanned in full, and hits. One near the origin bisects longest."""
    return scan.points + (16 if scan.origin_inside else 4)


def affordable(run: Run, scan: Scan, cost: float, calls: float) -> float:
    """How many rays almost surely fit in ``calls``, in every block. ``cost`` is a ray's mean.

    No ray is ever dropped for being costly: a batch is small enough, or is not begun.
    """
    if calls == math.inf:
        return calls
    most, cost = max(full_cost(scan), 1.3 * cost), 1.15 * cost
    n = int(calls / cost)
    while n > 0:
        block = min(run.sizes(n, run.subject.inputs.dim + scan.points))
        if n * min(cost + 4 * math.sqrt(cost * most / block), most) <= calls:
            break
        n = int(n * 0.9)
    return n
