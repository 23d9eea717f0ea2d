"""The default method, which hands each kind of question to what does best on it."""

from dataclasses import dataclass, replace

from dask_rare.engine.method import Choice, Method
from dask_rare.engine.run import Goal
from dask_rare.methods import extremes, importance, mixture, processes
from dask_rare.models.events import Static
from dask_rare.models.subject import Question

DEFAULT_REL_ERROR = 0.02


@dataclass(frozen=True)
class Auto(Choice):
    """Choose a method and its settings from the problem and the budget.

    Given only ``max_calls`` it spends that for the smallest error. Otherwise it aims at
    ``rel_error``, which is 2% unless given. ``result.details`` says what it chose, and why.
    """

    @classmethod
    def fits(cls, question: Question) -> bool:
        return _automatic(question) is not None

    def resolve(self, question: Question) -> Method:
        method = _automatic(question)
        assert method is not None
        return method.resolve(question)

    def aim(self, goal: Goal) -> Goal:
        if goal.rel_error or goal.max_calls:
            return goal
        return replace(goal, rel_error=DEFAULT_REL_ERROR)


def _automatic(question: Question) -> Method | None:
    if not isinstance(question.subject, Static):
        return processes.automatic(question)
    family = {"probability": mixture, "quantile": extremes, "expectation": importance}
    return family[question.kind].automatic(question)
