"""One computation of the answers for every method, from its weighted sample of the event."""

from typing import Any

import numpy as np

from dask_rare.engine.method import Summary
from dask_rare.models.events import Event
from dask_rare.models.subject import Question
from dask_rare.results.answers import Answers
from dask_rare.sampling.answers.modes import failure_modes
from dask_rare.stats.event_means import event_means, event_shares

_MOST_INPUTS = 1000  # beyond, the sample holds fewer points than half the inputs


def explained(question: Question, summary: Summary) -> Answers | None:
    """The answers for an event of models that the run has seen.

    A sensitivity is the mean over the event of a score function of the inputs (Rubinstein, 1986).
    """
    event: Any = question.subject
    sample = summary.terms or summary.sample
    if summary.answers or not (isinstance(event, Event) and question.kind == "probability"):
        return summary.answers
    if not (sample and summary.estimate.seen()) or event.inputs.dim > _MOST_INPUTS:
        return None
    points = event.inputs.to_points(sample.points)
    if not len(rows := np.flatnonzero(np.isfinite(points).all(axis=1))):
        return None
    sample, points = sample.take(rows), points[rows]
    scores, size = event.inputs.moment_scores(points), event.inputs.size
    values = np.hstack([scores.by_mean, scores.by_std])
    is_defined = np.isfinite(values).all(axis=0)
    figures = np.full((2, 2 * size), np.nan)
    if is_defined.any():
        figures[:, is_defined] = event_means(sample, values[:, is_defined])[:2]
    sensitivity = figures.reshape(4, size).T.copy()
    reasons = tuple(
        reason or "its density is not smooth in the event" * bool(np.isnan(row[:2]).any())
        for reason, row in zip(scores.reasons, sensitivity, strict=True)
    )
    margins = None if sample.marks is None else sample.marks[:, : len(event.comparisons())]
    titles, shares = event.titles_of_parts(), None
    if titles and margins is not None and not np.isnan(margins).any():
        shares = np.column_stack(event_shares(sample, margins >= 0))
    modes = None
    if event.inputs.standard:
        modes = failure_modes(event.inputs, sample, points, margins, summary.design_points)
    return Answers(modes, sensitivity, reasons, titles, shares)
