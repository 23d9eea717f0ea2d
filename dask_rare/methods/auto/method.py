"""The default method, which hands each kind of question to what does best on it."""

from dataclasses import dataclass

from dask_rare.engine.method import Choice, Method
from dask_rare.engine.run import Goal
from dask_rare.methods.auto import tuning
from dask_rare.methods.auto.mean import TailMean
from dask_rare.methods.auto.processes import Ensembles
from dask_rare.methods.auto.quantile import QuantileSearch
from dask_rare.methods.auto.stages import AdaptiveMixture
from dask_rare.methods.auto.surrogate import SurrogateFirst
from dask_rare.methods.conditioned_walk.method import ConditionedWalk, suits
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.methods.variance_minimization import VarianceMinimization
from dask_rare.methods.zero_variance import ZeroVariance
from dask_rare.models.process_events import ProcessEvent
from dask_rare.models.static import Static
from dask_rare.models.subject import Question
from dask_rare.sampling.surrogate.method import SurrogateSampler


@dataclass(frozen=True)
class Auto(Choice):
    """Choose a method and its settings from the problem and the budget.

    Given only ``max_calls`` it spends that for the smallest error. Otherwise it aims at
    ``rel_error``, which is 2% unless given. It has no parameters. ``result.details`` says what it
    chose, and why.

    Notes
    -----
    For an event of a `Model` it works in standard normal space, with density ``phi``. A scalar
    model or a small budget goes to `Surrogate`. Otherwise wide exploration, and design-point
    searches from its clues, find the failure modes. A defensive mixture ``q`` is fitted to those,
    and the estimate is::

        p = (1 / n) sum_i 1{u_i in event} phi(u_i) / q(u_i),    u_i ~ q

    Whether a batch enters that sum is decided before it is drawn, and its weights are those of the
    mixture that it was drawn from. A mode that no draw hits is missed, and the error bar does not
    show it. Splitting or plain Monte Carlo takes over if the event is common, the inputs are a
    `Density`, or the weights stay too uneven.

    Other questions go to `ZeroVariance` (chains and networks), weighted ensembles (processes) and
    `ConditionedWalk` (sample means). An expectation's tails are searched for mass; if they hold
    little, it goes to `VarianceMinimization`.

    References
    ----------
    Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by subset
    simulation".

    Veinott (1967), "The supporting hyperplane method for unimodal programming".

    Hesterberg (1995), "Weighted average importance sampling and defensive mixture distributions".

    Examples
    --------
    >>> import dask_rare as dr
    >>> event = dr.Model(lambda x: x.sum(axis=1), 4) > 12
    >>> result = dr.estimate(event, dr.Auto(), max_calls=10_000, seed=1, progress=False)
    >>> print(f"{result.value:.0e}", result.details["chosen"])
    1e-09 importance sampling
    """

    checks_score = True
    marks_sample = True

    @classmethod
    def fits(cls, question: Question) -> bool:
        return _automatic(question).fits(question)

    def resolve(self, question: Question) -> Method:
        return _automatic(question).resolve(question)

    def aim(self, goal: Goal) -> Goal:
        return goal.with_default(tuning.DEFAULT_REL_ERROR)


def _automatic(question: Question) -> Choice:
    subject = question.subject
    if ZeroVariance.fits(question):
        return ZeroVariance()
    if isinstance(subject, ProcessEvent):
        return Ensembles()
    if not question.is_conditional and suits(question):
        return ConditionedWalk()
    if question.kind == "expectation":  # the fit falls back on plain draws where they do as well
        is_standard = isinstance(subject, Static) and subject.inputs.standard
        usual = TailMean() if TailMean.fits(question) else VarianceMinimization()
        return usual if is_standard else MonteCarlo()
    if SurrogateFirst.fits(question):
        return SurrogateFirst(SurrogateSampler())
    return QuantileSearch() if question.kind == "quantile" else AdaptiveMixture()
