"""What the engine needs of anything that it scores, and the questions asked about it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, NoReturn, Protocol

from dask_rare.arrays import Array, Floats
from dask_rare.models.failures import Failures
from dask_rare.models.scoring import Request

#: Arguments and outputs of the user's code, by which a resumed run notices that it has changed.
Fingerprint = dict[str, Array]
FINGERPRINT_VALUES = 256  # in a fingerprint's states: few enough to lie in a checkpoint's manifest


class Meter(Protocol):
    """Where a subject accounts for its work. The engine gives one to each task."""

    failures: Failures
    wants_fingerprint: bool
    #: The log-probability of a region so rare that a failure in it need not stop the run.
    negligible: float
    #: What the score did when it last failed.
    last_error: str

    def evaluate(self, request: Request) -> Floats:
        """Call a model's score, and charge for it. A row that failed, and may, is NaN."""

    def may_confirm(self, points: int) -> bool:
        """Whether to call once more at failed points before they count in the event."""

    def charge(self, calls: int) -> None:
        """Announce model calls before making them. Raises if the budget does not allow them."""

    def warn(self, message: str) -> None:
        """Add a sentence to the result's warnings; equal sentences count once."""

    def keep_fingerprint(self, evidence: Fingerprint) -> None:
        """Keep a few arguments and outputs of the user's code, to check it on resuming."""


class Subject(ABC):
    """Something random that tasks score: an event, or a model's output."""

    #: "probability" for an argument of `estimate`, and "expectation" for one of `expectation`.
    kind: str = "probability"
    #: Whether the user's code takes many points at once.
    vectorized: bool = True
    #: Whether the engine keeps children, a log or a watch for its calls.
    is_costly: bool = False
    #: The columns of a sample of the event, and their names.
    width: int = 0
    names: tuple[str, ...] | None = None

    @abstractmethod
    def describe(self) -> dict[str, Any]:
        """The settings, as JSON. A checkpoint with different ones is refused, by key."""

    @abstractmethod
    def fingerprint(self) -> Fingerprint:
        """Numbers that characterise the subject and cost no model call, keyed by what they show."""

    @abstractmethod
    def recheck(self, evidence: Fingerprint, meter: Meter) -> Fingerprint:
        """Compute the outputs in ``evidence`` again, under the same keys."""

    def title(self) -> str:
        """A few words by which a user knows this subject among other runs."""
        return str(self.describe().get("event", type(self).__name__))

    def view(self, view: Any) -> "Subject":
        """The variant of this subject that a method asked for with ``Run.viewing``."""
        raise NotImplementedError


class Standalone(Subject):
    """A subject that does not combine with | or &, and that is neither true nor false."""

    #: What the error says to write instead.
    _no_combining: str

    def __or__(self, other: Any) -> NoReturn:
        raise TypeError(self._no_combining)

    __and__ = __or__

    def __invert__(self) -> NoReturn:
        raise TypeError("~ takes only an event of a Model.")

    def __bool__(self) -> bool:
        raise TypeError("An event is neither true nor false. Pass it to estimate.")

    def __repr__(self) -> str:
        return f"{'Event' if self.kind == 'probability' else 'Mean'}({self.title()})"


@dataclass(frozen=True)
class Question:
    """What is to be estimated. For a quantile, the score is signed so that the tail is upper."""

    kind: Literal["probability", "quantile", "expectation"]
    subject: Subject
    probability: float | None = None

    @property
    def is_conditional(self) -> bool:
        """Whether a mean given an event is wanted. Methods see only the event's probability."""
        return getattr(self.subject, "averaged", None) is not None

    def title(self) -> str:
        if self.is_conditional:
            return f"E[{self.subject.title()}]"
        if self.kind == "quantile":
            return f"Quantile at a tail of {self.probability:g}"
        return f"{'P' if self.kind == 'probability' else 'E'}[{self.subject.title()}]"

    def describe(self) -> dict[str, Any]:
        return {"question": self.kind, "probability": self.probability, **self.subject.describe()}
