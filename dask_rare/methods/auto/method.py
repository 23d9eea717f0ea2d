"""The default method, which hands each kind of question to what does best on it."""

from dataclasses import dataclass, replace

from dask_rare.engine.method import Choice, Method
from dask_rare.engine.run import Goal
from dask_rare.methods.auto.quantile import QuantileSearch
from dask_rare.methods.auto.stages import AdaptiveMixture
from dask_rare.methods.conditioned_walk.method import ConditionedWalk, suits
from dask_rare.methods.interacting_particles.method import InteractingParticles
from dask_rare.methods.monte_carlo import MonteCarlo
from dask_rare.methods.path_splitting import PathSplitting
from dask_rare.methods.variance_minimization import VarianceMinimization
from dask_rare.methods.zero_variance import ZeroVariance
from dask_rare.models.events import Static
from dask_rare.models.process_events import ProcessEvent
from dask_rare.models.subject import Question

DEFAULT_REL_ERROR = 0.02
_WHOLE_PATHS = 20


@dataclass(frozen=True)
class Auto(Choice):
    """Choose a method and its settings from the problem and the budget.

    Given only ``max_calls`` it spends that for the smallest error. Otherwise it aims at
    ``rel_error``, which is 2% unless given. ``result.details`` says what it chose, and why.
    """

    checks_score = True

    @classmethod
    def fits(cls, question: Question) -> bool:
        return _automatic(question).fits(question)

    def resolve(self, question: Question) -> Method:
        return _automatic(question).resolve(question)

    def aim(self, goal: Goal) -> Goal:
        if goal.rel_error or goal.max_calls:
            return goal
        return replace(goal, rel_error=DEFAULT_REL_ERROR)


def _automatic(question: Question) -> Choice:
    subject = question.subject
    if ZeroVariance.fits(question):
        return ZeroVariance()
    if isinstance(subject, ProcessEvent):
        method = InteractingParticles if subject.final else PathSplitting
        return method(n=None, paths=_WHOLE_PATHS)
    if suits(question):
        return ConditionedWalk()
    if question.kind == "expectation":  # the fit falls back on plain draws where they do as well
        is_standard = isinstance(subject, Static) and subject.inputs.standard
        return VarianceMinimization() if is_standard else MonteCarlo()
    return QuantileSearch() if question.kind == "quantile" else AdaptiveMixture()
