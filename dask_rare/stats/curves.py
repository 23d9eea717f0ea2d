"""Build a `TailCurve` piece by piece, keep it small, and pool those of independent rounds."""

import math
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.models.events import Combination
from dask_rare.models.subject import Question
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import LogStudent
from dask_rare.stats import allowances

MOST_KNOTS = 256  # keeps a curve small enough for every checkpoint
_NEAR = 40  # knots on each side of the answer that are never dropped: its interval is read there
_LEAST_GAP, _GAP_GROWTH = 1e-3, 1.2  # in log-odds; slow growth drops few more knots than needed
CERTAIN = LogStudent(0.0, 0.0)


def just_above(scores: Any) -> Any:
    """The next floats up, where the curve has fallen by the weight of each score."""
    with np.errstate(over="ignore"):
        return np.nextafter(scores, np.inf)


def knots(values: Floats, *extra: float) -> Floats:
    """The scores at which the empirical tail needs a knot: each value, and just above each tie."""
    distinct, counts = np.unique(values, return_counts=True)
    wanted = np.unique(np.concatenate([distinct, just_above(distinct[counts > 1]), extra]))
    return wanted[np.isfinite(wanted)]


def reaching(ordered: Floats, scores: Floats) -> Array:
    """How many of the rising values ``ordered`` are at least each score."""
    return len(ordered) - np.searchsorted(ordered, scores)


def spaced(logs: Floats, gap: float) -> Array:
    """A mask of knots about ``gap`` apart in log-odds, and of both ends of every longer fall."""
    odds = _log_odds(logs)
    kept = np.diff(np.floor(odds / gap), prepend=np.inf) != 0
    return kept | (np.diff(odds, append=-np.inf) < -gap)


def _log_odds(logs: Floats) -> Floats:
    return logs - np.log(1e-5 - np.expm1(np.minimum(logs, 0.0)))


def piece(
    sign: float, base: LogStudent, scores: Floats, fractions: Floats, independent: int
) -> TailCurve:
    """The curve inside a set of probability ``base``: ``base`` times each of the ``fractions``.

    A fraction ``f`` of particles, worth ``m = independent`` draws, adds the binomial term
    ``(1 - f) / (f m)`` to the squared relative error.
    """
    scores, fractions = scores[fractions > 0], fractions[fractions > 0]
    own = (1 - fractions) / (fractions * independent) + allowances.unseen_misses(independent) ** 2
    logs, errors = base.log_value + np.log(fractions), np.sqrt(base.rel_error**2 + own)
    return TailCurve(sign, scores, logs, errors, np.full(len(scores), min(base.df, 1e9)))


def joined(below: TailCurve | None, above: TailCurve, level: float) -> TailCurve:
    """One curve, which is ``below`` up to and at ``level``."""
    if below is None:
        return above
    parts = below.take(below.scores <= level), above.take(above.scores > level)
    names = "scores", "logs", "errors", "dfs"
    whole: list[Any] = [np.concatenate([getattr(part, name) for part in parts]) for name in names]
    return TailCurve(above.sign, *whole)


def thinned(curve: TailCurve, question: Question, target: float) -> TailCurve:
    """At most `MOST_KNOTS` of the curve, densest around the answer to the question."""
    size = len(curve.scores)
    if size <= MOST_KNOTS:
        return curve
    if question.probability is None:
        pivot = np.searchsorted(curve.scores, target)
    else:
        pivot = np.count_nonzero(curve.logs > math.log(question.probability))
    near = np.abs(np.arange(size) - pivot) <= _NEAR
    gap = max(float(np.ptp(_log_odds(curve.logs))) / MOST_KNOTS, _LEAST_GAP)
    while np.count_nonzero(kept := near | spaced(curve.logs, gap)) > MOST_KNOTS:
        gap *= _GAP_GROWTH
    return curve.take(kept)


def mixed(first: TailCurve, second: TailCurve, share: float) -> TailCurve:
    """The mean of two independent curves, at the first one's scores. The second has ``share``."""
    logs, errors, dfs = second.at(first.scores)
    terms = np.array([first.logs + math.log1p(-share), logs + math.log(share)])
    total = np.logaddexp(*terms)
    shares = np.exp(terms - total)
    variance = ((shares * [first.errors, errors]) ** 2).sum(axis=0)
    ancestors = 1 / (shares**2 / (np.array([first.dfs, dfs]) + 1)).sum(axis=0)
    remainder = first.remainder if second.scores[-1] <= first.scores[-1] else None
    falling = np.minimum.accumulate(np.minimum(total, 0.0))
    return TailCurve(first.sign, first.scores, falling, np.sqrt(variance), ancestors - 1, remainder)


def shown(curve: TailCurve | None, subject: Any) -> TailCurve | None:
    """The curve for a result. A combined event has none, since its score has no units."""
    usable = curve is not None and len(curve.scores) and not isinstance(subject, Combination)
    return curve if usable else None
