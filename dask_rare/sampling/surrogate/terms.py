"""The terms of the corrected estimate as a signed sample, and its curve around the threshold.

Any mean over the event then has the same difference estimator as the probability: many predicted
hits, plus each real hit among the calls, less each call that was predicted to be one.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.models.events import Comparison
from dask_rare.models.inputs.base import unheard
from dask_rare.proposals.gaussian import Mixture
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Estimate
from dask_rare.results.sample import Sample
from dask_rare.sampling.surrogate import correcting, pool
from dask_rare.sampling.surrogate.correcting import Subsample
from dask_rare.sampling.surrogate.emulator import Emulator
from dask_rare.stats.weighted_mean import Draws

_DRAWS = 8192  # of the surrogate: a mean over the event is then good to about 2% of a deviation


def signed_sample(
    run: Run,
    emulator: Emulator,
    mixture: Mixture,
    limit: float,
    called: Subsample,
    points: Floats,
    outputs: Floats,
    found: Estimate,
) -> Sample | None:
    """``outputs`` are the models' at the ``points`` of the correcting round, which ``found``."""
    event, sizes = run.subject, pool.blocks(_DRAWS)
    hits = np.flatnonzero(event.combine(outputs) >= event.target)
    foreseen = np.flatnonzero(emulator.mean(points) >= 0)
    if not len(hits):
        return None
    blocks = run.collect(_predicted_hits, sizes, emulator, mixture, limit)
    many, log_weights = map(np.concatenate, zip(*blocks, strict=True))
    real, log_sizes = event.marks(outputs[hits]), np.log(called.sizes) + called.log_unit
    predicted = np.vstack([points[foreseen], many])
    guesses = _predicted_marks(event, emulator, predicted, real, called.sizes[hits])
    sample = Sample(
        event.inputs.to_physical(np.vstack([points[hits], predicted]), unheard),
        np.concatenate([log_sizes[hits], log_sizes[foreseen], log_weights - math.log(sum(sizes))]),
        families=np.concatenate([hits, foreseen, len(points) + np.arange(len(many))]),
        marks=np.vstack([real, guesses]),
        signs=np.repeat([1.0, -1.0, 1.0], [len(hits), len(foreseen), len(many)]),
        unseen=found.relative_error() * math.sqrt(found.allowance_share),
    )
    # Where the surrogate only adds noise, the real hits stand alone, as they do in the estimate.
    alone = replace(sample.take(np.arange(len(hits))), signs=None)
    return sample if _concentration(sample) < _concentration(alone) else alone


def _concentration(sample: Sample) -> float:
    signs: Any = 1.0 if sample.signs is None else sample.signs
    weights = signs * np.exp(sample.log_weights - sample.log_weights.max())
    totals = np.bincount(sample.families, weights)  # type: ignore[arg-type]
    return float(totals @ totals / totals.sum() ** 2) if totals.sum() > 0 else math.inf


def _predicted_hits(
    task: Task, emulator: Emulator, mixture: Mixture, limit: float
) -> tuple[Floats, Floats]:
    points, log_weights = pool.drawn(task, mixture, limit)
    rows = emulator.mean(points) >= 0
    return points[rows], log_weights[rows]


def _predicted_marks(
    event: Any, emulator: Emulator, points: Floats, real: Floats, sizes: Floats
) -> Floats:
    """A model that is averaged, but has no surrogate, is predicted by its mean at the real hits."""
    design, columns, averaged = emulator.features(points), [], None
    for part, margin in zip(event.comparisons(), emulator.margins, strict=True):
        scores = margin.scores_at(means := margin.mean(design))
        columns.append(np.copysign(scores - part.target, means))
        if part.model is event.averaged and part.other is None and np.isfinite(scores).all():
            averaged = part.sign * scores
    if event.averaged is not None and averaged is None:
        averaged = np.full(len(points), np.nan_to_num(real[:, -1]) @ sizes / sizes.sum())
    return np.column_stack(columns if averaged is None else [*columns, averaged])


def knots(event: Any, drawn: pool.Pool, log_mass: float) -> Floats:
    """The margin 0; and for one comparison, those on either side at which its curve is kept."""
    if not isinstance(event, Comparison) or not math.exp(log_mass):
        return np.zeros(1)
    around = correcting.knots(drawn, math.exp(log_mass))
    return np.append(0.0, around[around != 0])


def curve(
    event: Any,
    emulator: Emulator,
    margins: Floats,
    own: list[Draws],
    called: Subsample,
    real: Floats,
    means: Array,
) -> TailCurve | None:
    """The corrected probability of the scores at the `knots` ``margins``."""
    if len(margins) < 2:
        return None
    scores = np.append(event.target, emulator.margins[0].scores_at(margins[1:]))
    order = np.argsort(scores, kind="stable")
    order = order[np.isfinite(scores[order])]
    foreseen, own = means[:, None] >= margins[order], [own[i] for i in order]
    found = correcting.curve(event.sign, scores[order], own, called, real, foreseen)
    return found and replace(found, is_local=True)
