"""Events of models: comparisons, and their unions, intersections and complements.

Methods see every event in one form, ``score >= target``. The score is signed so that higher is
nearer the event, and a strict comparison moves the target to the next float. It is infinite just
where a failed call decides the outcome: +inf if that counts in the event, and -inf if out.
"""

from __future__ import annotations

import copy
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare import checks
from dask_rare.arrays import Floats
from dask_rare.models.scale import Scale
from dask_rare.models.scoring import score_name
from dask_rare.models.static import Static

if TYPE_CHECKING:
    from dask_rare.models.model import Model

LARGEST = float(np.finfo(float).max)
_OPPOSITE = {">": "<=", ">=": "<", "<": ">=", "<=": ">"}

#: Each model's output, under its ``id``.
Columns = dict[int, Floats]


def signed(values: Floats, sign: float) -> Floats:
    """``sign * values``, with infinities made the largest floats to keep ``> inf`` impossible."""
    values = values * sign
    return values.clip(-LARGEST, LARGEST, out=values)


def least_score(relation: str, threshold: float) -> tuple[float, float]:
    """``(sign, target)`` such that the relation holds just when ``signed(score) >= target``."""
    sign = 1.0 if ">" in relation else -1.0
    target = min(max(sign * threshold, -LARGEST), LARGEST)
    return sign, target if "=" in relation else math.nextafter(target, math.inf)


class Event(Static):
    """A set of inputs. Make one by comparing a `Model`; combine with |, & and ~."""

    #: The event is ``score >= target``.
    target: float
    #: ``sign * score`` is in the user's own units.
    sign: float = 1.0
    #: The model whose mean given the event is wanted, if any.
    averaged: Model | None = None

    @abstractmethod
    def comparisons(self) -> list[Comparison]:
        """The comparisons that the event is made of, from left to right."""

    @abstractmethod
    def __invert__(self) -> Event:
        """The complement. ``on_failure`` still speaks of the event that is estimated."""

    @abstractmethod
    def _margin(self, columns: Columns, scales: Iterator[Scale], failed: float | None) -> Floats:
        """A score on the scale of log-probabilities that is at least 0 just inside the event.

        A comparison whose model failed scores ``failed``, or by default as ``on_failure`` says.
        """

    @abstractmethod
    def _formula(self, labels: dict[int, str]) -> str: ...

    def _columns(self, outputs: Floats) -> Columns:
        return dict(zip(map(id, self.models), outputs.T, strict=True))

    def scores_of_parts(self, outputs: Floats) -> Floats:
        """The signed score of each comparison; NaN at a failure that ``on_failure`` left open."""
        columns, parts = self._columns(outputs), self.comparisons()
        scores = np.column_stack([part._score(columns, None) for part in parts])
        is_open = [part.model.on_failure == "raise" for part in parts]
        return np.where(np.isinf(scores) & is_open, np.nan, scores)

    def averaging(self, model: Model) -> Event:
        """The same event, with ``model`` scored at every point too."""
        event = copy.copy(self)
        Static.__init__(event, [*self.models, model])
        event.averaged = model
        return event

    def marks(self, outputs: Floats) -> Floats:
        """What a sample keeps: each comparison's score less its target, and the averaged output."""
        columns = self._columns(outputs)
        with np.errstate(over="ignore", invalid="ignore"):
            found = [part._score(columns, None) - part.target for part in self.comparisons()]
        averaged = [] if self.averaged is None else [columns[id(self.averaged)]]
        return np.column_stack(found + averaged)

    @property
    def mark_width(self) -> int:
        """The columns of `marks`."""
        return len(self.comparisons()) + (self.averaged is not None)

    def rule(self, numbers: Iterator[int] | None = None) -> Any:
        """A comparison's place in `comparisons`; or how many must happen of which such rules."""
        return next(numbers or itertools.count())

    def __or__(self, other: Event) -> Event:
        return Combination("|", self, other)

    def __and__(self, other: Event) -> Event:
        return Combination("&", self, other)

    def __bool__(self) -> bool:
        raise TypeError(
            "An event is neither true nor false. Combine events with |, & and ~, in parentheses: "
            "write (model > a) & (model < b) for a < model < b."
        )

    def _numbered(self) -> dict[int, str]:
        wholes = list(dict.fromkeys(id(model.whole) for model in self.models))
        labels = {}
        for model in self.models:
            number = wholes.index(id(model.whole)) + 1 if len(wholes) > 1 else ""
            labels[id(model)] = f"score{number}" + f"[{model.output!r}]" * (
                model is not model.whole
            )
        return labels

    def _named(self) -> dict[int, str]:
        names = {id(model): score_name(model) for model in self.models}
        return names if len({*names.values()}) == len(names) else self._numbered()

    def _spelled(self, labels: dict[int, str]) -> str:
        mean = "" if self.averaged is None else f"{labels[id(self.averaged)]} given "
        return mean + self._formula(labels)

    def formula(self) -> str:
        return self._spelled(self._numbered())

    def title(self) -> str:
        return self._spelled(self._named())

    def titles_of_parts(self) -> tuple[str, ...]:
        """The title of each comparison of a combined event; none for a single comparison."""
        parts, labels = self.comparisons(), self._named()
        return tuple(part._formula(labels) for part in parts) if len(parts) > 1 else ()

    def describe(self) -> dict[str, Any]:
        return {"event": self.formula(), **super().describe()}

    def __repr__(self) -> str:
        return f"Event({self.formula()})"


