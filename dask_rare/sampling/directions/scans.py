"""Fit the search along rays to what earlier rays found, and a batch to the budget."""

import math
from dataclasses import replace

from dask_rare.engine.run import Run
from dask_rare.sampling.directions import radial, tuning
from dask_rare.sampling.directions.findings import Findings
from dask_rare.sampling.directions.rays import Scan


def first(dim: int, origin_inside: bool, step: float | None) -> Scan:
    outer = radial.radius_beyond(dim, tuning.REACHES[0])
    inner = 0.0 if origin_inside else outer
    return Scan(outer, inner, step or tuning.STEP, tuning.FIRST_THOROUGH, origin_inside)


def widened(scan: Scan, dim: int, tries: int) -> Scan:
    """The scan after this many batches have hit nothing: further, and every ray in full."""
    outer = radial.radius_beyond(dim, tuning.REACHES[min(tries, len(tuning.REACHES) - 1)])
    return replace(scan, outer=outer, inner=0.0, thorough=1.0)


def fitted(
    scan: Scan, dim: int, so_far: Findings, last: Findings, ahead: float, fixed: bool
) -> Scan:
    """The scan for about ``ahead`` rays in all, after some hits. ``fixed`` keeps its step."""
    count, total = so_far.draws.count, so_far.total
    spread = math.sqrt(so_far.jumps / count)
    error = spread / (total / count) / math.sqrt(max(ahead, count))
    neglected = min(max(error / tuning.ERROR_RATIO, tuning.NEGLECTED[0]), tuning.NEGLECTED[1])
    outer = radial.radius_beyond(dim, max(neglected * total / count, tuning.LEAST_MASS))
    inner, step = 0.0 if scan.origin_inside else outer, scan.step
    if so_far.bounded > tuning.BOUNDED * total:
        inner = min(inner, max(so_far.nearest - tuning.INNER_MARGIN, 0.0))
        step = min(step, tuning.FINE_STEP)
    elif scan.step < tuning.STEP and not fixed:
        inner = min(inner, scan.inner)
    if last.gapped > min(tuning.NOTABLE, error) * last.total:
        step = max(min(scan.step / 2, tuning.FINE_STEP), tuning.FINEST_STEP)
    variation = min(spread / math.hypot(spread, total / count), 1.0)
    tolerance = tuning.BRACKET * spread * min(so_far.draws.ess / tuning.TRUSTED_ESS, 1.0)
    fraction = max(tuning.BRACKET * variation, tuning.LEAST_BRACKET)
    step = scan.step if fixed else step
    return Scan(outer, inner, step, tuning.THOROUGH, scan.origin_inside, tolerance, fraction)


def full_cost(scan: Scan) -> float:
    """The calls of a ray that is scanned in full, and hits. One near the origin bisects longest."""
    return scan.points + tuning.BISECTION_CALLS[scan.origin_inside]


def affordable(run: Run, scan: Scan, cost: float, share: float = 1.0) -> float:
    """How many rays almost surely fit in a ``share`` of the calls left, at a mean ``cost`` each.

    That holds in every block, so no ray is dropped for its cost: a batch fits, or is not begun.
    """
    if (calls := share * run.remaining) == math.inf:
        return calls
    most, cost = max(full_cost(scan), tuning.WORST_COST * cost), tuning.COST_MARGIN * cost
    n = int(calls / cost)
    while n > 0:
        block = min(run.sizes(n, run.subject.inputs.dim + scan.points))
        if n * min(cost + tuning.COST_ERRORS * math.sqrt(cost * most / block), most) <= calls:
            break
        n = int(n * tuning.SHRINK)
    return n
