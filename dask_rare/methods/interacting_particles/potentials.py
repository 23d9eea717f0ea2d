"""Block functions that turn a potential into each particle's resampling weight, ``chance``.

That is its weight times ``exp(potential)``. The weight holds ``exp(-potential)`` from the last
selection, so only growth since then counts. A block reports the logarithms of the sums of its
resampling weights and of their squares, and of the probability of not having stopped.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dask_rare.arrays import Array, Floats
from dask_rare.engine.resampling import log_total
from dask_rare.engine.task import Block, Task
from dask_rare.methods.interacting_particles import strengths, tuning
from dask_rare.methods.interacting_particles.strengths import Tilt
from dask_rare.models.process_events import checked, refuse
from dask_rare.sampling.particles.propagation import LOST, PASSED, RUNNING, append_columns


@dataclass(frozen=True)
class Values:
    """A sample of a block's live particles, and its total weight before and after the stage."""

    values: Floats
    log_weights: Floats
    log_before: float
    log_after: float


@dataclass(frozen=True)
class Ranks:
    """The default potential at one time: ``strength`` times a map through the ``knots``."""

    knots: tuple[Floats, Floats]
    strength: float
    keeps_history: bool
    log_alive: float


def rank(tilt: Tilt, stage: int, n: int, parts: list[Values]) -> Ranks:
    """The map to normal scores, among the particles that have not stopped."""
    before, after = np.logaddexp.reduce([(part.log_before, part.log_after) for part in parts])
    log_alive = (tilt.log_alive if stage else 0.0) + float(after - before)
    shares = np.concatenate([part.log_weights for part in parts]) - math.log(n) - log_alive
    knots = strengths.normal_scores(np.concatenate([part.values for part in parts]), shares)
    return Ranks(knots, tilt.strengths[stage], not tilt.tuned, log_alive)


def measure(tilt: Tilt, stage: int, task: Task, fields: dict[str, Array]) -> Any:
    """Set each live particle's ``value``. A lone block can rank them too, which saves a pass."""
    event, (rows,) = task.subject, (fields["fate"] == PASSED).nonzero()
    x, t = event.typed(fields["x"].take(rows, axis=0)), fields["t"][rows]
    values, weights = np.zeros(task.size), fields["weight"]
    values[rows] = event.importance(x, t) if tilt.guided else event.score(x, t)
    if tilt.coefficients is not None:
        features = np.nan_to_num(np.column_stack([fields["x"], values]))
        values = np.clip(features, -1e100, 1e100) @ tilt.coefficients[stage]
    elif tilt.fits_importance:
        append_columns(fields, "features", np.column_stack([fields["x"], values]))
    fields["value"] = values
    few = rows[:: max(task.total // tuning.MOST_GATHERED, 1)]
    log_weights = weights[few] + math.log(max(len(rows), 1) / max(len(few), 1))
    part = Values(values[few], log_weights, log_total(weights), log_total(weights[rows]))
    if task.size < task.total or not len(rows) or (fields["fate"] == RUNNING).any():
        return part
    return _apply(rank(tilt, stage, task.total, [part]), fields)


def apply_ranks(task: Task, block: Block, ranks: Ranks) -> Block:
    fields = dict(block.fields)
    return Block(_apply(ranks, fields), **fields)


def _apply(ranks: Ranks, fields: dict[str, Array]) -> tuple[float, ...]:
    values, normals = ranks.knots
    normal = np.interp(fields.pop("value") / 2, values / 2, normals)  # halved, not to overflow
    if ranks.keeps_history:
        append_columns(fields, "history", normal)
    return *_set_resampling_weights(fields, ranks.strength * normal), ranks.log_alive


def apply_potential(potential: Any, task: Task, fields: dict[str, Array]) -> tuple[float, ...]:
    values, (rows,) = np.zeros(task.size), (fields["fate"] == PASSED).nonzero()
    x, t = task.subject.typed(fields["x"].take(rows, axis=0)), fields["t"][rows]
    values[rows] = checked("potential", potential, x, t)
    refuse("potential", "an infinite number", np.isinf(values[rows]), x, t)
    return *_set_resampling_weights(fields, values), 0.0


def _set_resampling_weights(fields: dict[str, Array], potential: Floats) -> tuple[float, float]:
    fields["weight"] = np.where(fields["fate"] == LOST, -np.inf, fields["weight"])
    chance = fields["chance"] = fields["weight"] + potential
    return log_total(chance), log_total(2 * chance)
