"""Events of models: comparisons with a number, and their unions and intersections.

Methods see every event in one form, ``score >= target``. The score is signed so that higher is
nearer the event, and a strict comparison moves the target to the next float.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.models.scale import Scale
from dask_rare.models.scoring import Rows, score_name, scores
from dask_rare.models.subject import Fingerprint, Meter, Subject

if TYPE_CHECKING:
    from dask_rare.models.model import Model

LARGEST = float(np.finfo(float).max)


def signed(values: Floats, sign: float) -> Floats:
    """``sign * values``, with infinities made the largest floats to keep ``> inf`` impossible."""
    values = values * sign
    return np.clip(values, -LARGEST, LARGEST, out=values)


def least_score(relation: str, threshold: float) -> tuple[float, float]:
    """``(sign, target)`` such that the relation holds just when ``signed(score) >= target``."""
    sign = 1.0 if ">" in relation else -1.0
    target = min(max(sign * threshold, -LARGEST), LARGEST)
    return sign, target if "=" in relation else math.nextafter(target, math.inf)


class Static(Subject):
    """A function of the scores of one or more models on the same inputs."""

    def __init__(self, models: list[Model]) -> None:
        self.models = list({id(model): model for model in models}.values())
        self.inputs: Inputs = models[0].inputs
        self.vectorized = all(model.vectorized for model in models)
        self.width, self.names = self.inputs.size, self.inputs.names

    @abstractmethod
    def _combine(self, outputs: dict[int, Floats]) -> Floats:
        """The subject's score, from each model's own under its ``id``."""

    def score(self, points: Floats, meter: Meter) -> Floats:
        """Score points of the inputs' working space. The points are left as they were."""
        return self._score(lambda i: self.inputs.to_physical(points[i], meter.warn), points, meter)

    def score_physical(self, x: Floats, meter: Meter) -> Floats:
        """Score rows in physical units. The rows are left as they were."""
        return self._score(lambda index: x[index].copy(), x, meter)

    def _score(self, rows: Rows, points: Floats, meter: Meter) -> Floats:
        if not len(points):
            return np.empty(0)
        outputs = self._outputs(rows, len(points), meter)
        combined = self._combine(dict(zip(map(id, self.models), outputs, strict=True)))
        if meter.wants_fingerprint:
            chosen = np.unique([0, len(points) // 2, combined.argmin(), combined.argmax()])
            kept = np.array([output[chosen] for output in outputs])
            meter.keep_fingerprint({"x": rows(chosen), "score": kept})
        return combined

    def _outputs(self, rows: Rows, n: int, meter: Meter) -> list[Floats]:
        # A copy each, since a score may return a buffer that it reuses.
        models = enumerate(self.models)
        return [scores(model, rows, n, meter, paid=index > 0).copy() for index, model in models]

    def describe(self) -> dict[str, Any]:
        return {
            "inputs": self.inputs.describe(),
            "vectorized": self.vectorized,
            "on_failure": [model.on_failure for model in self.models],
        }

    def fingerprint(self) -> Fingerprint:
        inputs = self.inputs
        if not inputs.standard:
            x = inputs.draw(3, np.random.Generator(np.random.PCG64(0)))
            return {"inputs' sampler": x, "inputs' log-density": inputs.logpdf(x)}
        wiggle = np.sin(np.arange(1.0, inputs.dim + 1))
        points = np.array([-4.0, -1.0, 0.0, 1.0, 4.0])[:, None] + 0.5 * wiggle
        return {"law of the inputs": inputs.to_physical(points, unheard).T}

    def recheck(self, evidence: Fingerprint, meter: Meter) -> Fingerprint:
        x = evidence["x"]
        return {"score": np.array(self._outputs(lambda index: x[index].copy(), len(x), meter))}


class Output(Static):
    """A model's own score, whose mean `expectation` estimates."""

    kind = "expectation"

    def __init__(self, model: Model) -> None:
        super().__init__([model])

    def _combine(self, outputs: dict[int, Floats]) -> Floats:
        return outputs[id(self.models[0])]

    def title(self) -> str:
        return score_name(self.models[0])


class Event(Static):
    """A set of inputs. Make one by comparing a `Model` with a number; combine with | and &."""

    #: The event is ``score >= target``.
    target: float
    #: ``sign * score`` is in the user's own units.
    sign: float = 1.0

    @abstractmethod
    def comparisons(self) -> list[Comparison]:
        """The comparisons that the event is made of, from left to right."""

    @abstractmethod
    def _margin(self, outputs: dict[int, Floats], scales: Iterator[Scale]) -> Floats:
        """A score on the scale of log-probabilities that is at least 0 just inside the event."""

    @abstractmethod
    def _formula(self, labels: dict[int, str]) -> str: ...

    def __or__(self, other: Event) -> Event:
        return Combination("|", self, other)

    def __and__(self, other: Event) -> Event:
        return Combination("&", self, other)

    def __bool__(self) -> bool:
        raise TypeError(
            "An event is neither true nor false. Combine events with | and &, in parentheses: "
            "write (model > a) & (model < b) for a < model < b."
        )

    def formula(self) -> str:
        if len(self.models) == 1:
            return self._formula({id(self.models[0]): "score"})
        return self._formula({id(m): f"score{i}" for i, m in enumerate(self.models, start=1)})

    def title(self) -> str:
        names = {id(model): score_name(model) for model in self.models}
        return self._formula(names) if len({*names.values()}) == len(names) else self.formula()

    def describe(self) -> dict[str, Any]:
        return {"event": self.formula(), **super().describe()}

    def __repr__(self) -> str:
        return f"Event({self.formula()})"


class Comparison(Event):
    """``model <relation> threshold``."""

    def __init__(self, model: Model, relation: str, threshold: float) -> None:
        super().__init__([model])
        self.model, self.relation, self.threshold = model, relation, threshold
        self.sign, self.target = least_score(relation, threshold)

    def comparisons(self) -> list[Comparison]:
        return [self]

    def view(self, view: float) -> Event:
        """The event that the signed score is at least ``view``."""
        return Comparison(self.model, ">=" if self.sign > 0 else "<=", self.sign * view)

    def _combine(self, outputs: dict[int, Floats]) -> Floats:
        values = signed(outputs[id(self.model)], self.sign)
        if self.model.on_failure != "raise":
            values[np.isnan(values)] = np.inf if self.model.on_failure == "event" else -np.inf
        return values

    def _margin(self, outputs: dict[int, Floats], scales: Iterator[Scale]) -> Floats:
        return next(scales, Scale()).margin(self._combine(outputs), self.target)

    def _formula(self, labels: dict[int, str]) -> str:
        return f"{labels[id(self.model)]} {self.relation} {self.threshold!r}"


class Combination(Event):
    """A union or an intersection. ``scales`` maps each comparison's score to a common scale."""

    target = 0.0

    def __init__(self, operator: str, *parts: Event, scales: tuple[Scale, ...] = ()) -> None:
        for part in parts:
            if not isinstance(part, Event):
                raise TypeError(
                    f"{operator} combines events of models, not {type(part).__name__}. "
                    f"Put each comparison in parentheses: (a > 1) {operator} (b < 2)."
                )
        if not all(part.inputs.same_as(parts[0].inputs) for part in parts[1:]):
            raise ValueError("Events can be combined only if their models have the same inputs.")
        super().__init__([model for part in parts for model in part.models])
        self.operator, self.scales = operator, scales
        self.parts: list[Event] = []
        for part in parts:
            alike = isinstance(part, Combination) and part.operator == operator
            self.parts += part.parts if isinstance(part, Combination) and alike else [part]

    def comparisons(self) -> list[Comparison]:
        return [comparison for part in self.parts for comparison in part.comparisons()]

    def view(self, view: int | tuple[Scale, ...]) -> Event:
        """One comparison, by its index; or the whole event with the given scales."""
        if isinstance(view, int):
            return _Part(self, view)
        return Combination(self.operator, *self.parts, scales=view)

    def _combine(self, outputs: dict[int, Floats]) -> Floats:
        return self._margin(outputs, iter(self.scales))

    def _margin(self, outputs: dict[int, Floats], scales: Iterator[Scale]) -> Floats:
        margins = np.array([part._margin(outputs, scales) for part in self.parts])
        if self.operator == "|":
            return margins.max(axis=0)
        shortfall = np.minimum(margins, 0.0).sum(axis=0)
        return np.where(shortfall < 0, shortfall, margins.min(axis=0))

    def _formula(self, labels: dict[int, str]) -> str:
        return f" {self.operator} ".join(f"({part._formula(labels)})" for part in self.parts)


class _Part(Comparison):
    """One comparison of a combination. All models are scored, so calls count as for the whole."""

    def __init__(self, whole: Combination, index: int) -> None:
        part = whole.comparisons()[index]
        super().__init__(part.model, part.relation, part.threshold)
        self.models, self.vectorized = whole.models, whole.vectorized
