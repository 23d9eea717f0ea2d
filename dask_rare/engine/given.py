"""The mean of a model given an event, from the weighted sample of a run on that event."""

from dataclasses import replace

import numpy as np

from dask_rare.engine.method import Summary
from dask_rare.errors import ModelError
from dask_rare.results.estimates import Student
from dask_rare.results.sample import capacity
from dask_rare.stats.diagnoses import FEW_EFFECTIVE, FewEffective
from dask_rare.stats.event_means import event_means

_FULL = 4  # once the draws are worth this many times the points kept, more of them hardly help


def mean_given(summary: Summary, width: int) -> Summary:
    """The summary of the event's probability, turned into that of the mean of the last mark."""
    chance, sample = summary.estimate, summary.terms or summary.sample
    summary = replace(summary, estimate=Student(), curve=None, both_ways=None)
    if not (chance.seen() and sample and sample.marks is not None):
        return summary
    marks = sample.marks[:, -1:]
    if np.isinf(marks).any():
        raise ModelError("The score is infinite at some points of the event, so it has no mean.")
    rows = np.flatnonzero(~np.isnan(marks))  # failures that were excused as negligible
    if not len(rows) or np.isnan(sample.marks[:, 0]).any():  # some points were never marked
        return summary
    mean, error, df = (float(x[0]) for x in event_means(sample.take(rows), marks[rows]))
    ess = 1 / float((np.bincount(sample.families, sample.weights) ** 2).sum())  # type: ignore[arg-type]
    is_few = ess < FEW_EFFECTIVE and not summary.warnings
    most = capacity(width)
    is_full = len(sample) >= most and chance.relative_error() ** 2 * _FULL * most < 1
    return replace(
        summary,
        estimate=Student(mean, error, df),
        warnings=(FewEffective(ess, FEW_EFFECTIVE),) if is_few else summary.warnings,
        details=summary.details
        | {"probability": chance.point(), "probability_interval": chance.interval(0.95)},
        obstacle=summary.obstacle or f"a run keeps only {most:,} points of the event" * is_full,
    )
