"""Score points with the models of an event, and account for the calls that fail."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from dask_rare.arrays import Array, Floats
from dask_rare.errors import ModelError
from dask_rare.models.inputs import Inputs
from dask_rare.models.inputs.base import unheard
from dask_rare.models.inputs.union import united
from dask_rare.models.scoring import Request, Rows, always, never, score_name, solvers_of
from dask_rare.models.subject import Fingerprint, Meter, Subject

if TYPE_CHECKING:
    from dask_rare.models.model import Model

_RECHECKS = 4  # so that a flaky solver seldom fails them all by chance, even with one point


class Static(Subject):
    """A function of the outputs of one or more models, whose inputs have one joint law."""

    def __init__(self, models: list[Model]) -> None:
        self.models = list({id(model): model for model in models}.values())
        self.inputs: Inputs = united([model.inputs for model in self.models])
        self.solvers = solvers_of(self.models, self.inputs)
        self.vectorized = all(model.vectorized for model in models)
        self.is_costly = any(model.is_costly for model in models)
        self.width, self.names = self.inputs.size, self.inputs.names

    @abstractmethod
    def combine(self, outputs: Floats) -> Floats:
        """The subject's score, from a column of `outputs` for each of ``models``."""

    def score(self, points: Floats, meter: Meter) -> Floats:
        """Score points of the inputs' working space. The points are left as they were."""
        return self.combine(self.outputs(points, meter))

    def score_physical(self, x: Floats, meter: Meter) -> Floats:
        """Score rows in physical units. The rows are left as they were."""
        return self.combine(self.outputs_physical(x, meter))

    def outputs_physical(self, x: Floats, meter: Meter) -> Floats:
        """`outputs` at rows in physical units."""
        return self._outputs(lambda index: x[index].copy(), len(x), None, meter)

    def outputs(self, points: Floats, meter: Meter) -> Floats:
        """What each of ``models`` gives at points of the working space; NaN where it failed."""

        def rows(index: Any) -> Floats:
            return self.inputs.to_physical(points[index], meter.warn)

        return self._outputs(rows, len(points), points if self.inputs.standard else None, meter)

    def _outputs(self, rows: Rows, n: int, normals: Floats | None, meter: Meter) -> Floats:
        if not n:
            return np.empty((0, len(self.models)))
        outputs = self.call(rows, n, meter, partial(_is_negligible, normals, meter.negligible))
        if np.isnan(outputs).any():
            self._account_for_failures(outputs, rows, normals, meter)
        if meter.wants_fingerprint and len(sound := np.flatnonzero(~np.isnan(outputs).any(axis=1))):
            scores = self.combine(outputs)[sound]
            chosen = sound[np.unique([0, len(sound) // 2, scores.argmin(), scores.argmax()])]
            meter.keep_fingerprint({"x": rows(chosen), "score": outputs[chosen].T.copy()})
        return outputs

    def call(self, rows: Rows, n: int, meter: Meter, excused: Any = always, **how: bool) -> Floats:
        """Call each function once a row. ``excused`` rows may fail, whatever ``on_failure``."""
        outputs = np.empty((n, len(self.models)), order="F")
        for index, solver in enumerate(self.solvers):
            may_fail = excused if solver.model.on_failure == "raise" else always
            values = meter.evaluate(
                Request(index, solver.rows(rows), n, may_fail, not index, **how)
            )
            if len(self.solvers) == 1:
                return values
            outputs[:, solver.places] = values
        return outputs

    def _failed(self, outputs: Floats, on_failure: str) -> Array:
        theirs = [model.on_failure == on_failure for model in self.models]
        return np.flatnonzero(np.isnan(outputs[:, theirs]).any(axis=1))

    def _account_for_failures(
        self, outputs: Floats, rows: Rows, normals: Floats | None, meter: Meter
    ) -> None:
        """Count the failures. A passing one that would draw a search to it is mended in place."""
        failures = meter.failures
        failures.count += int(np.isnan(outputs).any(axis=1).sum())
        if len(far := self._failed(outputs, "raise")) and normals is not None:
            failures.excuse(normals[far])
        if len(hits := self._failed(outputs, "event")) and meter.may_confirm(len(hits)):
            again = self.call(lambda index: rows(hits[index]), len(hits), meter)
            passed = ~np.isnan(again).any(axis=1)
            outputs[hits[passed]] = again[passed]
            failures.passing += int(passed.sum())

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
        """A failed point says nothing of the model, whether it failed then or fails now."""
        scores = evidence["score"].copy()
        if len(sound := np.flatnonzero(~np.isnan(scores).any(axis=0))):
            x = evidence["x"][sound]
            how = {"recalls": False, "records": False}
            now = rechecked(lambda: self.call(lambda i: x[i].copy(), len(x), meter, **how), meter).T
            scores[:, sound] = np.where(np.isnan(now), scores[:, sound], now)
        return {"score": scores}


def rechecked(call: Callable[[], Floats], meter: Meter) -> Floats:
    """The outputs at the points by which a model is recognised, of which some must succeed."""
    for _ in range(_RECHECKS):
        if not np.isnan(outputs := call()).all():
            return outputs
    raise ModelError(
        f"The score now fails at every point by which it is recognised: it {meter.last_error}"
        "\nMend it, or give Model retries, and run again. Nothing was changed."
    )


def _is_negligible(normals: Floats | None, negligible: float, rows: Array) -> Array:
    """Whether each point lies in a half-space u_i > c, or u_i < -c, too rare to matter."""
    if normals is None:
        return never(rows)
    return special.log_ndtr(-np.abs(normals[rows]).max(axis=1)) < negligible


class Output(Static):
    """A model's own score, whose mean `expectation` estimates."""

    kind = "expectation"

    def __init__(self, model: Model) -> None:
        super().__init__([model])

    def combine(self, outputs: Floats) -> Floats:
        return outputs[:, 0]

    def title(self) -> str:
        return score_name(self.models[0])

    def view(self, view: tuple[float, float]) -> Outlying:
        return Outlying(self.models[0], *view)


class Outlying(Static):
    """The event that a model's score lies further than ``gap`` from ``centre``, either way."""

    def __init__(self, model: Model, centre: float, gap: float) -> None:
        super().__init__([model])
        self.centre, self.target = centre, np.nextafter(gap + 1e-12 * abs(centre), np.inf)

    def combine(self, outputs: Floats) -> Floats:
        return np.nan_to_num(np.abs(outputs[:, 0] - self.centre), nan=-np.inf)

    def title(self) -> str:
        return score_name(self.models[0])
