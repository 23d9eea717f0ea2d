"""Plain Monte Carlo."""

from dataclasses import dataclass

from dask_rare import checks
from dask_rare.engine.method import Method, Summary
from dask_rare.engine.run import Run
from dask_rare.models.networks.events import Disconnection
from dask_rare.models.static import Static
from dask_rare.models.subject import Question
from dask_rare.sampling import estimation
from dask_rare.sampling.estimation import Plain, Sums
from dask_rare.stats.weighted_mean import Draws


@dataclass(frozen=True)
class MonteCarlo(Method):
    """Independent draws from the inputs' own law: the reference, and right for common events.

    A probability gets the exact binomial interval, also when no draw hits the event.

    Parameters
    ----------
    n : int, optional
        The number of draws. By default, what ``rel_error`` needs, or else ``max_calls``, or else
        100,000.

    Notes
    -----
    The estimate is ``(1 / n) sum_i h(x_i)``, where ``h`` is the event's indicator, or the score
    for an expectation. For a probability ``p`` its relative error is ``sqrt((1 - p) / (n p))``, so
    a 10% error takes about ``100 / p`` draws.

    References
    ----------
    Clopper and Pearson (1934), "The use of confidence or fiducial limits illustrated in the case
    of the binomial".

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x[:, 0], 1) > 2
    >>> result = dr.estimate(event, dr.MonteCarlo(n=100_000), seed=1, progress=False)
    >>> f"{result.value:.0e}"
    '2e-02'
    """

    n: int | None = None
    searches = False
    marks_sample = True

    def __post_init__(self) -> None:
        self._normalise(n=checks.size("n", self.n))

    @classmethod
    def fits(cls, question: Question) -> bool:
        return isinstance(question.subject, Static | Disconnection) and question.kind != "quantile"

    def start(self, run: Run) -> Sums:
        return Sums(Draws(), plain=True)

    def step(self, run: Run, state: Sums) -> Sums:
        return estimation.advance(run, Plain(), self.n, state)

    def summarise(self, run: Run, state: Sums) -> Summary:
        return estimation.summary(run, self.n, state)