class Comparison(Event):
    """``model <relation> threshold``; or with an ``other`` model, the same of their difference."""

    def __init__(
        self, model: Model, relation: str, threshold: float, other: Model | None = None
    ) -> None:
        super().__init__([model] if other is None else [model, other])
        self.model, self.relation, self.threshold, self.other = model, relation, threshold, other
        self.sign, self.target = least_score(relation, threshold)

    def comparisons(self) -> list[Comparison]:
        return [self]

    def __invert__(self) -> Event:
        return Comparison(self.model, _OPPOSITE[self.relation], self.threshold, self.other)

    def view(self, view: float) -> Event:
        """The event that the signed score is at least ``view``."""
        return Comparison(self.model, ">=" if self.sign > 0 else "<=", self.sign * view, self.other)

    def combine(self, outputs: Floats) -> Floats:
        return self._score(self._columns(outputs), None)

    def _score(self, columns: Columns, failed: float | None) -> Floats:
        values = columns[id(self.model)]
        if self.other is not None:
            with np.errstate(invalid="ignore", over="ignore"):  # equal infinities tie
                others = columns[id(self.other)]
                values = np.where(values == others, 0.0, values - others)
        values = signed(values, self.sign)
        if (unknown := np.isnan(values)).any():
            values[unknown] = -np.inf if failed is None else failed
            for model in (self.model, self.other):
                if failed is None and model is not None and model.on_failure == "event":
                    values[np.isnan(columns[id(model)])] = np.inf
        return values

    def _margin(self, columns: Columns, scales: Iterator[Scale], failed: float | None) -> Floats:
        return next(scales, Scale()).margin(self._score(columns, failed), self.target)

    def _formula(self, labels: dict[int, str]) -> str:
        right = repr(self.threshold)
        if self.other is not None:
            right = labels[id(self.other)] + f" + {right}" * bool(self.threshold)
        return f"{labels[id(self.model)]} {self.relation} {right}"


