"""Reasons to doubt an error bar. They are values until the run loop words them as warnings.

Each has a ``shortfall``: the factor by which the work must grow before a run may stop on that bar.
"""

from dataclasses import dataclass

FEW_EFFECTIVE = 50.0  # below this effective sample size, the variance is itself a rough guess
MANY_EFFECTIVE = 1000.0  # from this one on, no one draw is likely to move the mean by much
FEW_ANCESTORS = 8.0  # below this, a whole failure mode can die out by chance


@dataclass(frozen=True)
class Diagnosis:
    """Only ``effective`` independent draws stand behind an estimate that needs ``wanted``."""

    effective: float
    wanted: float

    @property
    def shortfall(self) -> float:
        return self.wanted / max(self.effective, 1.0)


@dataclass(frozen=True)
class FewEffective(Diagnosis):
    def __str__(self) -> str:
        return (
            f"The effective sample size is only {self.effective:.0f}: a few weights dominate, so "
            "the error bar cannot be trusted."
        )


@dataclass(frozen=True)
class HeavyTail(Diagnosis):
    shape: float

    def __str__(self) -> str:
        return (
            f"The weights have a heavy tail (Pareto shape {self.shape:.2f}), so their variance may "
            "be infinite and the error bar cannot be trusted."
        )


@dataclass(frozen=True)
class FewAncestors(Diagnosis):
    def __str__(self) -> str:
        return (
            f"Only about {self.effective:.0f} of the first particles have descendants in the event,"
            " so the error bar is unreliable and a failure mode may have been lost. Raise n."
        )
