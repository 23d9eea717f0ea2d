"""What a result carries to explain itself without its model: the question, and the history."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.models.static import Static
from dask_rare.models.subject import Question
from dask_rare.records import record
from dask_rare.results.estimates import Estimate, student_quantile

#: Few enough rows for a history to lie inside a checkpoint's manifest.
MOST_ROWS = 50
#: Below this, floats lose their digits and only logarithms will do.
TINY = 1e-300


@record("asked")
@dataclass(frozen=True)
class Asked:
    """A subject's ``title``; or a quantile's ``probability``. ``sign`` is 1 for the upper tail.

    ``threshold`` is given where the event is the last of a sequence of levels of the score.
    ``laws`` describe the inputs, and ``version`` is that of the package that was asked.
    """

    title: str = ""
    sign: float = 1.0
    threshold: float | None = None
    probability: float | None = None
    laws: tuple[str, ...] = ()
    version: str = ""

    @property
    def is_combined(self) -> bool:
        """Whether the event has several comparisons, and so no one score."""
        return self.threshold is None and any(x in self.title for x in (") | (", ") & (", "least("))

    @classmethod
    def of(cls, question: Question) -> "Asked":
        subject: Any = question.subject
        sign = float(getattr(subject, "sign", 1.0))
        laws = tuple(subject.inputs.describe()) if isinstance(subject, Static) else ()
        version = sys.modules["dask_rare"].__version__
        if question.kind == "quantile":
            return cls("", sign, None, question.probability, laws, version)
        is_final = getattr(subject, "final", False)
        has_none = is_final or question.is_conditional
        threshold = None if has_none else getattr(subject, "threshold", None)
        return cls(subject.title(), sign, threshold, None, laws, version)


def log_interval(estimate: Estimate) -> tuple[float, float]:
    """The logarithms of a probability's 95% interval, also where floats cannot hold its ends."""
    ends = estimate.interval(0.95)
    if math.isnan(ends[0]):
        return ends
    low, high = (math.log(end) if end > 0 else -math.inf for end in ends)
    centre, error = estimate.log_point(), estimate.relative_error()
    if ends[0] < TINY and math.isfinite(centre) and math.isfinite(error):
        half = student_quantile(0.95, getattr(estimate, "df", math.inf)) * error
        # An interval that reaches 0 for another reason than underflow is left as it is.
        low = centre - half if centre - half < math.log(TINY) else low
        high = centre + half if ends[1] < TINY else high
    return low, high


def extended(
    history: Floats | None, step: int, calls: int, estimate: Estimate, kind: str
) -> Floats | None:
    """The history up to ``step``: rows of the step, the calls, the value and its 95% interval.

    A probability's three figures are logarithms. Which steps are kept depends on ``step`` alone,
    so a resumed run has the history of an unbroken one.
    """
    if not calls:
        return None
    if kind == "probability":
        row = [step, calls, estimate.log_point(), *log_interval(estimate)]
    else:
        row = [step, calls, estimate.point(), *estimate.interval(0.95)]
    earlier = np.empty((0, len(row))) if history is None else history
    stride = 2 ** (step // MOST_ROWS).bit_length()
    kept = (earlier[:, 0] < step) & (earlier[:, 0] % stride == 0)
    return np.vstack([earlier[kept], row])
