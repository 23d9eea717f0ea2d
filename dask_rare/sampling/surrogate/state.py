"""What a run of the surrogate method knows, and how calls add to it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dask_rare.arrays import Floats
from dask_rare.engine.run import Run
from dask_rare.engine.task import Task
from dask_rare.records import record
from dask_rare.results.curve import TailCurve
from dask_rare.results.estimates import Bound, Estimate
from dask_rare.results.sample import Sample
from dask_rare.sampling.design_points.state import ModeSearch


@record("surrogate_calls")
@dataclass(frozen=True)
class Calls:
    """Points of standard normal space, with each comparison's signed score and the event's own."""

    points: Floats
    parts: Floats
    scores: Floats

    @classmethod
    def none(cls, event: Any) -> "Calls":
        parts = len(event.comparisons())
        return cls(np.empty((0, event.inputs.dim)), np.empty((0, parts)), np.empty(0))

    @classmethod
    def of(cls, event: Any, points: Floats, outputs: Floats) -> "Calls":
        return cls(points, event.scores_of_parts(outputs), event.combine(outputs))

    @classmethod
    def made(cls, run: Run, points: Floats) -> "Calls":
        """From one wave of calls."""
        return cls.of(run.subject, points, outputs_at(run, points))

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Any) -> "Calls":
        return Calls(*(np.ascontiguousarray(x[rows]) for x in vars(self).values()))

    def __add__(self, other: "Calls") -> "Calls":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Calls(*map(np.concatenate, pairs))


def outputs_at(run: Run, points: Floats) -> Floats:
    """The models' outputs, from one wave of calls."""
    return np.concatenate(run.collect(_outputs, run.sizes(*points.shape), points))


def _outputs(task: Task, points: Floats) -> Floats:
    return task.outputs(points[task.start : task.start + task.size])


@record("surrogate")
@dataclass(frozen=True)
class SurrogateState:
    """The calls that ``taught`` the surrogate, and wide ones ``held`` out to test it.

    ``levels`` are the comparisons' targets; for a quantile, the guess at it. A *stage* learns in
    rounds of ``batch`` calls, and ends with a correcting round once ``stage`` calls are spent. That
    gives ``found``, or for a quantile ``curve``. A ``misfit`` says why the surrogate cannot serve.
    """

    taught: Calls
    held: Calls
    levels: Floats
    search: ModeSearch
    parameters: tuple[Floats, ...] = ()
    stage: int = 0
    batch: int = 0
    is_corrected: bool = False
    misfit: str = ""
    doubt: float = np.inf  # the share of the value that the last fit expected to get wrong
    log_guess: float = -np.inf
    found: Estimate = field(default_factory=Bound)
    curve: TailCurve | None = None
    sample: Sample | None = None
    rounds: tuple[dict[str, Any], ...] = ()
    details: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    terms: Sample | None = None

    def after(self, draws: int, **changes: Any) -> "SurrogateState":
        """The state after a round of so many calls."""
        entry = {"round": len(self.rounds) + 1, "draws": draws, "counted": False}
        return replace(self, rounds=(*self.rounds, entry), **changes)