class Combination(Event):
    """A union "|", an intersection "&", or with a number for ``operator``, at least so many parts.

    ``scales`` maps each comparison's score to a common scale.
    """

    target = 0.0

    def __init__(self, operator: str | int, *parts: Event, scales: tuple[Scale, ...] = ()) -> None:
        for part in parts:
            if not isinstance(part, Event):
                raise TypeError(
                    f"{operator} combines events of models, not {type(part).__name__}. "
                    f"Put each comparison in parentheses: (a > 1) {operator} (b < 2)."
                )
        self.operator, self.scales = operator, scales
        self.parts: list[Event] = []
        for part in parts:
            alike = operator in ("|", "&") and getattr(part, "operator", None) == operator
            self.parts += part.parts if isinstance(part, Combination) and alike else [part]
        super().__init__([model for part in parts for model in part.models])
        #: How many of the parts must happen.
        self.least = int({"|": 1, "&": len(self.parts)}.get(str(operator), operator))

    def comparisons(self) -> list[Comparison]:
        return [comparison for part in self.parts for comparison in part.comparisons()]

    def rule(self, numbers: Iterator[int] | None = None) -> Any:
        numbers = numbers or itertools.count()
        return self.least, [part.rule(numbers) for part in self.parts]

    def __invert__(self) -> Event:
        return at_least(len(self.parts) - self.least + 1, [~part for part in self.parts])

    def view(self, view: int | tuple[Scale, ...]) -> Event:
        """One comparison, by its index; or the whole event with the given scales."""
        if isinstance(view, int):
            return _Part(self, view)
        scaled = copy.copy(self)
        scaled.scales = view
        return scaled

    def combine(self, outputs: Floats) -> Floats:
        margins = self._margin(self._columns(outputs), iter(self.scales), None)
        if len(rows := np.flatnonzero(np.isnan(outputs).any(axis=1))):
            columns = self._columns(outputs[rows])
            out, inside = (self._margin(columns, iter(()), x) >= 0 for x in (-np.inf, np.inf))
            decided = rows[inside & ~out]
            margins[decided] = np.where(margins[decided] >= 0, np.inf, -np.inf)
        return margins

    def _margin(self, columns: Columns, scales: Iterator[Scale], failed: float | None) -> Floats:
        margins = np.array([part._margin(columns, scales, failed) for part in self.parts])
        if self.least == 1:
            return margins.max(axis=0)
        if self.least < len(margins):  # the parts that are nearest to happening
            margins = np.sort(margins, axis=0)[-self.least :]
        shortfall = np.minimum(margins, 0.0).sum(axis=0)
        return np.where(shortfall < 0, shortfall, margins.min(axis=0))

    def _formula(self, labels: dict[int, str]) -> str:
        formulas = [part._formula(labels) for part in self.parts]
        if isinstance(self.operator, int):
            return f"at_least({self.least}, [{', '.join(formulas)}])"
        return f" {self.operator} ".join(f"({formula})" for formula in formulas)


class _Part(Comparison):
    """One comparison of a combination. All models are scored, so calls count as for the whole."""

    def __init__(self, whole: Combination, index: int) -> None:
        vars(self).update(vars(whole.comparisons()[index]))
        Static.__init__(self, whole.models)


def at_least(k: int, events: Iterable[Event]) -> Event:
    """The event that ``k`` or more of ``events`` happen, as in a k-out-of-n system.

    Parameters
    ----------
    k : int
        From 1, which is their union, to their number, which is their intersection.
    events : iterable of events
        Comparisons of models, or combinations of those.

    Returns
    -------
    event
        To pass to `estimate`, or to combine further.

    Examples
    --------
    >>> import dask_rare as dr
    >>> bolts = dr.Model(lambda x: x, 3)
    >>> dr.at_least(2, [bolts[i] > 3 for i in range(3)])
    Event(at_least(2, [score[0] > 3.0, score[1] > 3.0, score[2] > 3.0]))
    """
    parts = list(events) if isinstance(events, Iterable) else None
    if parts is None or not all(isinstance(part, Event) for part in parts):
        raise TypeError("events must be a list of events of models, such as [a > 1, b < 2]")
    if (k := checks.whole("k", k)) > len(parts):
        raise ValueError(f"k is {k}, but there are only {len(parts)} events")
    if len(parts) == 1:
        return parts[0]
    return Combination({1: "|", len(parts): "&"}.get(k, k), *parts)
