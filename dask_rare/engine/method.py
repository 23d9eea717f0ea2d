"""What a method is: frozen settings, and three functions that the run loop calls."""

import dataclasses
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Goal, Run
from dask_rare.models.subject import Question
from dask_rare.results.answers import Answers
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Estimate
from dask_rare.results.paths import Paths
from dask_rare.results.sample import Sample
from dask_rare.stats.diagnoses import Diagnosis


@dataclass(frozen=True)
class Summary:
    """What a state shows so far.

    ``settled`` says that the method has done what its settings ask. The run then ends, unless the
    event was seen and ``rel_error`` is not yet met: then ``step`` is called again, and adds work.
    An ``obstacle`` is a clause that says why more work cannot help, and ends a settled run anyway.
    ``both_ways`` is the value with every failed point counted out of the event, and then in.
    ``log_guess`` is a rough log-probability from before there is an estimate. No result shows it.
    The result's ``answers`` come from the sample, or from signed ``terms`` that stand in for it,
    and from any ``design_points`` that a search found; unless the method gives them itself.
    """

    estimate: Estimate
    settled: bool
    levels: tuple[dict[str, Any], ...] = ()
    sample: Sample | None = None
    warnings: tuple[str | Diagnosis, ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    curve: TailCurve | None = None
    paths: Paths | None = None
    obstacle: str = ""
    both_ways: tuple[float, float] | None = None
    log_guess: float = -math.inf
    design_points: Floats | None = None
    terms: Sample | None = None
    answers: Answers | None = None


class Choice(ABC):
    """What a user passes as ``method``: a frozen dataclass of settings."""

    #: Whether `models.repeatable` may spend a few calls first. Not so where the user sets the size.
    checks_score: ClassVar[bool] = False

    #: Whether it moves towards the points that it finds in the event.
    searches: ClassVar[bool] = True

    #: Whether its sample of an event has marks and families, which a mean given the event needs.
    marks_sample: ClassVar[bool] = False

    @classmethod
    @abstractmethod
    def fits(cls, question: Question) -> bool:
        """Whether this kind of method can answer the question."""

    @abstractmethod
    def resolve(self, question: Question) -> "Method":
        """The method that does the work."""

    def aim(self, goal: Goal) -> Goal:
        """The goal, with any default of the method's own filled in."""
        return goal

    def describe(self) -> dict[str, Any]:
        """The settings as JSON. A checkpoint with different ones is refused, by key."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {setting.name: describe(getattr(self, setting.name)) for setting in fields}

    def _normalise(self, **settings: Any) -> None:
        """Replace settings by their checked values, from ``__post_init__``."""
        for name, value in settings.items():
            object.__setattr__(self, name, value)


class Method(Choice):
    """Settings that can be run. A state is a record (see `dask_rare.records`), never mutated."""

    def resolve(self, question: Question) -> "Method":
        return self

    @abstractmethod
    def start(self, run: Run) -> Any:
        """The first state. Refuse bad settings here; call no model and draw no random numbers."""

    @abstractmethod
    def step(self, run: Run, state: Any) -> Any:
        """The state after a bounded piece of work, such as a level. Checkpoints fall between."""

    @abstractmethod
    def summarise(self, run: Run, state: Any) -> Summary:
        """What any state shows, the first one too. Cheap: no tasks and no random numbers."""


def describe(value: Any) -> Any:
    """A setting as JSON that is the same in every process."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, tuple | list):
        return [describe(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if hasattr(value, "describe"):
        return value.describe()
    return getattr(value, "__name__", type(value).__name__)
