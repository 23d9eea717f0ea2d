"""Guess how much of a run is left, from its results so far."""

import math
from itertools import pairwise
from typing import Any

from dask_rare.engine.run import Goal
from dask_rare.models.subject import Question
from dask_rare.results.result import Result

_STEADY = 3.0  # if two successive gains in precision differ by this factor, neither predicts more


class Forecast:
    """The time left in one call of `estimate` or the like, whose method has the size ``n``."""

    def __init__(self, question: Question, goal: Goal, n: int | None) -> None:
        self._question, self._goal, self._n = question, goal, n
        self._first: Result | None = None
        #: The calls, and one over the squared error, wherever that error changed.
        self._precisions: list[tuple[int, float]] = [(0, 0.0)]

    def left(self, result: Result, elapsed: float) -> tuple[float, str]:
        """The seconds left, infinite if unknown, and "about", "at least" or "at most"."""
        self._first = self._first or result
        is_counted = not result.levels or result.levels[-1].get("counted", True)
        if not is_counted:  # the estimate will start afresh
            self._precisions = [(result.calls, 0.0)]
        elif 0 < result.rel_error < math.inf and result.rel_error**-2 != self._precisions[-1][1]:
            self._precisions = [*self._precisions[-2:], (result.calls, result.rel_error**-2)]
        limit = max((self._goal.max_time or math.inf) - elapsed, 0.0)
        if (made := result.calls - self._first.calls) <= 0:
            return limit, "at most"
        if self._goal.max_calls:
            limit = min(limit, max(self._goal.max_calls - result.calls, 0) * elapsed / made)
        calls, qualifier = self._calls_wanted(result)
        wanted = calls * elapsed / made
        return (wanted, qualifier) if 0 < wanted < limit else (limit, "at most")

    def _calls_wanted(self, result: Result) -> tuple[float, str]:
        goal, drawn = self._goal, _drawn(result)
        if goal.max_calls and not (goal.rel_error or self._n):
            return math.inf, ""
        if goal.rel_error and (calls := self._to_refine(result, goal.rel_error)) > 0:
            return calls, "about"
        qualifier = "at least" if goal.rel_error else "about"
        if drawn:
            return ((self._n or 0) - drawn) * result.calls / drawn, qualifier
        return self._to_last_level(result) if result.rel_error == math.inf else math.inf, qualifier

    def _to_refine(self, result: Result, target: float) -> float:
        """One over the squared error grows linearly with the calls, once adaptation has ended."""
        if len(self._precisions) < 3:
            return 0.0
        before, now = ((b - a) / max(y - x, 1) for (x, a), (y, b) in pairwise(self._precisions))
        if not 0 < before / _STEADY < now < before * _STEADY:
            return 0.0
        calls, precision = self._precisions[-1]
        return (target**-2 - precision) / now - (result.calls - calls)

    def _to_last_level(self, result: Result) -> float:
        """The calls to reach the last level, if each rises by as much as the latest did."""
        key, end = self._progress_key(result.levels[-1] if result.levels else {})
        heights = [entry[key] for entry in result.levels if entry.get(key) is not None]
        if end is None or len(heights) < 2 or heights[-1] == heights[-2]:
            return math.inf
        levels = (end - heights[-1]) / (heights[-1] - heights[-2])
        return (levels + 1) * result.calls / len(heights) if levels >= 0 else math.inf

    def _progress_key(self, entry: dict[str, Any]) -> tuple[str, float | None]:
        """The key of a level's record that measures progress, and its value at the last level."""
        question = self._question
        if question.probability is not None:
            return "log_value", math.log(question.probability)
        if "time" in entry:
            return "time", getattr(getattr(question.subject, "process", None), "horizon", None)
        key = "score" if "score" in entry else "threshold"
        return key, getattr(question.subject, "threshold", None)


def _drawn(result: Result) -> int:
    """The independent draws that count towards the estimate."""
    return sum(entry.get("draws", 0) for entry in result.levels if entry.get("counted", True))
