"""The piece of the tail curve that one population of subset simulation estimates."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.population import Population
from dask_rare.engine.run import Run
from dask_rare.engine.task import Block
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import LogStudent
from dask_rare.sampling.subset.chains import Report
from dask_rare.sampling.subset.tuning import KNOT_GAP
from dask_rare.stats import curves


def traced(
    run: Run,
    population: Population,
    reports: Sequence[Report],
    base: LogStudent,
    independent: int,
    level: tuple[float, int] | None,
) -> TailCurve:
    """The curve up to ``level``, a score and the count that reach it; with None, to the best score.

    The population lies in a set of probability ``base``, and is worth ``independent`` draws. On
    the way to an event the blocks' subsamples are used, which saves a pass over the particles, and
    their sampling variance is added to the errors.
    """
    n, kind, sign = len(population), run.question.kind, run.subject.sign
    seen = np.sort(np.concatenate([report.subsample for report in reports]))
    end = level[0] if level else run.subject.target
    best = max(report.sketch.marks.max(initial=-np.inf) for report in reports)
    scores = curves.knots(seen, best)
    rough = np.log(np.maximum(curves.reaching(seen, scores), 0.5) / len(seen))
    scores = np.union1d(scores[curves.spaced(rough, KNOT_GAP[kind])], [end] if end < np.inf else [])
    if len(seen) == n or level is None or kind == "quantile" or seen[0] >= end:
        counts = curves.reaching(seen, scores)
        if len(seen) != n:
            counts = np.sum(run.collect(_counted, population, scores), axis=0)
        return curves.piece(sign, base, scores, counts / n, independent)
    scores, below, kept = scores[scores <= end], seen[seen < end], level[1] / n
    among = curves.reaching(below, scores) / len(below)
    piece = curves.piece(sign, base, scores, kept + (1 - kept) * among, independent)
    sampling = (1 - kept) ** 2 * among * (1 - among) / len(below) / (kept + (1 - kept) * among) ** 2
    return replace(piece, errors=np.sqrt(piece.errors**2 + sampling))


def _counted(task: object, block: Block, scores: Floats) -> Array:
    return curves.reaching(np.sort(block["score"]), scores)
