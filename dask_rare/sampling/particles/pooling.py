"""A round's estimate, and the pooling of rounds in proportion to their particles."""

from dataclasses import astuple, dataclass

from dask_rare.records import record
from dask_rare.results.estimates import Estimate, LogStudent
from dask_rare.sampling.replicates import pooled_estimate
from dask_rare.stats import genealogy


@record("lopsided")
@dataclass(frozen=True)
class Lopsided(LogStudent):
    """An estimate that is skewed even on a log scale, so that its interval reaches further up.

    A run that lacks one of the rare large families is both too low and too sure of itself. As in
    the Cornish-Fisher expansion of a Studentised mean, the remedy is of the order of the variance.
    """

    def interval(self, level: float) -> tuple[float, float]:
        raised = LogStudent(self.log_value + 2 * self.rel_error**2, self.rel_error, self.df)
        return super().interval(level)[0], raised.interval(level)[1]


def from_genealogy(
    log_value: float, by_ancestor: list[genealogy.AncestorWeights], n: int
) -> Lopsided:
    return Lopsided(*astuple(genealogy.estimate(log_value, by_ancestor, n)))


@record("process_round")
@dataclass(frozen=True)
class Round:
    """A finished round of ``n`` particles, and the ``calls`` that another like it would take."""

    n: int
    calls: int
    estimate: Estimate


def pool(rounds: tuple[Round, ...]) -> Estimate:
    return pooled_estimate([one.estimate for one in rounds], [one.n for one in rounds], Lopsided)
