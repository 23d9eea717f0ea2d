"""Where the next level goes when scores tie, and when further levels are of no use."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from dask_rare.arrays import Array
from dask_rare.engine.selection import Cut
from dask_rare.models.events import Event, least_score
from dask_rare.records import record
from dask_rare.results.estimates import Estimate
from dask_rare.sampling.subset.tuning import LOG_FLOOR, LOG_PATIENCE, MOST_TIED, STALL_WINDOWS


@record("level")
@dataclass(frozen=True)
class Level:
    """The set ``signed score >= score``, reached by ``fraction`` of the particles before it.

    ``estimate`` is its probability. ``step`` and ``acceptance`` are of the chains grown inside it.
    """

    score: float
    fraction: float
    estimate: Estimate
    step: float = math.nan
    acceptance: float = math.nan


def entries(passed: Sequence[Level], subject: Any) -> tuple[dict[str, Any], ...]:
    """The levels as the records of ``result.levels``."""
    return tuple(
        {
            "round": 0,
            "level": index,
            "threshold": subject.sign * level.score,
            "fraction": level.fraction,
            **level.estimate.figures(),
            "step": None if math.isnan(level.step) else level.step,
            "acceptance": None if math.isnan(level.acceptance) else level.acceptance,
        }
        for index, level in enumerate(passed)
    )


def place(cut: Cut, survivors: int, n: int) -> tuple[float, Array]:
    """The next level and each block's count at or above it. ``cut`` is the best particle dropped.

    The level lies just above that particle, as in Bréhier, Gazeau, Goudenège, Lelièvre and Rousset
    (2016), "Unbiasedness of some generalized adaptive multilevel splitting algorithms". Where so
    many tie with it that too few would be left, they are kept, provided that this is progress.
    """
    above, with_ties = int(cut.above.sum()), int((cut.above + cut.equal).sum())
    if 2 * above < survivors and with_ties < n and (with_ties <= MOST_TIED * n or not above):
        return cut.value, cut.above + cut.equal
    return math.nextafter(cut.value, math.inf), cut.above


def hopeless(passed: tuple[Level, ...], subject: Any) -> str:
    """Why to stop, if the levels seem to converge short of the event; else empty.

    They do if the score gains less than before, and if at its present gain per unit of
    log-probability it would reach the event only below `LOG_FLOOR`.
    """
    last = passed[-1]
    log_value, span = last.estimate.log_point(), max(len(passed) // STALL_WINDOWS, 1)
    if log_value > LOG_PATIENCE or len(passed) <= 2 * span:
        return ""
    middle, first = passed[-1 - span], passed[-1 - 2 * span]
    gain, fall = last.score - middle.score, middle.estimate.log_point() - log_value
    slowing = gain <= middle.score - first.score
    out_of_reach = (subject.target - last.score) * fall > gain * (log_value - LOG_FLOOR)
    if log_value > LOG_FLOOR and not (slowing and out_of_reach):
        return ""
    return (
        f"The score stalls near {subject.sign * last.score:.6g}, short of the event, at a "
        f"probability of about 1e{log_value / math.log(10):.0f}. The event may be impossible."
    )


def extinct(level: float, subject: Any, *, given: bool) -> str:
    """Why no particle reached a level."""
    if given:
        shown = f"{subject.sign * level:.6g}"
        return f"No particle reached the level {shown}. Put levels closer together, or raise n."
    shown = f"{subject.sign * math.nextafter(level, -math.inf):.6g}"
    return (
        f"Every particle has the score {shown}, a plateau that nothing climbs. The event is "
        "impossible, or the score gives no sign of how near it is: try a continuous margin."
    )


def short_of_quantile(*, given: bool) -> str:
    """Why a run ended before the quantile's interval was bounded on both sides."""
    if given:
        return "The levels end too far short of the quantile. Add more, or leave them out."
    return "The quantile lies among points that failed and were counted as in the tail."


def given_scores(levels: Sequence[float], event: Event) -> tuple[float, ...]:
    """A user's levels as signed scores. The event's own threshold may stand last."""
    relation, threshold = event.relation, event.threshold  # type: ignore[attr-defined]
    before = list(levels[:-1] if levels and levels[-1] == threshold else levels)
    signed = [event.sign * level for level in (*before, threshold)]
    if any(after <= level for level, after in pairwise(signed)):
        direction = "rise" if event.sign > 0 else "fall"
        raise ValueError(f"levels must {direction} towards the threshold {threshold}: got {levels}")
    return tuple(least_score(relation, level)[1] for level in before)
